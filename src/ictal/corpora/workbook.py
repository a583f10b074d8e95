"""The sheets of an Excel workbook, as rows of text."""

import warnings
import zipfile
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path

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
            sheets = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some writers state a size that cuts the table short.
                rows = enumerate(islice(sheet.iter_rows(values_only=True), 2 * max_rows), start=1)
                sheets.append([(n, list(map(_text, row[:_MAX_COLUMNS]))) for n, row in rows if row])
            return sheets
    except IctalError:
        raise
    except Exception as error:  # A damaged archive can cause any error.
        raise IctalError(
            f"{path} is not a readable workbook ({type(error).__name__}). Save it again as .xlsx "
            "or CSV."
        ) from None


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, float):  # With six decimals, no point can pass for a thousands mark.
        return str(int(cell)) if cell.is_integer() else f"{cell:.6f}"
    return "" if cell is None else str(cell).strip(" \t\xa0\u200b\r\n")
