"""A user's own table of seizures: its columns, and what its times mean.

`read_seizure_table` finds the columns, and `parse_row` parses a row's times. A time such as
`00:10:00` has two possible time bases: time elapsed since the recording began, or the time of day.
`possible_time_bases` says which of them fit a corpus, and `SeizureRow.resolve` applies one.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Literal, NamedTuple

from ictal.corpora.corpus import Label
from ictal.corpora.tables import Row, Time, read_table, read_time
from ictal.corpora.vocabulary import is_seizure, known_type
from ictal.signals.timeline import DAY_S

TimeBase = Literal["elapsed", "clock"]
# In a table whose name says `seizure`, these columns are remarks. In any other, they give the type.
_DESCRIPTION_HEADERS = ["description", "annotation", "category", "eventname", "text", "name"]
_TOLERANCE_S = 1


def _time_headers(words: str) -> list[str]:
    """List the headers that a time column may have, best first.

    `Seizure start` comes before `Start`, since in a table with both, `Start` is the recording's.
    """
    prefixes, names = ("seizure", "sz", "event", "eeg", "", "t"), words.split()
    return [f"{prefix}{name}{end}" for prefix in prefixes for name in names for end in ("", "time")]


def _id_headers(words: str) -> list[str]:
    return [word + end for word in words.split() for end in ("", "name", "id", "path", "no")]


_COLUMNS = {
    "file": _id_headers("file edffile eegfile edf path recording record"),
    "patient": _id_headers("patient subject participant pat subj"),
    "start": [*_time_headers("start onset begin"), "from"],
    "stop": [*_time_headers("stop end offset"), "to"],
    "duration": _time_headers("duration dur length"),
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


class RecordingSpan(NamedTuple):
    """A recording's start date and time, if known, and its end in seconds from that start."""

    start: datetime | None
    end_s: float


class SeizureRow(NamedTuple):
    """A row whose times are parsed, but not yet converted to seconds from the recording's start."""

    row: Row
    start: Time
    stop: Time | None
    duration_s: float | None

    def label(self, time_base: TimeBase, span: RecordingSpan) -> Label | None:
        """Return the seizure in one time base, or None if that needs an unknown start time."""

        def place(time: Time) -> float | None:
            by_clock = time_base == "clock" or time.elapsed_s is None
            return time.by_clock(span.start) if by_clock else time.elapsed_s

        if (start_s := place(self.start)) is None:
            return None
        stop_s = place(self.stop) if self.stop else start_s + (self.duration_s or 0)
        text = self.row.cells.get("type", "seizure")
        return None if stop_s is None else Label(start_s, stop_s - start_s, text)

    def fits(self, time_base: TimeBase, span: RecordingSpan) -> bool:
        """Whether the seizure begins within the recording in this time base."""
        label = self.label(time_base, span)
        return label is not None and 0 <= label.onset_s <= span.end_s + _TOLERANCE_S

    def depends_on_time_base(self, span: RecordingSpan) -> bool:
        """Whether elapsed time and the time of day give different seizures."""
        return self.label("elapsed", span) != self.label("clock", span)

    def is_ambiguous(self, time_bases: Sequence[TimeBase], span: RecordingSpan) -> bool:
        """Whether several time bases remain possible, and the choice would move this seizure."""
        fits = any(self.fits(time_base, span) for time_base in time_bases)
        return len(time_bases) > 1 and fits and self.depends_on_time_base(span)

    def resolve(self, time_base: TimeBase, span: RecordingSpan) -> Label:
        """Return the seizure in one time base, or raise an error that names the row."""
        label, written = self.label(time_base, span), self.row.cells["start"]
        if label is None:
            raise self.row.error(
                f"{written!r} is a time of day, but the recording has no valid start time. Write "
                "seconds from its start."
            )
        by_clock = time_base == "clock" or self.start.elapsed_s is None
        if (
            by_clock
            and span.start
            and self.start.of_day_s is not None
            and not self.fits(time_base, span)
        ):
            raise self.row.error(
                f"{written!r} is outside the recording, which starts at {span.start:%H:%M:%S} and "
                f"lasts {span.end_s:g} s. Mend the time or its date."
            )
        undated = self.start.of_day_s is not None and self.start.day is None
        if by_clock and undated and label.onset_s + DAY_S < span.end_s:
            raise self.row.error(
                f"the clock shows {written} more than once in this recording. Add the date, as "
                "YYYY-MM-DD hh:mm:ss."
            )
        if self.duration_s is not None and abs(label.duration_s - self.duration_s) > _TOLERANCE_S:
            raise self.row.error(
                f"the duration is {self.duration_s:g} s, but the start and stop are "
                f"{label.duration_s:g} s apart. Mend one of them."
            )
        return label


def is_seizure_table(path: Path) -> bool:
    """Whether the file is named as a table of seizures, such as `seizures.csv`."""
    return bool(re.fullmatch(r"seizures?(\.(csv|tsv|txt|xlsx|xlsm))+", path.name.strip().lower()))


def read_seizure_table(path: Path, *, names_files: bool) -> list[Row]:
    """Read a table of seizures. With `names_files`, it must have a file column.

    Unless the file's name contains `seizure`, a row with unrecognised columns must have a type.
    Otherwise a table of sleep stages, say, would be read as seizures.
    """
    required, all_seizures = [["start"], ["stop", "duration"]], "seizure" in path.name.lower()
    columns = (
        _COLUMNS if all_seizures else _COLUMNS | {"type": _COLUMNS["type"] + _DESCRIPTION_HEADERS}
    )
    rows = read_table(path, columns, [["file"], *required] if names_files else required)
    for row in (row for row in rows if not row.is_total):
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


def parse_row(row: Row) -> SeizureRow | None:
    """Parse a row's times.

    Returns None for a row with no times and no seizure type, which only lists a seizure-free file.
    """
    if not row.cells.keys() & {"start", "stop", "duration"}:
        if is_seizure(known_type(row.cells.get("type", "bckg")) or "sz"):
            raise row.error("the row has a type but no times. Fill them in, or clear the type.")
        return None
    duration_s = read_time(row, "duration").elapsed_s if "duration" in row.cells else None
    stop = read_time(row, "stop") if "stop" in row.cells or duration_s is None else None
    return SeizureRow(row, read_time(row, "start"), stop, duration_s)


def possible_time_bases(
    seizures: Mapping[Path, Sequence[SeizureRow]], spans: Mapping[Path, RecordingSpan]
) -> list[TimeBase]:
    """Return the time bases that a corpus's `hh:mm:ss` times may be in.

    Only seizures that differ between the two time bases count. If there are none, the list is
    empty. If any of them fits its recording in both, both are returned. Otherwise the result is the
    one in which more seizures fit, or both in a tie.
    """
    affected = [
        (seizure, spans[path])
        for path, own in seizures.items()
        for seizure in own
        if path in spans and seizure.depends_on_time_base(spans[path])
    ]
    time_bases: list[TimeBase] = ["elapsed", "clock"] if affected else []
    if any(all(seizure.fits(base, span) for base in time_bases) for seizure, span in affected):
        return time_bases
    fitting = {
        base: sum(seizure.fits(base, span) for seizure, span in affected) for base in time_bases
    }
    return [time_base for time_base in time_bases if fitting[time_base] == max(fitting.values())]
