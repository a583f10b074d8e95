"""One recording as the catalog knows it, and the ways in which a fold selects from recordings."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12.

from ictal.core.digest import digest, file_sha256, seed_from
from ictal.core.messages import IctalError
from ictal.corpora.corpus import Event, is_named_after_file
from ictal.corpora.vocabulary import IGNORED, is_seizure
from ictal.signals.channels import Channel
from ictal.signals.formats import open_recording
from ictal.signals.recording import JoinedRecording, Recording, Segment, relabelled
from ictal.signals.timeline import Timeline, merge

NO_LABEL = -1


class Review(NamedTuple):
    """What is kept of the verdicts on a recording, once they have become its labels."""

    sources: Sequence[tuple[str, str]]
    """The digest of each bundle that was on screen, and whether a `person` or a `script` judged."""
    rejected: Sequence[tuple[float, float]]
    """The start and stop of each rejected event, which is hard background."""


@dataclass(frozen=True)
class Record:
    """A recording's patient, files, channels and labelled events. `open` gives its signal."""

    id: str
    """`<corpus>/<path>`."""
    corpus: str
    patient: str
    """`<corpus>/<id>`."""
    part: str | None
    """The part of its corpus, if that has parts. It is `test` throughout a test corpus."""
    simulated: bool
    digest: str
    """A digest of the signal files' content."""
    files: dict[str, str]
    """The SHA-256 of each signal file, by its path under the data folder."""
    segments: list[Segment]
    channels: list[Channel]
    events: list[Event]
    targets: tuple[str, ...] = ()
    """If given, seizures of other types have been relabelled as background."""
    window_groups: "WindowGroups | None" = None
    """In a leaky fold, the only windows that keep their labels."""
    background: bool = False
    """Whether its corpus has the role `background`, and so counts only for false alarms."""
    spans: Sequence[Event] = ()
    """The parts of each seizure that changes its type. See `by_type`."""
    review: Review | None = None

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.segments)

    @property
    def corpus_name(self) -> str:
        """Its corpus's name for a caption. A simulated one is always called simulated."""
        marked = self.simulated and "simulated" not in self.corpus
        return f"{self.corpus} (simulated)" if marked else self.corpus

    @property
    def seizures(self) -> list[Event]:
        return [event for event in self.events if is_seizure(event.type)]

    @property
    def timed_types(self) -> list[tuple[float, float, str]]:
        """All that its labels say, without their spelling, for a digest."""
        hard = [(low, round(high - low, 6), "rejected") for low, high in self.rejected.tolist()]
        return [event[:3] for event in (*self.events, *self.spans)] + hard

    @property
    def rejected(self) -> np.ndarray:
        """The spans of the events that readers rejected, shape (n, 2)."""
        return np.reshape(self.review.rejected if self.review else (), (-1, 2)).astype(float)

    def by_type(self) -> "Record":
        """Return the recording with each seizure that changes its type cut into its parts."""
        if not self.spans:
            return self
        starts = {span.onset_s for span in self.spans}
        whole = (e for e in self.events if not (is_seizure(e.type) and e.onset_s in starts))
        return replace(self, events=sorted([*whole, *self.spans]), spans=())

    def id_of(self, event: Event) -> str:
        """Name one of its events, uniquely in the dataset."""
        return f"{self.id} {event.type} {event.onset_s}+{event.duration_s}"

    @cached_property
    def recorded_seizures(self) -> list[Event]:
        """The seizures that do not lie wholly in a gap."""
        return [event for event in self.seizures if self.timeline.recorded_s(spans_of([event]))]

    @property
    def labelled_s(self) -> float:
        """The recorded seconds, without any that the labels say to ignore."""
        marked_s, ictal_s = (
            self.timeline.recorded_s(spans_of(e)) for e in (self.events, self.seizures)
        )
        return self.timeline.duration_s - marked_s + ictal_s

    def labels(self) -> np.ndarray:
        """Label each second: 1 in a seizure, 0 in background, and `NO_LABEL` where ignored."""
        timeline = self.timeline
        labels = np.zeros(len(timeline), np.int8)
        labels[timeline.mask(spans_of(e for e in self.events if e.type == IGNORED))] = NO_LABEL
        labels[timeline.mask(spans_of(self.seizures))] = 1
        if self.window_groups:
            labels[~self.window_groups.mask(timeline, self.id)] = NO_LABEL
        return labels

    def open(self, data: Path) -> Recording:
        """Open the signal, having checked that it is still what was validated."""
        for path, sha256 in self.files.items():
            if not (data / path).is_file() or file_sha256(data / path) != sha256:
                raise IctalError(
                    f"{data / path} has changed or gone since it was validated. Run `dvc repro`."
                )
        parts, opened = [], set()
        for file in (data / name for name in (self.id, *self.files)):
            if file not in opened:
                parts.append(open_recording(file))
                opened |= {file, *(file.parent / name for name in parts[-1].side_files)}
        return relabelled(parts[0] if len(parts) == 1 else JoinedRecording(parts), self.channels)


def plain_id(patient: str) -> str:
    """Drop what a conversion to BIDS changes: case, punctuation and the prefix `sub-`."""
    return re.sub(r"^sub-|[\W_]", "", patient.casefold())


def of_seizure_corpora(records: Iterable[Record]) -> list[Record]:
    """Leave out the recordings of the corpora whose role is `background`."""
    return [record for record in records if not record.background]


def spans_of(events: Iterable[Event]) -> np.ndarray:
    """Return the time that the events cover, as disjoint spans."""
    return merge([(e.onset_s, round(e.onset_s + e.duration_s, 6)) for e in events])


def data_digest(records: Iterable[Record]) -> str:
    """Digest who was recorded, their signals and their labels. File names do not count.

    Nor do a simulated signal's bytes, whose last bit depends on the processor that drew it.
    """
    return digest(
        sorted(
            (r.patient, digest(r.segments) if r.simulated else r.digest, r.timed_types)
            for r in records
        )
    )


class Totals(TypedDict):
    """The size of some recordings. Times are of recorded signal, so gaps do not count."""

    patients: int
    recordings: int
    seizures: int
    duration_s: float
    seizure_s: float


def totals(records: Sequence[Record]) -> Totals:
    return {
        "patients": len({record.patient for record in records}),
        "recordings": len(records),
        "seizures": sum(len(record.seizures) for record in records),
        "duration_s": round(sum(record.timeline.duration_s for record in records), 6),
        "seizure_s": round(sum(r.timeline.recorded_s(spans_of(r.seizures)) for r in records), 6),
    }


def is_loose(record: Record) -> bool:
    """Whether nothing says whose recording it is."""
    return is_named_after_file(record.patient.partition("/")[2], record.id.partition("/")[2])


def corpus_names(records: Sequence[Record]) -> str:
    """Name the corpora, and any target seizure types, for a metric's caption."""
    names = {record.corpus_name for record in records}
    targets = sorted({name for record in records for name in record.targets})
    return " + ".join(sorted(names)) + (f" ({', '.join(targets)} against the rest)" * bool(targets))


class Selection(ABC):
    """One side of a fold: what a model is trained, validated or scored on."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Its members in words. They seed a fold's training, so other words change results."""

    @abstractmethod
    def select(self, records: Sequence[Record]) -> list[Record]:
        """Return the recordings that it covers, with only the labels that it covers."""

    @abstractmethod
    def __or__(self, other: Self) -> Self: ...

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, init=False)
class _ByIds(Selection):
    ids: frozenset[str]

    def __init__(self, ids: Iterable[str] = ()) -> None:
        object.__setattr__(self, "ids", frozenset(ids))

    @property
    def names(self) -> list[str]:
        return sorted(self.ids)

    def __or__(self, other: Self) -> Self:
        return type(self)(self.ids | other.ids)


class Patients(_ByIds):
    """Whole patients."""

    def select(self, records: Sequence[Record]) -> list[Record]:
        return [record for record in records if record.patient in self.ids]


class Seizures(_ByIds):
    """Single seizures, by `Record.id_of`. One patient can be on both sides, so it is leaky."""

    def select(self, records: Sequence[Record]) -> list[Record]:
        return [
            replace(record, events=events)
            for record in map(Record.by_type, records)
            if (events := [event for event in record.events if record.id_of(event) in self.ids])
        ]


@dataclass(frozen=True)
class WindowGroups(Selection):
    """Some of the groups to which windows are assigned at random. This is leaky too."""

    kept: tuple[int, ...]
    total: int
    stride_s: int
    """The seconds that one window stands for."""

    @property
    def names(self) -> list[str]:
        return [f"lot {at} of {self.total}, in windows of {self.stride_s} s" for at in self.kept]

    def select(self, records: Sequence[Record]) -> list[Record]:
        return [replace(record, window_groups=self) for record in records]

    def __or__(self, other: Self) -> Self:
        return replace(self, kept=tuple(sorted({*self.kept, *other.kept})))

    def mask(self, timeline: Timeline, recording: str) -> np.ndarray:
        """Flag the seconds of a recording that lie in these groups. Its id seeds the assignment."""
        window = np.cumsum(timeline.locate(np.arange(len(timeline)))[1] % self.stride_s == 0) - 1
        rng = np.random.default_rng(seed_from(recording))
        return np.isin(rng.integers(self.total, size=window[-1] + 1)[window], self.kept)
