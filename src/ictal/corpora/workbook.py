"""The sheets of an Excel workbook, as rows of text."""

import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from ictal.core.errors import IctalError
from ictal.core.text import MAX_TEXT_BYTES

Grid = list[tuple[int, list[str]]]
"""Rows of cells, each with its line number."""

_MAX_COLUMNS = 256


def read_sheets(path: Path, max_rows: int) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_TEXT_BYTES:
            raise IctalError(
                f"{path} unpacks to {size:,} bytes, above the limit of {MAX_TEXT_BYTES:,}. Save "
                "the table by itself, as CSV."
            )
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            values, formulas = (
                openpyxl.load_workbook(file, read_only=True, data_only=computed).worksheets
                for computed in (True, False)
            )
            return [_grid(*twins, max_rows) for twins in zip(values, formulas, strict=True)]
    except IctalError:
        raise
    except Exception as error:  # A damaged archive can cause any error.
        raise IctalError(
            f"{path} is not a readable workbook ({type(error).__name__}). Save it again as .xlsx "
            "or CSV."
        ) from None


def _grid(values: Any, formulas: Any, max_rows: int) -> Grid:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some writers state a size that cuts the table short.
    grid = []
    for line, (row, typed) in enumerate(zip(values.rows, formulas.values, strict=True), start=1):
        if row and line > max_rows:
            raise IctalError(f"The sheet {values.title!r} is past the limit of {max_rows:,} rows.")
        grid += [(line, list(map(_shown, row[:_MAX_COLUMNS], typed)))] if row else []
    return grid


def _shown(cell: Any, typed: object) -> str:
    if cell.value is None:  # A formula that was never computed must not pass for a blank.
        return _text(typed) if cell.data_type == "n" else ""
    if (
        isinstance(cell.value, time)
        and cell.number_format in ("h:mm", "hh:mm")
        and not cell.value.second
    ):
        return f"{cell.value:%H:%M}"  # Excel takes 1:30 as hours, which may not be what was meant.
    return _text(cell.value)


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, float):  # With six decimals, no point can pass for a thousands mark.
        return str(int(cell)) if cell.is_integer() else f"{cell:.6f}"
    return "" if cell is None else str(cell).strip(" \t\xa0\u200b\r\n")
