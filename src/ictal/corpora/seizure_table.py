"""A user's own table of seizures, and what its times mean."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Literal, NamedTuple

from ictal.corpora.corpus import Label
from ictal.corpora.tables import Row, Time, read_table, read_time
from ictal.corpora.vocabulary import is_seizure, known_type
from ictal.signals.timeline import DAY_S

Reading = Literal["elapsed", "clock"]


def _headers(words: str) -> list[str]:
    """A header that says `seizure` comes first, as a plain `start` may then be the recording's."""
    prefixes, names = ("seizure", "sz", "event", "eeg", "", "t"), words.split()
    return [f"{prefix}{name}{end}" for prefix in prefixes for name in names for end in ("", "time")]


def _ids(words: str) -> list[str]:
    return [word + end for word in words.split() for end in ("", "name", "id", "path", "no")]


_COLUMNS = {
    "file": _ids("file edffile eegfile edf path recording record"),
    "patient": _ids("patient subject participant pat subj"),
    "start": [*_headers("start onset begin"), "from"],
    "stop": [*_headers("stop end offset"), "to"],
    "duration": _headers("duration dur length"),
    "type": [
        "seizuretype",
        "type",
        "eventtype",
        "trialtype",
        "label",
        "eventlabel",
        "class",
        "event",
        "seizure",
    ],
}
# In a table of seizures these are remarks. In any other, they say what each row is.
_KINDS = ["description", "annotation", "category", "eventname", "text", "name"]
_SLACK_S = 1


class Span(NamedTuple):
    """A recording's start on the wall clock, if known, and the time at which it ends."""

    start: datetime | None
    end_s: float


class TypedSeizure(NamedTuple):
    """A row whose times have been parsed, but not yet placed in the recording."""

    row: Row
    start: Time
    stop: Time | None
    duration_s: float | None

    def label(self, reading: Reading, span: Span) -> Label | None:
        """The seizure under one reading of its times, if that reading can apply."""

        def place(time: Time) -> float | None:
            by_clock = reading == "clock" or time.elapsed_s is None
            return time.by_clock(span.start) if by_clock else time.elapsed_s

        if (start_s := place(self.start)) is None:
            return None
        stop_s = place(self.stop) if self.stop else start_s + (self.duration_s or 0)
        text = self.row.cells.get("type", "seizure")
        return None if stop_s is None else Label(start_s, stop_s - start_s, text)

    def fits(self, reading: Reading, span: Span) -> bool:
        label = self.label(reading, span)
        return label is not None and 0 <= label.onset_s <= span.end_s + _SLACK_S

    def depends_on_reading(self, span: Span) -> bool:
        return self.label("elapsed", span) != self.label("clock", span)

    def in_doubt(self, readings: Sequence[Reading], span: Span) -> bool:
        fits = any(self.fits(reading, span) for reading in readings)
        return len(readings) > 1 and fits and self.depends_on_reading(span)

    def resolve(self, reading: Reading, span: Span) -> Label:
        label, typed = self.label(reading, span), self.row.cells["start"]
        if label is None:
            raise self.row.error(
                f"{typed!r} is a time of day, but the recording has no valid start time. Write "
                "seconds from its start."
            )
        by_clock = reading == "clock" or self.start.elapsed_s is None
        if (
            by_clock
            and span.start
            and self.start.of_day_s is not None
            and not self.fits(reading, span)
        ):
            raise self.row.error(
                f"{typed!r} is outside the recording, which starts at {span.start:%H:%M:%S} and "
                f"lasts {span.end_s:g} s. Mend the time or its date."
            )
        undated = self.start.of_day_s is not None and self.start.day is None
        if by_clock and undated and label.onset_s + DAY_S < span.end_s:
            raise self.row.error(
                f"the clock shows {typed} more than once in this recording. Add the date, as "
                "YYYY-MM-DD hh:mm:ss."
            )
        if self.duration_s is not None and abs(label.duration_s - self.duration_s) > _SLACK_S:
            raise self.row.error(
                f"the duration is {self.duration_s:g} s, but the start and stop are "
                f"{label.duration_s:g} s apart. Mend one of them."
            )
        return label


def read_rows(path: Path, *, names_files: bool) -> list[Row]:
    """Read a table. If its name does not say `seizure`, its columns must say what each row is."""
    required, all_seizures = [["start"], ["stop", "duration"]], "seizure" in path.name.lower()
    columns = _COLUMNS if all_seizures else _COLUMNS | {"type": _COLUMNS["type"] + _KINDS}
    rows = read_table(path, columns, [["file"], *required] if names_files else required)
    for row in rows:
        if wide := [
            h
            for h in row.unread
            if re.search(r"(start|onset|begin)\W*\d|\d\W*(start|onset)", h.lower())
        ]:
            raise row.error(f"{wide[0]!r} looks like another seizure. Give each its own row.")
        if row.unread and "type" not in row.cells and not all_seizures:
            raise row.error(
                f"the row has {row.unread[0]!r} but no type, so it may not be a seizure. Add a "
                f"type column, end the file's name in _seizures{path.suffix}, or move it away."
            )
    return rows


def parse_row(row: Row) -> TypedSeizure | None:
    """Parse a row's times. One with no times and no type only says that a file has no seizure."""
    if not row.cells.keys() & {"start", "stop", "duration"}:
        if is_seizure(known_type(row.cells.get("type", "bckg")) or "sz"):
            raise row.error("the row has a type but no times. Fill them in, or clear the type.")
        return None
    duration_s = read_time(row, "duration").elapsed_s if "duration" in row.cells else None
    stop = read_time(row, "stop") if "stop" in row.cells or duration_s is None else None
    return TypedSeizure(row, read_time(row, "start"), stop, duration_s)


def possible_readings(
    seizures: Mapping[Path, Sequence[TypedSeizure]], spans: Mapping[Path, Span]
) -> list[Reading]:
    """Both readings if any seizure fits both, and else the one that more seizures fit.

    If both agree anyway, the list is empty.
    """
    open_to_doubt = [
        (seizure, spans[path])
        for path, own in seizures.items()
        for seizure in own
        if path in spans and seizure.depends_on_reading(spans[path])
    ]
    readings: list[Reading] = ["elapsed", "clock"] if open_to_doubt else []
    if any(all(seizure.fits(r, span) for r in readings) for seizure, span in open_to_doubt):
        return readings
    fitting = {r: sum(seizure.fits(r, span) for seizure, span in open_to_doubt) for r in readings}
    return [reading for reading in readings if fitting[reading] == max(fitting.values())]
