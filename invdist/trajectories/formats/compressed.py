"""Files that are compressed with gzip, bzip2, xz or zip."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from invdist.errors import InputError


def _only_member(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} files. Unpack it, and give a list of them or a pattern.")
        return archive.open(names[0])


OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zip": _only_member}


def plain_path(path: Path) -> Path:
    """The name before compression, whose suffix tells the format."""
    return path.with_suffix("") if path.suffix.lower() in OPENERS else path


def unpacked(path: Path, limit_bytes: int) -> bytes | None:
    """The contents of a compressed file, or None for any other."""
    if path.suffix.lower() not in OPENERS or not path.is_file():
        return None
    raw = bytearray()
    try:
        with OPENERS[path.suffix.lower()](path) as file:
            while len(raw) <= limit_bytes and (piece := file.read(2**24)):
                raw += piece
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot unpack {path} ({error}). It is damaged, cut short or misnamed.") from None
    if len(raw) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes / 1e6:g} MB, once unpacked.")
    return bytes(raw)
