"""What a column's name says of its role. All but the usual names are hints, which its values must bear out."""

import re
import unicodedata
from collections.abc import Mapping

TIME_NAMES = ("time", "times", "t", "timestamp")
TRAJECTORY_NAMES = ("trajectory", "trajectoryid", "traj", "trajid", "track", "trackid", "run", "runid", "id")
MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "-", "?"}


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_NUMBERING = _vocabulary("id ids idx index number num no nr n label name metadata of the")
_FRAMES = _vocabulary("frame frames slice image timepoint timestep step steps iteration iter tick sample")
_TIMES = _vocabulary("time times timestamp datetime date clock elapsed epoch utc zeit temps tiempo age")
_TIME_UNITS = _vocabulary(
    "fs ps ns us ms msec millis milliseconds sec secs second seconds min mins minute minutes hr hrs hour hours "
    "day days doy week weeks month months yr yrs year years ka kyr myr generation"
)
_CALENDAR = _vocabulary("year yr month mon week day doy hour hr minute min second sec")
_PAST = re.compile(r"\b((k?yrs?|ka|cal)?bp|b 2 k|ago|before present)\b")
_TRACKS = _vocabulary("track tracks tracklet trajectory traj run")
_INDIVIDUALS = _vocabulary(
    "particle cell animal individual identity subject participant object agent fish mouse rat fly worm larva bird ant "
    "bead molecule atom nucleus replica replicate rep walker trial path series trace sim simulation realisation "
    "realization seed chain episode experiment session video movie file well roi parent tag sample"
)
_ROW_LABELS = _vocabulary("id pid nr label objectnumber")
_CONFIDENCES = _vocabulary("likelihood confidence conf score")
_PLACES = _vocabulary("position pos location center centre centroid coordinate coord")
_LENGTH_UNITS = _vocabulary("px pixel pixels nm um μm micron microns mm cm m")
_MEASURES = _vocabulary(
    "quality radius visibility intensity mass size ecc eccentricity signal ep area areachange perimeter diameter "
    "elongation solidity circularity contrast snr distance displacement len velocity speed bbox score lifetime"
)
_ANGLES = _vocabulary(
    "angle phi psi theta chi omega dihedral torsion heading phase orientation deg degrees rad radians"
)


def bare_name(name: str) -> str:
    """A column's name without its case, spacing or unit, as in "Time (s)", "time_s" or "track_ID"."""
    name = re.sub(r"\(.*\)|\[.*\]|[\s_/]+(m?s|sec|min|h)$", "", _normal(name).strip().casefold())
    return re.sub(r"[\s_.#-]", "", name)


def words(name: str, units: bool = False) -> list[str]:
    """The words of a name such as "TrackObjects_Label_50", with those in brackets only if `units` is set."""
    name = _normal(name) if units else re.sub(r"\(.*\)|\[.*\]", " ", _normal(name))
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name).replace("\u200b", "")


def _subject(name: str) -> str:
    """What a name such as "frame_idx" or "Cell number" numbers."""
    return "".join(word for word in words(name) if word not in _NUMBERING)


def hints_time(name: str) -> bool:
    parts = words(name)
    return (
        bool(_TIMES.intersection(parts))
        or parts in (["position", "t"], ["s"])
        or (parts[:1] == ["t"] and len(parts) == 2)
        or _subject(name) in _TIME_UNITS
        or counts_back(name)
    )


def hints_frame(name: str) -> bool:
    subject = _subject(name)
    return re.sub(r"(number|num|idx|index|id|no|nr)$", "", subject) in _FRAMES or bare_name(name) == "timeindex"


def is_frame(name: str) -> bool:
    """Whether it can mean nothing else, as "step" and "sample" can."""
    return hints_frame(name) and _subject(name).startswith(("frame", "slice", "image", "timepoint"))


def is_calendar_part(name: str) -> bool:
    return re.sub(r"\W", "", name.casefold()) in _CALENDAR


def counts_back(name: str) -> bool:
    return bool(_PAST.search(" ".join(words(name, units=True))))


def is_age(name: str) -> bool:
    return "age" in words(name)


def is_track(name: str) -> bool:
    """A tracker's own number for an object, as in "Track n°", "TID" or "TrackObjects_Label_50"."""
    return _subject(name) in _TRACKS or name == "TID" or words(name)[:3] == ["track", "objects", "label"]


def hints_individual(name: str) -> bool:
    return is_identifier(name) or _subject(name).removesuffix("id") in _INDIVIDUALS


def is_individual(name: str) -> bool:
    """Whether it can mean nothing else, as "cell" and "zone_id" can."""
    numbered = words(name)[-1:] == ["id"] and _subject(name) in _INDIVIDUALS
    return numbered or bare_name(name) in ("id", "particle", "individual", "identity")


def is_identifier(name: str) -> bool:
    last = words(name)[-1:]
    return bare_name(name) in _ROW_LABELS or last in (["id"], ["identifier"], ["idx"], ["label"]) or is_track(name)


def is_measure(name: str) -> bool:
    """Something that trackers write beside an object's position."""
    return bool(_MEASURES.intersection(words(name)))


def hints_angle(name: str) -> bool:
    return bool(_ANGLES.intersection(words(name, units=True)))


def axis_of(name: str) -> tuple[str, str] | None:
    """The point and the axis of a coordinate: ("nose", "x") for "nose.x", and ("", "y") for "Position Y [µm]"."""
    parts = ["xyz"[int(word)] if word in "012" and name.startswith("centroid-") else word for word in words(name)]
    axes = [word for word in parts if word in ("x", "y", "z")]
    if axes and parts[-1] == axes[-1]:
        return _point(parts[:-1]), parts[-1]
    return (_point([word for word in parts if word != axes[0]]), axes[0]) if len(axes) == 1 else None


def confidence_of(name: str) -> str | None:
    """The point whose likelihood this is."""
    *point, last = words(name) or [""]
    return _point(point) if last in _CONFIDENCES and (point or last != "score") else None


def point_named(name: str) -> str:
    return _point(words(name))


def _point(parts: list[str]) -> str:
    parts = parts[:-1] if parts and parts[-1] in _LENGTH_UNITS - {"m"} else parts
    return "" if _PLACES.issuperset(parts) else re.sub(r"_(?=\d)", "", "_".join(parts))


def points_among(names: Mapping[int, str]) -> dict[str, list[int]]:
    """Each point that has an x and a y, with its columns in the order x, y, z."""
    found: dict[str, dict[str, int]] = {}
    for column, name in names.items():
        if place := axis_of(name):
            found.setdefault(place[0], {}).setdefault(place[1], column)
    return {point: [axes[a] for a in sorted(axes)] for point, axes in found.items() if {"x", "y"} <= axes.keys()}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING
