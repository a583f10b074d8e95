"""One recording as the catalog knows it."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ictal.core.digest import digest, file_sha256, seed_from
from ictal.core.messages import IctalError
from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import IGNORED, is_seizure
from ictal.signals.channels import Channel
from ictal.signals.formats import is_continuation, is_recording, open_recording
from ictal.signals.recording import Recording, Segment
from ictal.signals.timeline import Timeline, merge

_NAME = "lot {} of {}, in windows of {} s"


class Lots(NamedTuple):
    """Some of the lots into which windows are dealt."""

    kept: tuple[int, ...]
    total: int
    stride_s: int

    @property
    def names(self) -> list[str]:
        return [_NAME.format(lot, self.total, self.stride_s) for lot in self.kept]

    @classmethod
    def named(cls, names: Collection[str]) -> Self | None:
        """Read `names` back. Those of patients give None."""
        matches = (re.fullmatch(_NAME.format(*[r"(\d+)"] * 3), name) for name in names)
        if not (found := sorted(tuple(map(int, match.groups())) for match in matches if match)):
            return None
        return cls(tuple(own[0] for own in found), *found[0][1:])

    def mask(self, timeline: Timeline, salt: str) -> np.ndarray:
        """Flag the seconds of these lots."""
        window = np.cumsum(timeline.locate(np.arange(len(timeline)))[1] % self.stride_s == 0) - 1
        lots = np.random.default_rng(seed_from(salt)).integers(self.total, size=window[-1] + 1)
        return np.isin(lots[window], self.kept)


NO_LABEL = -1


@dataclass(frozen=True)
class Record:
    id: str
    corpus: str
    patient: str
    part: str | None
    simulated: bool
    digest: str
    """Of the signal files' content."""
    files: dict[str, str]
    """The SHA-256 of each signal file, by its path under the data folder."""
    segments: list[Segment]
    channels: list[Channel]
    events: list[Event]
    targets: tuple[str, ...] = ()
    """If given, seizures of other types have been relabelled as background."""
    lots: Lots | None = None
    """In a leaky fold: the only windows that keep their labels."""

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.segments)

    @property
    def seizures(self) -> list[Event]:
        return [event for event in self.events if is_seizure(event.type)]

    def id_of(self, event: Event) -> str:
        return f"{self.id} {event.type} {event.onset_s}+{event.duration_s}"

    @cached_property
    def recorded_seizures(self) -> list[Event]:
        """The seizures that do not lie wholly in a gap."""
        return [event for event in self.seizures if self.timeline.recorded_s(spans_of([event]))]

    @property
    def labelled_s(self) -> float:
        """Recorded time, less any that the labels say to ignore."""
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
        if self.lots:
            labels[~self.lots.mask(timeline, self.id)] = NO_LABEL
        return labels

    def open(self, data: Path) -> Recording:
        """Open the signal, having checked that it is still what was validated."""
        for path, sha256 in self.files.items():
            if not (data / path).is_file() or file_sha256(data / path) != sha256:
                raise IctalError(
                    f"{data / path} has changed or gone since it was validated. Run `dvc repro`."
                )
        paths = (data / path for path in self.files)
        return open_recording(*(p for p in paths if is_recording(p) and not is_continuation(p)))


def spans_of(events: Iterable[Event]) -> np.ndarray:
    """Return the time that the events cover, as disjoint spans."""
    return merge([(e.onset_s, round(e.onset_s + e.duration_s, 6)) for e in events])


def data_digest(records: Iterable[Record]) -> str:
    """Digest who was recorded, their signals and their labels. File names do not count.

    Nor do a simulated signal's bytes, whose last bit depends on the processor that drew it.
    """
    return digest(
        sorted(
            (r.patient, digest(r.segments) if r.simulated else r.digest, [e[:3] for e in r.events])
            for r in records
        )
    )


def totals(records: Sequence[Record]) -> dict[str, Any]:
    """Count patients, recordings and seizures, and the recorded seconds in all and in seizures."""
    return {
        "patients": len({record.patient for record in records}),
        "recordings": len(records),
        "seizures": sum(len(record.seizures) for record in records),
        "duration_s": round(sum(record.timeline.duration_s for record in records), 6),
        "seizure_s": round(sum(r.timeline.recorded_s(spans_of(r.seizures)) for r in records), 6),
    }


def corpus_names(records: Sequence[Record]) -> str:
    """Name the corpora for a figure's caption. A simulated one is always called simulated."""
    names = {
        f"{r.corpus} (simulated)" if r.simulated and "simulated" not in r.corpus else r.corpus
        for r in records
    }
    targets = sorted({name for record in records for name in record.targets})
    return " + ".join(sorted(names)) + (f" ({', '.join(targets)} against the rest)" * bool(targets))
