"""Tables as people save them: any separator or a workbook, titles, notes, and clock times."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from ictal.core.files import MAX_TEXT_BYTES, read_text
from ictal.core.messages import IctalError, some
from ictal.signals.timeline import DAY_S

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


MAX_ROWS = 1_000_000
_HEADER_WITHIN = 50
_BLANKS = ("", "n/a", "na", "#n/a", "nan", "none", "null", "-", "–", "\u2014")
_SEPARATORS = "\t;,| "
_COMMA_DECIMAL = re.compile(r"[-+]?(\d{1,3}(\.\d{3})+|\d*),\d+")
_DOT_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_COMMA_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
# What Cyrillic or East Asian text becomes when it is read as Windows-1252. No Western word does so.
_GARBLED = re.compile(f"[{bytes(range(0x80, 0x100)).decode('cp1252', 'replace')}]{{4}}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")


@dataclass(frozen=True)
class Row:
    """One row, by the names of the columns that were asked for. Blank cells are left out."""

    where: str
    cells: dict[str, str]
    decimal_mark: str | None
    """The mark that other numbers in the table are seen to use."""
    unread: tuple[str, ...] = ()
    """The headers of the row's other cells that are filled in."""

    def error(self, message: str) -> IctalError:
        return IctalError(f"{self.where}: {message}")

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise self.error(f"the {column} is blank. Fill it in on every row, or delete the row.")
        return self.cells[column]

    def share(self, column: str) -> float | None:
        """Read a cell that may hold a number from 0 to 1. Anything else counts as not given."""
        text = self.cells.get(column, "").replace(",", ".").lower()
        return float(text) if _NUMBER.fullmatch(text) and 0 <= float(text) <= 1 else None

    def seconds(self, column: str) -> float:
        """Read a cell that holds a number of seconds."""
        found = self.text(column)
        text = _bare_number(found)
        if self.decimal_mark is None and _marks(text) is None and _COMMA_GROUPED.fullmatch(text):
            readings = f"{text.replace(',', '.')} or {text.replace(',', '')}"
            raise self.error(f"the {column} {found!r} could be {readings}. Write the one you mean.")
        if self.decimal_mark == "," and _DOT_GROUPED.fullmatch(text):
            readings = f"{text.replace('.', ',')} or {text.replace('.', '')}"
            raise self.error(f"the {column} {found!r} could be {readings}. Write the one you mean.")
        if _COMMA_GROUPED.fullmatch(text) and (_marks(text) or self.decimal_mark) == ".":
            text = text.replace(",", "")
        elif _COMMA_DECIMAL.fullmatch(text):
            text = text.replace(".", "").replace(",", ".")
        if not _NUMBER.fullmatch(text) or not abs(float(text)) < 1e9:
            raise self.error(f"the {column} is {found!r}. Write a number of seconds, such as 12.5.")
        return float(text)


def _bare_number(text: str) -> str:
    text = re.sub(r"\s*(s|secs?|seconds?)\.?$", "", text.lower().replace("\u2212", "-"))
    return re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}\b)", "", text).lstrip("'")


def _marks(text: str) -> str | None:
    """Return the decimal mark that a number can only be using."""
    if _COMMA_GROUPED.fullmatch(text):
        return "." if "." in text or text.count(",") > 1 else None
    if _COMMA_DECIMAL.fullmatch(text):
        return ","
    return (
        "."
        if "." in text and _NUMBER.fullmatch(text) and not _DOT_GROUPED.fullmatch(text)
        else None
    )


def _header_key(cell: str) -> str:
    """Reduce `Start time (s)` to `starttime`. Units other than seconds stay, so do not match."""
    cell = re.sub(r"[\s_]*[(\[]\s*(in )?(s|secs?|seconds|hh?:mm:ss)\s*[)\]]", "", cell.lower())
    cell = re.sub(r"[\s_]+(in[\s_])?(s|secs?|seconds)$", "", cell.strip())
    return re.sub(r"[\W_]", "", cell)


def read_table(
    path: Path, columns: Mapping[str, Sequence[str]], required: Sequence[Sequence[str]]
) -> list[Row]:
    """Read a table.

    Parameters
    ----------
    columns
        The headers that each column may have, best first, in lower case without punctuation.
    required
        Groups of columns. The header is the first row with a column from each group.
    """
    best: tuple[int, list[str], list[str]] = (-1, [], [])
    tables = []
    for grid, usual_mark in _grids(path):
        for at, (_, cells) in enumerate(grid[:_HEADER_WITHIN]):
            keys = [_header_key(cell) for cell in cells]
            places = {
                name: keys.index(header)
                for name, headers in columns.items()
                for header in reversed(headers)
                if header in keys
            }
            lacking = [" or ".join(group) for group in required if not places.keys() & group]
            if not lacking:
                if twice := [cells[i] for i in places.values() if keys.count(keys[i]) > 1]:
                    raise IctalError(f"{path} has two columns called {twice[0]!r}. Keep one.")
                tables.append(_rows(path, cells, places, grid[at + 1 :], usual_mark))
                break
            best = max(best, (len(places), cells, lacking), key=lambda candidate: candidate[0])
        if tables and not _is_workbook(path):
            break
    if len(filled := [rows for rows in tables if rows]) > 1:
        raise IctalError(f"{path} has such a table on {len(filled)} sheets. Put all rows on one.")
    if tables:
        return filled[0] if filled else []
    wanted = ", ".join(best[2] or (" or ".join(group) for group in required))
    found = some(repr(cell[:30]) for cell in best[1]) or "nothing"
    raise IctalError(f"{path} needs a header row with {wanted}. The nearest row has {found}.")


