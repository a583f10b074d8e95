"""Reading tables as people save them: text with any separator, or an Excel workbook.

`read_table` finds the header among any title rows, and returns a `Row` for each line of data.
`Row.seconds` and `read_time` parse its cells. Anything ambiguous, such as `1,234` or `12:30`, is an
error that names the line.
"""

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
from typing import TYPE_CHECKING, NamedTuple

from ictal.core.files import MAX_TEXT_BYTES, read_text
from ictal.core.messages import IctalError, some
from ictal.signals.timeline import DAY_S

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_Grid = list[tuple[int, list[str]]]
"""Rows of cells, each with its line number."""

_MAX_COLUMNS = 256
_MAX_ROWS = 1_000_000
_MAX_HEADER_ROW = 50
_BLANKS = ("", "n/a", "na", "#n/a", "nan", "none", "null", "-", "–", "\u2014")
_SEPARATORS = "\t;,| "
_COMMA_DECIMAL = re.compile(r"[-+]?(\d{1,3}(\.\d{3})+|\d*),\d+")
_DOT_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_COMMA_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
# Four non-ASCII characters in a row: Cyrillic or East Asian text that was read as Windows-1252.
_GARBLED = re.compile(f"[{bytes(range(0x80, 0x100)).decode('cp1252', 'replace')}]{{4}}")
_TOTAL = re.compile(
    r"((grand |sub-?)?total[es]?|sum|summe|gesamt|insgesamt|totaal|totalt|summa|suma|somme|razem|"
    r"итого|всего|合计|总计|合計)( [\w ()]*)?\W*"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")

_TIME = re.compile(
    r"(?:(?P<date>\d{4}-\d\d-\d\d)[ T])?(?P<h>\d{1,4})[:.](?P<m>[0-5]?\d)[:.]"
    r"(?P<s>[0-5]?\d(?:[.,]\d+)?)\s*(?P<half>[ap])?(?(half)\.?m\.?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Row:
    """One row of a table."""

    where: str
    """The file and line, for error messages."""
    cells: dict[str, str]
    """The text of each cell, by the column names given to `read_table`. Blanks are left out."""
    decimal_mark: str | None
    """The table's decimal mark, if its other numbers or its separator show it."""
    unread: tuple[str, ...] = ()
    """The headers of the columns that were not asked for, but are filled in on this row."""
    is_total: bool = False
    """Whether it begins with a word such as `Total`."""

    def error(self, message: str) -> IctalError:
        """Return an error that names this row's file and line."""
        if self.is_total:
            message = "this seems to be a totals row. Delete it."
        return IctalError(f"{self.where}: {message}")

    def text(self, column: str) -> str:
        """Return a cell's text. A blank cell is an error."""
        if column not in self.cells:
            raise self.error(f"the {column} is blank. Fill it in on every row, or delete the row.")
        return self.cells[column]

    def fraction(self, column: str) -> float | None:
        """Return a cell's number if it is from 0 to 1, and otherwise None."""
        text = self.cells.get(column, "").replace(",", ".").lower()
        return float(text) if _NUMBER.fullmatch(text) and 0 <= float(text) <= 1 else None

    def seconds(self, column: str) -> float:
        """Parse a cell as seconds, with either decimal mark and any thousands separator."""
        found = self.text(column)
        text = _bare_number(found)
        if (
            self.decimal_mark is None
            and _decimal_mark(text) is None
            and _COMMA_GROUPED.fullmatch(text)
        ):
            readings = f"{text.replace(',', '.')} or {text.replace(',', '')}"
            raise self.error(f"the {column} {found!r} could be {readings}. Write the one you mean.")
        if self.decimal_mark == "," and _DOT_GROUPED.fullmatch(text):
            readings = f"{text.replace('.', ',')} or {text.replace('.', '')}"
            raise self.error(f"the {column} {found!r} could be {readings}. Write the one you mean.")
        if _COMMA_GROUPED.fullmatch(text) and (_decimal_mark(text) or self.decimal_mark) == ".":
            text = text.replace(",", "")
        elif _COMMA_DECIMAL.fullmatch(text):
            text = text.replace(".", "").replace(",", ".")
        if not _NUMBER.fullmatch(text) or not abs(float(text)) < 1e9:
            raise self.error(f"the {column} is {found!r}. Write a number of seconds, such as 12.5.")
        return float(text)


class Time(NamedTuple):
    """The possible meanings of a time in a table. A meaning that its format rules out is None."""

    elapsed_s: float | None
    """Seconds since the recording began."""
    of_day_s: float | None = None
    """Seconds since midnight."""
    day: datetime | None = None
    """Midnight on the cell's date, if it has one."""

    def by_clock(self, start: datetime | None) -> float | None:
        """Return the seconds since `start`, reading the cell as a time of day if it can be one.

        A time without a date is its first occurrence from `start` on. Returns None for a time of
        day if `start` is unknown.
        """
        if self.of_day_s is None:
            return self.elapsed_s
        if start is None:
            return None
        if self.day:
            return (self.day - start).total_seconds() + self.of_day_s
        return (self.of_day_s - seconds_of_day(start)) % DAY_S


def read_table(
    path: Path, columns: Mapping[str, Sequence[str]], required: Sequence[Sequence[str]]
) -> list[Row]:
    """Read the rows of a text table or a workbook, without its comments and empty rows.

    Parameters
    ----------
    columns
        For each column name, the headers that it may have in the file. They are listed best
        first, in lower case and without spaces or punctuation.
    required
        Groups of column names. The header is the first row that has a column from each group.
    """
    best: tuple[int, list[str], list[str]] = (-1, [], [])
    tables = []
    for grid, usual_mark in _candidate_grids(path):
        for at, (_, cells) in enumerate(grid[:_MAX_HEADER_ROW]):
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
                tables.append(_data_rows(path, cells, places, grid[at + 1 :], usual_mark))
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


def read_time(row: Row, column: str) -> Time:
    """Parse a cell as seconds, as `hh:mm:ss` with an optional am or pm, or as a date and time."""
    text = row.text(column).lstrip("'")
    # A date with dots always has the day first.
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4}) ", r"\3-\2-\1 ", text)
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


