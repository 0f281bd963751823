"""Spreadsheets. A sheet is written out as text, so that its titles and headers are found as a CSV file's are."""

import csv
import io
import re
import zipfile
from pathlib import Path
from typing import Any

from invdist.errors import InputError
from invdist.trajectories.read_options import ReadOptions, listed

SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
MAX_CELLS = 10**8  # calamine keeps a sheet's whole rectangle, so one stray cell far out could take all the memory.


def sheet_text(path: Path, options: ReadOptions, limit_bytes: int) -> tuple[str, list[int]]:
    """The chosen sheet, or the only one with numbers, as tab-separated lines that are numbered as its rows are.

    Returns:
        The text, and the columns of formulas that were saved without their values.
    """
    from python_calamine import CalamineError, CalamineWorkbook  # Only those who read spreadsheets wait for it.

    try:
        _check_size(path, limit_bytes)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            if options.sheet is not None and str(options.sheet) not in names:
                raise InputError(f"sheet= names {options.sheet!r}, but the sheets are {listed(names, 40)}.")
            wanted = names if options.sheet is None else [str(options.sheet)]
            sheets = {name: _cells(book, name) for name in wanted}
    except FileNotFoundError:
        raise InputError(f"There is no file {path} (the working folder is {Path.cwd()}).") from None
    except (OSError, CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as a spreadsheet ({error}). Save it again, or as CSV.") from None
    sizes = {name: sum(any(map(_has_digits, row)) for row in rows) for name, rows in sheets.items()}
    filled = sorted((name for name in sheets if sizes[name] > 1), key=lambda name: -sizes[name])
    if not filled:
        raise InputError(f"Found no rows of numbers in {path}, in the sheet(s) {listed(wanted)}.")
    if len(filled) > 1:
        cause = f"The sheets {listed(filled, 40)} all hold numbers. Pick one with sheet=."
        raise options.error(cause, {"sheet": filled[0]})
    rows = sheets[filled[0]]
    margin = min(next((j for j, cell in enumerate(row) if cell != ""), len(row)) for row in rows)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_spelled, row[margin:]) for row in rows)
    columns = _uncalculated_columns(path)
    calculated = {j for row in rows for j in columns if j < len(row) and _has_digits(row[j]) and row[j] != 0}
    return text.getvalue(), sorted(j - margin for j in columns - calculated if j >= margin)


def _cells(book: Any, name: str) -> list[list[Any]]:
    """Read the rows of a sheet. A cell that is merged downwards has its value in each of them, unless it is ODS."""
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        merged = sheet.merged_cell_ranges
    except MergedCellsNotSupported:
        sheet, merged = book.get_sheet_by_name(name, load_merged_cells=False), []
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and any(map(_has_digits, rows[top])):  # Not in a header of several rows.
                row[left] = rows[top][left]
    return rows


def _uncalculated_columns(path: Path) -> set[int]:
    """Those with formulas that a script wrote: it saves no value, or 0 and a request to calculate on opening."""
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        zero = b"0?" if "xl/workbook.xml" in names and b"fullCalcOnLoad" in archive.read("xl/workbook.xml") else b""
        formula = re.compile(rb'<c r="([A-Z]+)\d+"[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v>' + zero + rb"</v>)?</c>")
        sheets = (archive.read(name) for name in names if name.startswith("xl/worksheets/sheet"))
        return {_column_number(letters) - 1 for sheet in sheets for letters in set(formula.findall(sheet))}


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))


def _has_digits(cell: Any) -> bool:
    return isinstance(cell, int | float) or (isinstance(cell, str) and bool(re.fullmatch(r"-?[\d.,]+", cell.strip())))


def _spelled(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else " ".join(str(cell).split())


def _check_size(path: Path, limit_bytes: int) -> None:
    size, cells = path.stat().st_size, 0
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            for name in archive.namelist():
                with archive.open(name) as member:
                    if match := re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(2000)):
                        cells = max(cells, _column_number(match[1]) * int(match[2]))
    if size > limit_bytes or cells > MAX_CELLS:
        raise InputError(
            f"{path} is larger than the limit of {limit_bytes / 1e6:g} MB unpacked, or {MAX_CELLS:,} cells in a "
            "sheet. Delete what lies outside the table, or save it as CSV."
        )