def _is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods")


def _grids(path: Path) -> Iterator[tuple[Grid, str | None]]:
    """Yield each way of reading the file as rows of cells, and the decimal mark that it implies."""
    if _is_workbook(path):
        for sheet in read_sheets(path, MAX_ROWS):
            yield [(line, cells) for line, cells in sheet if any(cells)], "."
        return
    text = read_text(path)
    if text.count("\n") > MAX_ROWS:
        raise IctalError(f"{path} has more than the limit of {MAX_ROWS:,} rows.")
    for separator in _SEPARATORS:
        lines = io.StringIO(text)
        reader = csv.reader(map(str.strip, lines) if separator == " " else lines,
                            delimiter=separator, skipinitialspace=True)  # fmt: skip
        try:
            grid = [(reader.line_num, [cell.strip(" \t\xa0\u200b") for cell in c]) for c in reader]
        except csv.Error:
            continue
        yield (
            [(line, cells) for line, cells in grid if any(cells)],
            "," if separator == ";" else None,
        )


def _rows(
    path: Path, header: list[str], places: dict[str, int], grid: Grid, usual_mark: str | None
) -> list[Row]:
    found = []
    for line, cells in grid:
        if cells == header or is_comment(cells):
            continue
        if any(cells[len(header) :]) and not _is_workbook(path):
            raise IctalError(
                f"{path}, line {line}: found {len(cells)} cells under {len(header)} headers. "
                "Put quotes around any value that holds the separator, such as a decimal comma."
            )
        values = {name: cells[place] for name, place in places.items() if place < len(cells)}
        if any("\n" in value for value in values.values()):
            raise IctalError(f"{path}, line {line}: a cell spans lines. Look for an open quote.")
        if garbled := next(filter(_GARBLED.search, values.values()), None):
            raise IctalError(
                f"{path}, line {line}: {garbled!r} seems to be in a code page that the file does "
                "not name. Save it as CSV UTF-8, or as .xlsx."
            )
        unread = [
            h
            for i, h in enumerate(header[: len(cells)])
            if h and cells[i] and i not in places.values()
        ]
        filled = {name: value for name, value in values.items() if value.lower() not in _BLANKS}
        found.append((f"{path}, line {line}", filled, tuple(unread)))
    marks = {_marks(_bare_number(value)) for _, values, _ in found for value in values.values()}
    marks = (marks - {None}) or {usual_mark}
    mark = marks.pop() if len(marks) == 1 else None
    return [Row(where, values, mark, unread) for where, values, unread in found if values]


def is_comment(cells: list[str]) -> bool:
    """A row with times in it is data, though it begin with a patient `#1` or Excel's `#REF!`."""
    times = (re.fullmatch(r"\d[\d.,:T -]*(s|[ap]m)?", cell, re.IGNORECASE) for cell in cells[1:])
    return cells[0].startswith("#") and not any(times)


_TIME = re.compile(
    r"(?:(?P<date>\d{4}-\d\d-\d\d)[ T])?(?P<h>\d{1,4})[:.](?P<m>[0-5]?\d)[:.]"
    r"(?P<s>[0-5]?\d(?:[.,]\d+)?)\s*(?P<half>[ap])?(?(half)\.?m\.?)",
    re.IGNORECASE,
)


class Time(NamedTuple):
    """What a cell may mean. A reading that its form rules out is None."""

    elapsed_s: float | None
    of_day_s: float | None = None
    day: datetime | None = None

    def by_clock(self, start: datetime | None) -> float | None:
        """Seconds from `start`, taking what can be a time of day as one."""
        if self.of_day_s is None:
            return self.elapsed_s
        if start is None:
            return None
        if self.day:
            return (self.day - start).total_seconds() + self.of_day_s
        return (self.of_day_s - seconds_of_day(start)) % DAY_S


def seconds_of_day(time: datetime) -> float:
    return time.hour * 3600 + time.minute * 60 + time.second + time.microsecond / 1e6


def read_time(row: Row, column: str) -> Time:
    text = row.text(column).lstrip("'")
    text = re.sub(
        r"^(\d\d)\.(\d\d)\.(\d{4}) ", r"\3-\2-\1 ", text
    )  # Dots always put the day first.
    if match := _TIME.fullmatch(text):
        hours, half = int(match["h"]), (match["half"] or "").lower()
        clock_hours = hours % 12 + 12 * (half == "p") if half else hours
        total_s = clock_hours * 3600 + int(match["m"]) * 60 + float(match["s"].replace(",", "."))
        if not (half or match["date"]):
            return Time(total_s, total_s % DAY_S if hours <= 24 else None)
        with suppress(ValueError):
            if hours <= (12 if half else 23):
                return Time(
                    None, total_s, datetime.fromisoformat(match["date"]) if match["date"] else None
                )
    if re.fullmatch(r"\d+:\d\d([.,]\d+)?", text):
        raise row.error(f"the {column} {text!r} could be hh:mm or mm:ss. Write it as hh:mm:ss.")
    if ":" in text:
        raise row.error(
            f"the {column} is {text!r}. Write seconds, hh:mm:ss, or YYYY-MM-DD hh:mm:ss."
        )
    return Time(row.seconds(column))
