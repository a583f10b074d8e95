"""Stays: a patient's recordings laid out on one timeline, with their labels and verdicts."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from ictal.core.digest import file_sha256
from ictal.core.messages import IctalError, some
from ictal.corpora.corpus import Corpus, Entry, Problem, is_named_after_file
from ictal.dataset.catalog import with_side_files
from ictal.dataset.consensus import Consensus
from ictal.dataset.reviewed import has_labels
from ictal.dataset.verdicts import Verdict, recording_key
from ictal.signals.recording import Recording
from ictal.signals.timeline import DAY_S, START_ERROR_S, Timeline, in_order

_UNNAMED_GAP_S = 600
"""Files that name no patient are one stay only if each follows the last within this time."""


@dataclass(eq=False)
class Part:
    """One recording of a stay."""

    root: Path
    corpus: Corpus
    entry: Entry
    recording: Recording
    offset_s: float = 0
    """Where its time 0 lies on the stay's timeline."""
    known_key: str | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        self.timeline = Timeline(self.recording.segments)

    @property
    def name(self) -> str:
        return self.entry.path

    @property
    def end_s(self) -> float:
        return self.timeline.end_s

    @property
    def labelled(self) -> bool:
        return has_labels(self.entry, self.corpus)

    def key(self) -> str:
        """Return the name that verdicts know it by. The first call reads all of its files."""
        with self._lock:
            if self.known_key is None:
                files = with_side_files(self.root, self.entry.paths)
                self.known_key = recording_key(file_sha256(self.root / name) for name in files)
            return self.known_key

    def consensus(self, verdicts: Sequence[Verdict]) -> Consensus:
        return Consensus(verdicts, self.entry.events, self.end_s, labelled=self.labelled)

    def clipped(self, start_s: float, stop_s: float) -> tuple[float, float] | None:
        """Move a span of the stay onto this recording's own time, if any of it lies there."""
        low, high = max(start_s - self.offset_s, 0), min(stop_s - self.offset_s, self.end_s)
        return (round(low, 3), round(high, 3)) if high - low >= 1e-3 else None


@dataclass(eq=False)
class Stay:
    """Recordings of one patient, in order."""

    name: str
    parts: list[Part]
    start: datetime | None
    """When the timeline begins, if all of it follows the clock."""

    @property
    def end_s(self) -> float:
        return self.parts[-1].offset_s + self.parts[-1].end_s


def stays_of(corpora: Sequence[tuple[Path, Corpus]]) -> tuple[list[Stay], list[Problem]]:
    """Open the recordings' headers, and return their stays with the problems met on the way."""
    by_patient, problems = defaultdict[tuple[Path, str], list[Part]](list), list[Problem]()
    for root, corpus in corpora:
        problems += [one for one in corpus.problems if one.check != "no seizures"]
        for entry in corpus.entries:
            try:
                if not (recording := entry.open(root)).segments:
                    raise IctalError("it holds no signal.")
            except IctalError as error:
                problems.append(Problem(entry.path, "unreadable", str(error)))
                continue
            is_unnamed = is_named_after_file(entry.patient, entry.path)
            by_patient[root, "" if is_unnamed else entry.patient].append(
                Part(root, corpus, entry, recording)
            )
    if not by_patient:
        causes = some((f"{one.path}: {one.message}" for one in problems), 5, "\n  ")
        raise IctalError(f"None of the recordings can be read.\n  {causes}")
    stays = [stay for (_, name), parts in by_patient.items() for stay in _laid_out(name, parts)]
    return stays, problems


def _laid_out(patient: str, parts: Sequence[Part]) -> Iterator[Stay]:
    """Place files by their start times or, if those cannot be right, end to end by name."""
    starts = [part.recording.start for part in parts]
    parts = [parts[at] for at in in_order([part.name for part in parts], starts)]
    gaps_s = [
        (after.recording.start - part.recording.start).total_seconds() - part.end_s
        if part.recording.start and after.recording.start
        else -DAY_S
        for part, after in pairwise(parts)
    ]
    is_timed, groups = min(gaps_s, default=0) >= -START_ERROR_S, [[parts[0]]]
    for part, gap_s in zip(parts[1:], gaps_s, strict=True):
        if gap_s > (DAY_S if patient else _UNNAMED_GAP_S) if is_timed else not patient:
            groups.append([part])
            continue
        last = groups[-1][-1]
        part.offset_s = last.offset_s + last.end_s + max(gap_s, 0) * is_timed
        groups[-1].append(part)
    for number, group in enumerate(groups, start=1):
        name = patient + f", stay {number}" * (len(groups) > 1) if patient else group[0].name
        has_clock = is_timed or len(group) == 1
        yield Stay(name, group, group[0].recording.start if has_clock else None)
