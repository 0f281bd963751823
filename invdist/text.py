"""The one place where a user's text file is decoded."""

import codecs
import os
from pathlib import Path

from invdist.errors import InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def read_text(path: str | os.PathLike[str], limit_bytes: int) -> str:
    """The file's text, with no byte-order mark and with every line ending in a plain newline."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            # A pipe reports no size, so the read is bounded as well.
            size = os.fstat(file.fileno()).st_size
            raw = b"" if size > limit_bytes else file.read(size + 1 if size else limit_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file {path} (the working folder is {Path.cwd()}).") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if max(size, len(raw)) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes / 1e6:g} MB for such a file.")
    return text_of(raw, path)


def text_of(raw: bytes, path: Path) -> str:
    """As `read_text`, from the file's bytes."""
    try:
        text = _decode(raw)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} at byte {error.start}. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save or export it as plain text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # the latter is DOS's end-of-file mark


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # UTF-16 with no mark: most characters here are ASCII, whose high byte is zero.
    head = raw[:4096]
    for high_bytes, encoding in [(head[1::2], "utf-16-le"), (head[::2], "utf-16-be")]:
        if high_bytes.count(0) > len(high_bytes) / 2:
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and operators, so a wrong guess can only misspell a name or a comment.
        return raw.decode("cp1252", errors="replace")