def seconds_of_day(time: datetime) -> float:
    """Return the seconds since midnight."""
    return time.hour * 3600 + time.minute * 60 + time.second + time.microsecond / 1e6


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment: it begins with `#`, and none of its other cells is a time.

    A row with a time is data even if it begins with a patient `#1` or with Excel's `#REF!`.
    """
    times = (re.fullmatch(r"\d[\d.,:T -]*(s|[ap]m)?", cell, re.IGNORECASE) for cell in cells[1:])
    return cells[0].startswith("#") and not any(times)


def _header_key(cell: str) -> str:
    """Reduce `Start time (s)` to `starttime`. Other units stay, so `Start (ms)` does not match."""
    cell = re.sub(r"[\s_]*[(\[]\s*(in )?(s|secs?|seconds|hh?:mm:ss)\s*[)\]]", "", cell.lower())
    cell = re.sub(r"[\s_]+(in[\s_])?(s|secs?|seconds)$", "", cell.strip())
    return re.sub(r"[\W_]", "", cell)


def _candidate_grids(path: Path) -> Iterator[tuple[_Grid, str | None]]:
    """Yield a grid for each sheet or possible separator, with the decimal mark that it implies."""
    if _is_workbook(path):
        for sheet in _read_workbook(path):
            yield [(line, cells) for line, cells in sheet if any(cells)], "."
        return
    text = read_text(path)
    if text.count("\n") > _MAX_ROWS:
        raise IctalError(f"{path} has more than the limit of {_MAX_ROWS:,} rows.")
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


def _data_rows(
    path: Path, header: list[str], places: dict[str, int], grid: _Grid, usual_mark: str | None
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
        is_total = bool(_TOTAL.fullmatch(next(filter(None, cells)).lower()))
        found.append((f"{path}, line {line}", filled, tuple(unread), is_total))
    marks = {
        _decimal_mark(_bare_number(value)) for _, values, *_ in found for value in values.values()
    }
    marks = (marks - {None}) or {usual_mark}
    mark = marks.pop() if len(marks) == 1 else None
    return [Row(at, values, mark, unread, total) for at, values, unread, total in found if values]


def _bare_number(text: str) -> str:
    text = re.sub(r"\s*(s|secs?|seconds?)\.?$", "", text.lower().replace("\u2212", "-"))
    return re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}\b)", "", text).lstrip("'")


def _decimal_mark(text: str) -> str | None:
    """Return a number's decimal mark, or None if it has none or is ambiguous, as `1,234` is."""
    if _COMMA_GROUPED.fullmatch(text):
        return "." if "." in text or text.count(",") > 1 else None
    if _COMMA_DECIMAL.fullmatch(text):
        return ","
    return (
        "."
        if "." in text and _NUMBER.fullmatch(text) and not _DOT_GROUPED.fullmatch(text)
        else None
    )


def _is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods")


def _read_workbook(path: Path) -> list[_Grid]:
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
            return [_sheet_grid(*pair) for pair in zip(values, formulas, strict=True)]
    except IctalError:
        raise
    except Exception as error:  # A damaged archive can cause any error.
        raise IctalError(
            f"{path} is not a readable workbook ({type(error).__name__}). Save it again as .xlsx "
            "or CSV."
        ) from None


def _sheet_grid(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet") -> _Grid:
    """Read a sheet that was opened twice: once for its computed values, once for its formulas."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some writers state a size that cuts the table short.
    grid = []
    for line, (row, formula) in enumerate(zip(values.rows, formulas.values, strict=True), start=1):
        if row and line > _MAX_ROWS:
            raise IctalError(f"The sheet {values.title!r} is past the limit of {_MAX_ROWS:,} rows.")
        grid += [(line, list(map(_cell_text, row[:_MAX_COLUMNS], formula)))] if row else []
    return grid


def _cell_text(cell: "ReadOnlyCell", formula: object) -> str:
    if cell.value is None:  # A formula that was never computed must not be read as blank.
        return _value_text(formula) if cell.data_type == "n" else ""
    if (
        isinstance(cell.value, time)
        and cell.number_format in ("h:mm", "hh:mm")
        and not cell.value.second
    ):
        return f"{cell.value:%H:%M}"  # Excel takes 1:30 as hours, which may not be what was meant.
    return _value_text(cell.value)


def _value_text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, float):  # Six decimals cannot be mistaken for a thousands group.
        return str(int(cell)) if cell.is_integer() else f"{cell:.6f}"
    return "" if cell is None else str(cell).strip(" \t\xa0\u200b\r\n")
