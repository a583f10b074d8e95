"""A user's own table of seizures, and what its times mean."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Literal, NamedTuple

from ictal.corpora.clock import DAY_S, Time, read_time
from ictal.corpora.corpus import Label
from ictal.corpora.tables import Row, read_table
from ictal.corpora.vocabulary import is_seizure, known_type

Reading = Literal["elapsed", "clock"]


def _headers(words: str) -> list[str]:
    forms = ("{}", "{}time", "seizure{}", "seizure{}time", "sz{}", "event{}")
    return [form.format(word) for word in words.split() for form in forms]


_COLUMNS = {
    "file": ("file", "filename", "filepath", "path", "recording", "record", "edf", "edffile"),
    "patient": ("patient", "patientid", "subject", "subjectid", "participant", "participantid"),
    "start": [*_headers("start onset begin"), "from"],
    "stop": [*_headers("stop end offset"), "to"],
    "duration": _headers("duration length"),
    "type": ("type", "seizuretype", "eventtype", "trialtype", "label", "class", "event"),
}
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

    def resolve(self, reading: Reading, span: Span) -> Label:
        label, typed = self.label(reading, span), self.row.cells["start"]
        if label is None:
            raise self.row.error(
                f"{typed!r} is a time of day, but the recording has no valid start time. Write "
                "seconds from its start."
            )
        by_clock = reading == "clock" or self.start.elapsed_s is None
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
    required = [["start"], ["stop", "duration"]]
    return read_table(path, _COLUMNS, [["file"], *required] if names_files else required)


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
    """The readings under which every seizure starts within its recording.

    The list is empty if both agree anyway, and it has both if neither fits.
    """
    open_to_doubt = [
        (seizure, spans[path])
        for path, own in seizures.items()
        for seizure in own
        if path in spans and seizure.depends_on_reading(spans[path])
    ]
    readings: list[Reading] = ["elapsed", "clock"] if open_to_doubt else []
    return [r for r in readings if all(s.fits(r, span) for s, span in open_to_doubt)] or readings
