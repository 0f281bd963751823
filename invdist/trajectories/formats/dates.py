"""Dates and clock times as numbers."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

DAY = 86_400_000_000  # In microseconds, as all counts here are: a double holds them exactly for 285 years.
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_OR_TIME = re.compile(
    rf"(?P<date>\d{{4}}-\d\d|\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}"
    rf"|(?:\d\d?[-/ ])?{_MONTH}[-/ ](?:\d\d?,? )?\d{{2,4}})?"
    r"(?:(?:^|t|,? +)(?:(?P<days>\d+) days?,? )?(?P<clock>\d+:\d\d(?::\d\d)?(?:[.,]\d+)?) ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_UNMISTAKABLE = ("%Y %m %d", "%Y %m", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %Y")


class AmbiguousDates(ValueError):
    """The day and the month could be either way round."""


class InvalidDate(ValueError):
    """Its argument is the index of the text."""


def is_date_or_time(text: str) -> bool:
    return bool(text.strip() and _DATE_OR_TIME.fullmatch(text.strip().casefold()))


def microseconds(texts: Sequence[str], dayfirst: bool | None) -> np.ndarray:
    """Since 1970 for dates, since midnight for clock times, and NaN for an empty text."""
    try:
        return np.array([_iso(text) if text else np.nan for text in texts], dtype=np.float64)
    except ValueError:
        pass
    if dayfirst is None and any(re.match(r"\d\d?\.\d\d?\.", text) for text in texts[:2]):
        dayfirst = True  # Nobody puts the month first between points.
    readings, failures = [], []
    for order in (True, False) if dayfirst is None else (dayfirst,):
        values = [_spelled_out(text, order) if text else np.nan for text in texts]
        if None in values:
            failures.append(values.index(None))
        else:
            readings.append(np.array(values, dtype=np.float64))
    if not readings:
        raise InvalidDate(max(failures))
    if not np.array_equal(readings[0], readings[-1], equal_nan=True):
        raise AmbiguousDates
    return readings[0]


def elapsed(counts: np.ndarray) -> tuple[np.ndarray, str]:
    """Microseconds as the time since the earliest, and its unit: days if they are whole, and otherwise seconds."""
    counts = counts - np.nanmin(counts, initial=np.inf)
    # Local midnights are an hour off across a change to summer time.
    days = np.round(counts / DAY)
    hours_off = np.abs(counts - days * DAY) / (DAY / 24)
    daily = np.isin(hours_off[~np.isnan(counts)], (0, 1)).all() and not np.diff(counts)[np.diff(days) == 0].any()
    return (counts / DAY, "days") if daily and (days > 0).any() else (counts / 1e6, "seconds")


def over_midnight(counts: np.ndarray) -> np.ndarray:
    """Times of day, with a day added wherever they fall by more than half of one."""
    known = np.flatnonzero(~np.isnan(counts))
    counts = counts.copy()
    if len(known) and counts[known].max() < DAY:
        counts[known[1:]] += DAY * np.cumsum(np.diff(counts[known]) < -DAY / 2)
    return counts


def _iso(text: str) -> int:
    moment = datetime.fromisoformat(text)
    return (moment - (_EPOCH.replace(tzinfo=UTC) if moment.tzinfo else _EPOCH)) // _MICROSECOND


def _spelled_out(text: str, dayfirst: bool) -> float | None:
    if not (match := _DATE_OR_TIME.fullmatch(text.casefold())):
        return None
    date = _date(match["date"], dayfirst) if match["date"] else 0
    parts = [float(part) for part in (match["clock"] or "0:0").replace(",", ".").split(":")]
    if date is None or max(parts[1:]) >= 61:
        return None
    if len(parts) == 2:  # Only a stopwatch's minutes and seconds have a fraction.
        parts = [0, *parts] if re.search("[.,]", match["clock"] or "") else [*parts, 0]
    hours = parts[0] % 12 + 12 * (match["half"] == "pm") if match["half"] else parts[0]
    if zone := match["zone"]:
        hours -= int(zone) + int(zone[0] + (match["zone_minutes"] or "0")) / 60
    return date + round(1e6 * (3600 * (hours + 24 * int(match["days"] or 0)) + 60 * parts[1] + parts[2]))


@lru_cache(maxsize=4096)
def _date(text: str, dayfirst: bool) -> int | None:
    text = " ".join(part[:3] if part.isalpha() else part for part in re.findall(r"\w+", text))
    order = "%d %m" if dayfirst else "%m %d"
    for form in (*_UNMISTAKABLE, f"{order} %Y", f"{order} %y"):
        try:
            return (datetime.strptime(text, form) - _EPOCH) // _MICROSECOND
        except ValueError:
            continue
    return None
