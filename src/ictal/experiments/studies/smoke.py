"""A smoke run: a study with a minute or two of signal, and the fewest steps and trials.

Architectures, widths, features and splits stay as they are, so what would fail on the second day of
the real run fails within minutes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ictal.core.digest import digest
from ictal.dataset.classes import targeting
from ictal.dataset.records import Record, of_seizure_corpora, spans_of
from ictal.dataset.splits import Split, SplitSettings, split_patients
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.models.base import Estimator
from ictal.signals.recording import Recording, Segment
from ictal.signals.timeline import Timeline

_PIECE_S = 24
"""Two clips of `next-clip`, or the shortest window of `tdnn-lstm` with its context."""
_MOST = {
    "optimizer": {"epochs": 1},
    "model": {"epochs": 1, "trees": 2},
    "training": {"epochs": 1, "windows": 2, "holdout_windows": 2},
    "sampler": {"windows": 2, "min_windows": 0},
    "copies": {"count": 1},
    "search": {"trials": 2},
}
_ESTIMATOR_WINDOWS = 256  # It draws only once, and that draw must hold two classes.
_FEWEST_TO_VALIDATE = 4
_FEWEST_FOR_CLASSES = 8


def shortened(experiment: Experiment) -> dict[str, object]:
    """Return an experiment's block of settings, with the fewest steps and trials."""
    block = experiment.dump()
    block["repeats"], limits = min(experiment.repeats, 2), dict(_MOST)
    if isinstance(experiment.model, Estimator):
        limits["sampler"] = {"windows": _ESTIMATOR_WINDOWS}
    for part, own in limits.items():
        for key in own.keys() & (block[part] or {}).keys():
            block[part][key] = value = min(block[part][key], own[key])
            if f"{part}.{key}" in experiment.space:
                block["search"]["space"][f"{part}.{key}"] = {"choices": [value]}
    return block


def smoke_dataset(
    records: Sequence[Record], split: Split, settings: SplitSettings, experiment: Experiment
) -> tuple[list[Record], Split]:
    """Cut a dataset down to pieces from as few patients as fill the folds, and split those anew."""
    fewest = _FEWEST_TO_VALIDATE if experiment.task_spec.has_validation else _FEWEST_FOR_CLASSES
    count = max(len(split.folds) + 1, fewest)
    development, test = split.divide(records)
    few, few_test = pieces(development, experiment, count), pieces(test, experiment, 1)
    folds = split_patients(few, settings.model_copy(update={"test_patients": False}))
    tested = sorted({record.patient for record in few_test})
    return [*few, *few_test], replace(folds, test=tested, test_source=split.test_source)


def pieces(records: Sequence[Record], experiment: Experiment, count: int) -> list[Record]:
    """Cut a piece of seizure and a piece of background from `count` people of each corpus.

    The people are chosen so that they have as many of the seizure types as can be.
    """
    labelled = targeting(experiment.usable(records), experiment.targets)
    by_patient, originals = defaultdict(list), {record.id: record for record in records}
    for record in labelled:
        by_patient[record.patient].append(record)
    found: list[Record] = []
    for corpus in sorted({record.corpus for record in labelled}):
        own = [record for record in labelled if record.corpus == corpus]
        chosen: dict[str, dict[str, np.ndarray]] = {}
        for record, rows in _seizures_by_turns(of_seizure_corpora(own), experiment):
            if len(chosen) < count:
                chosen.setdefault(record.patient, {record.id: rows})
        for patient in [] if chosen else sorted({record.patient for record in own})[:count]:
            chosen[patient] = {}
        for patient, kept in chosen.items():
            if experiment.task_spec.has_threshold:
                stretches = {one.id: _longest_background(one) for one in by_patient[patient]}
                name = max(stretches, key=lambda name: len(stretches[name]))
                kept[name] = np.r_[kept.get(name, []), stretches[name][:_PIECE_S]].astype(int)
            found += [_Pieces.of(originals[name], rows) for name, rows in kept.items() if len(rows)]
    return found


def _seizures_by_turns(
    records: Sequence[Record], experiment: Experiment
) -> Iterator[tuple[Record, np.ndarray]]:
    """Yield the first rows of each seizure. The types take turns, each with its longest first."""
    seizures = task_of(experiment).seizures(records)
    by_type = defaultdict(list)
    for record, event in sorted(seizures, key=lambda pair: -pair[1].duration_s):
        by_type[event.type].append((record, event))
    for turn in zip_longest(*(by_type[code] for code in sorted(by_type))):
        for record, event in filter(None, turn):
            if len(rows := np.flatnonzero(record.timeline.mask(spans_of([event])))):
                yield record, rows[:_PIECE_S]


def _longest_background(record: Record) -> np.ndarray:
    rows = np.flatnonzero(record.labels() == 0)
    return max(np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1), key=len)


@dataclass(frozen=True)
class _Pieces(Record):
    """Some seconds of a recording, at their own times, with gaps in place of the rest."""

    whole: Record = field(kw_only=True)

    @classmethod
    def of(cls, whole: Record, rows: np.ndarray) -> "_Pieces":
        timeline = whole.timeline
        spans = timeline.run_spans(*timeline.runs(np.isin(np.arange(len(timeline)), rows)))
        segments = [Segment(float(start), round(float(stop - start), 6)) for start, stop in spans]
        own = {key: getattr(whole, key) for key in Record.__dataclass_fields__}
        own |= {"segments": segments, "digest": digest(whole.digest, segments)}
        for key in ("events", "spans"):
            own[key] = [e for e in own[key] if Timeline(segments).recorded_s(spans_of([e]))]
        return cls(**own, whole=whole)

    @property
    def corpus_name(self) -> str:
        return f"{super().corpus_name} (smoke run, so meaningless)"

    def open(self, data: Path) -> Recording:
        return _CutRecording(self.whole.open(data), self.segments)


class _CutRecording(Recording):
    def __init__(self, whole: Recording, segments: Sequence[Segment]) -> None:
        self.name, self.channels, self.segments = whole.name, whole.channels, segments
        self._whole, self._onsets_s = whole, [segment.onset_s for segment in whole.segments]

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        onset_s, sfreq = self.segments[segment].onset_s, self.channels[picks[0]].sfreq
        within = int(np.searchsorted(self._onsets_s, onset_s + 1e-6)) - 1
        room = self._whole.n_samples(picks[0], within) - self.n_samples(picks[0], segment)
        skip = min(round((onset_s - self._onsets_s[within]) * sfreq), room)
        return self._whole.read(picks, within, skip + start, skip + stop)

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        return self._whole.clip_limits_uv(pick)
