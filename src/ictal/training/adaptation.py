"""Adapting a trained detector to one patient, without its forgetting the rest.

The model learns the patient's labelled windows. In each step it also sees simulated EEG, with
sleep and artefacts, and is held to the scores that it gave that before (learning without
forgetting; Li and Hoiem 2016). So it needs none of the data that it was first trained on.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ictal.core.parallel import Compute
from ictal.corpora.simulator.signals import POSITIONS
from ictal.dataset.records import Record
from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.models.base import InputSpec, Model, Predictor, TrainingError
from ictal.signals.channels import Channel
from ictal.signals.montages import MissingChannelsError
from ictal.signals.recording import ArrayRecording
from ictal.signals.timeline import Timeline
from ictal.training.augment import Augmenter, DropChannels, Scale
from ictal.training.copies import simulated_background

if TYPE_CHECKING:
    from ictal.models.scaled import ScaledNetwork

# These were chosen on half of the CHB-MIT excerpt's patients. See docs/tailoring.md.
_STEPS = 100
_OF_EACH_CLASS, _SIMULATED = 16, 32
"""The windows in one step."""
_SIMULATED_WEIGHT = 4
"""The weight of the simulated windows in the loss, where each of the patient's classes has 1."""
_RISE_WEIGHT = 3
"""The weight of a further loss on any rise in a simulated window's logit. Cross-entropy alone is
blind to a rise that leaves the probability near 0, and real artefacts lie higher."""
_Q = 0.7
"""Seizure windows have the generalised cross-entropy (1 - p^q) / q (Zhang and Sabuncu 2018). It
gives up on seconds that look like anyone's EEG, as parts of a labelled seizure often do."""
_LR = 2e-3
_NOISE = 0.2
"""Each feature of a window is shifted by this many standard deviations, at random."""
_PIECES, _PIECE_S = 200, 32
_MOST_SIMULATED_S = 8000


