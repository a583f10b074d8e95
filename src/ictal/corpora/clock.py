"""Times written as `hh:mm:ss`, which may be elapsed time or the wall clock."""

import re
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from ictal.corpora.tables import Row
from ictal.signals.units import DAY_S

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
