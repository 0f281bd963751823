"""The pieces that the page is built of. Each escapes the text that it is given, unless that is `Html` already."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape


class Html(str):
    """Markup, as opposed to text."""


def joined(*parts: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, *content: str, **attributes: object) -> Html:
    """An element. In an attribute's name `_` stands for `-`, and one at the end is dropped, as in `class_`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(f"{value:.1f}" if isinstance(value, float) else str(value))}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{written}>" + ("" if name == "img" else f"{joined(*content)}</{name}>"))


def aside(text: str) -> Html:
    return tag("p", text, class_="aside") if text else Html()


def bullets(sentences: Sequence[str], class_: str = "notes") -> Html:
    return tag("ul", *(tag("li", sentence) for sentence in sentences), class_=class_) if sentences else Html()


def facts(entries: Mapping[str, str], class_: str) -> Html:
    """Those with nothing to say are left out."""
    return tag("dl", *(tag("div", tag("dt", k), tag("dd", v)) for k, v in entries.items() if v), class_=class_)


def table(header: Sequence[str], rows: Sequence[Iterable[str]], total: int = 0, class_: str = "") -> Html:
    """A table without its empty columns. `total` is the number of rows before any were left out."""
    if not rows:
        return Html()
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    lines = [tag("tr", *(tag("td" if k else "th", column[k]) for column in columns)) for k in range(len(rows) + 1)]
    rest = f"And {total - len(rows)} more, in the saved landscape." if total > len(rows) else ""
    return joined(tag("div", tag("table", *lines, class_=class_), class_="scroll"), aside(rest))


def folded(summary: str, content: Html) -> Html:
    """Content that shows only when it is unfolded."""
    return tag("details", tag("summary", summary), content, class_="fold") if content else Html()


def shortened(items: Sequence[str], most: int, separator: str = ", ") -> Html:
    """A list of which only the start shows until it is unfolded."""
    if len(items) <= most:
        return joined(separator.join(items))
    start = max(1, most * 2 // 3)
    summary = f"{separator.join(items[:start])}{separator}and {len(items) - start} more"
    return tag("details", tag("summary", summary), separator.join(items[start:]))