@runtime_checkable
class Boostable(Protocol):
    """A predictor that can grow further trees."""

    def boosted(self, windows: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> Predictor:
        """Return a copy that has also learnt these seizure probabilities, one for each window."""


def is_adaptable(predictor: Predictor) -> bool:
    """Whether it is a network that learns as a whole, or boosted trees."""
    return isinstance(predictor, Boostable) or hasattr(predictor, "parameters")


class Labelled(NamedTuple):
    """A recording with its stored frames, and the detector's raw score for each second."""

    record: Record
    frames: np.ndarray
    scores: np.ndarray


class _Pool:
    """Windows to draw from. A stretch that is shorter than a window is repeated, as in scoring."""

    def __init__(self, preprocessing: Preprocessing) -> None:
        self._preprocessing, self._frames = preprocessing, list[np.ndarray]()
        self._places, self._scores = [np.zeros((0, 3), int)], [np.zeros(0)]

    def add(
        self, frames: np.ndarray, timeline: Timeline, rows: np.ndarray, scores: np.ndarray
    ) -> None:
        first, held = self._preprocessing.windows(timeline, 1, rows)
        self._places.append(np.c_[np.full(len(rows), len(self._frames)), first, held])
        self._frames.append(frames)
        self._scores.append(scores)

    def __len__(self) -> int:
        return sum(map(len, self._scores))

    def batches(self, size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield a batch for each step. Half of the chance is shared out by the windows' scores."""
        places, scores = np.concatenate(self._places), np.concatenate(self._scores) + 1e-9
        chances = scores / scores.sum() + 1 / len(scores)
        for picks in rng.choice(len(places), (_STEPS, size), p=chances / chances.sum()):
            owners, first, held = places[picks].T
            pairs = zip(owners, self._preprocessing.frame_indices(first, held), strict=True)
            yield self._preprocessing.finish(np.stack([self._frames[at][own] for at, own in pairs]))


class _Batch(NamedTuple):
    """One step's windows: the seizures first, then any background, and the simulated ones last."""

    windows: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Adapter:
    """Adapts one detector. The simulated EEG is made once, and serves every fit."""

    predictor: Predictor
    preprocessing: Preprocessing
    simulated: _Pool

    @classmethod
    def of(
        cls, model: Model, predictor: Predictor, preprocessing: Preprocessing, like: Record
    ) -> "Adapter":
        """Prepare to adapt a detector. `like` gives the channels if the 10-20 system cannot."""
        if spans := model.spans(InputSpec.of(preprocessing)):
            frames = min(spans.lengths) + 2 * spans.context
            window_s = frames * preprocessing.features.hop_s
            preprocessing = preprocessing.model_copy(update={"window_s": window_s})
        sfreq = preprocessing.features.sfreq
        try:
            usual = [Channel.from_label(name, sfreq) for name in POSITIONS]
            derivation = preprocessing.derive(usual, "")
        except MissingChannelsError:
            derivation = preprocessing.derive(like.channels, like.id)
        names = np.array(derivation.names)[derivation.present].tolist()
        piece_s = max(_PIECE_S, math.ceil(preprocessing.span_s))
        seeds = range(min(_PIECES, _MOST_SIMULATED_S // piece_s))
        simulate, pool = partial(_simulate, preprocessing, names, piece_s), _Pool(preprocessing)
        for stored, timeline in Compute().map(simulate, seeds, "Simulating other people's EEG"):
            rows = np.arange(len(timeline))
            rows = rows[~np.isnan(stored[preprocessing.own_frames(timeline, rows), :, 0]).all(1)]
            pool.add(stored, timeline, rows, np.ones(len(rows)))
        return cls(predictor, preprocessing, pool)

    def fit(self, recordings: Sequence[Labelled]) -> Predictor:
        """Return a copy of the detector that has learnt the scored seconds of these recordings."""
        pools = {label: _Pool(self.preprocessing) for label in (1, 0)}
        for record, frames, scores in recordings:
            labels = record.labels()
            for label, pool in pools.items():
                rows = np.flatnonzero((labels == label) & ~np.isnan(scores))
                # False alarms are rare, so what scores high or was rejected is drawn more often.
                hard = record.timeline.mask(record.rejected)[rows] | label
                pool.add(frames, record.timeline, rows, np.maximum(scores[rows], hard))
        if not len(pools[1]):
            raise TrainingError("No second of the labelled seizures has signal that can be scored.")
        batches = self._batches({label: pool for label, pool in pools.items() if len(pool)})
        if isinstance(self.predictor, Boostable):
            return self.predictor.boosted(*map(np.concatenate, zip(*batches, strict=True)))
        return _descend(copy.deepcopy(self.predictor), batches)  # type: ignore[arg-type]

    def _batches(self, pools: dict[int, _Pool]) -> Iterator[_Batch]:
        rng, augmenters = np.random.default_rng(0), list[Augmenter]()
        for change in (Scale(name="scale", spread=0, factor=1.7), DropChannels(name="drop")):
            with suppress(ValueError):  # Not all features can take both.
                augmenters.append(change.bind(self.preprocessing))
        sample = next(self.simulated.batches(4 * _SIMULATED, rng))
        noise = _NOISE * np.nan_to_num(np.nanstd(sample, axis=(0, 1, 2)))
        sizes = [*[_OF_EACH_CLASS] * len(pools), _SIMULATED]
        weights = np.repeat(np.divide([*[1] * len(pools), _SIMULATED_WEIGHT], sizes), sizes)
        labels = np.repeat(list(pools), _OF_EACH_CLASS)
        drawn = map(partial(_Pool.batches, rng=rng), [*pools.values(), self.simulated], sizes)
        for parts in zip(*drawn, strict=True):
            windows = np.concatenate(parts)
            for augment in augmenters:
                augment(windows, rng)
            windows += noise * rng.standard_normal((len(windows), 1, 1, len(noise)), np.float32)
            before = self.predictor.predict_proba(windows[-_SIMULATED:])[:, 1]
            yield _Batch(windows, np.r_[labels, before].astype("f4"), weights.astype("f4"))


def _simulate(
    preprocessing: Preprocessing, names: Sequence[str], piece_s: int, seed: int
) -> tuple[np.ndarray, Timeline]:
    sfreq = preprocessing.features.sfreq
    signal = simulated_background([Channel.from_label(n, sfreq) for n in names], piece_s, seed)
    frames = ComputedFrames(recording := ArrayRecording(signal, sfreq, names), preprocessing)
    stored = np.concatenate(list(frames.blocks()))
    return stored, Timeline(recording.segments)


def _descend(network: "ScaledNetwork", batches: Iterator[_Batch]) -> Predictor:
    """Train in evaluation mode, since so few windows must not move a batch normalisation."""
    import torch
    from torch.nn.functional import smooth_l1_loss

    from ictal.training.loop import one_thread

    adam = torch.optim.Adam(network.eval().parameters())
    with one_thread():
        for step, batch in enumerate(batches):
            adam.param_groups[0]["lr"] = _LR * (1 - step / _STEPS)
            windows, targets, weights = map(network.tensor, batch)
            if (log_proba := network(windows)).ndim == 3:  # The label is the middle second's.
                log_proba = log_proba[:, log_proba.shape[1] // 2]
            (calm, ictal), own, held = log_proba.T, slice(_OF_EACH_CLASS), slice(-_SIMULATED, None)
            losses = -(targets * ictal + (1 - targets) * calm)
            losses[own] = -(_Q * ictal[own]).expm1() / _Q
            rise = ((ictal - calm)[held] - targets[held].logit(1e-7)).relu()
            loss = weights @ losses + _RISE_WEIGHT * smooth_l1_loss(rise, torch.zeros_like(rise))
            if not loss.isfinite():
                raise TrainingError("The model's loss became infinite, so it cannot be adapted.")
            adam.zero_grad()
            loss.backward()
            adam.step()
    return network
