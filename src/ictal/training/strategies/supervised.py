"""Plain supervised training, of an estimator or a network."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pydantic import Field

from ictal.models.base import Estimator, FirstStage, Fitted
from ictal.training.samplers import exactly
from ictal.training.settings import Strategy
from ictal.training.strategies.base import Job
from ictal.training.windows import Windows


class Supervised(Strategy):
    """One phase, on labelled windows."""

    def fit(self, job: Job) -> Fitted:
        model = job.recipe.model
        if not isinstance(model, Estimator):
            return _fit_network(job)
        rng = job.rng(1)
        picks = job.draw(rng)[: job.most_in_memory]
        train, holdout = job.augmented(picks, rng), job.holdout_sample()
        fitted = model.fit(
            train, holdout, job.spec, seed=job.seed, patience=self.patience, rounds=job.rounds
        )
        return replace(fitted, drawn=len(picks))


def _fit_network(job: Job) -> Fitted:
    from ictal.models.network import Frozen
    from ictal.training.loop import new_network, train_last_layer, train_network

    if isinstance(job.recipe.model, Frozen):
        return train_last_layer(job, job.recipe.model)
    with new_network(job) as network:
        return train_network(job, network)


class ErrorAware(Supervised):
    """Train a model, run it over its own training patients, and train another on what it got wrong.

    The second starts from scratch. If the first makes no mistakes, it is kept instead.
    """

    share: float = Field(0.5, gt=0, le=0.9)
    """Mistakes are added to each of the sampler's draws until they are this share of it."""
    false_above: float = Field(0.7, ge=0, le=1)
    """Background that scores above this is a mistake."""
    missed_up_to: float = Field(0.99, ge=0, le=1)
    """A seizure that scores no more than this is a mistake."""
    shift_s: float = Field(1, ge=0)
    """With `train_stride_s`, the windows up to this far from a mistaken one stand for it too."""

    DETECTION_ONLY = True

    def fit(self, job: Job) -> Fitted:
        assert isinstance(job.train, Windows)
        first = super().fit(job)
        mistakes = pd.concat(map(self._wrong, job.train.scored_by(first.predictor)))
        picks = mistakes.pop("index").to_numpy()
        stage = FirstStage(first.predictor, mistakes)
        if mistakes.empty:
            return replace(first, first_stage=stage)
        second = super().fit(replace(job, mix=partial(self._mix, job.train.pools(picks))))
        history = {f"first_{name}": curve for name, curve in first.history.items()}
        return replace(second, history=history | second.history, first_stage=stage)

    def _wrong(self, windows: pd.DataFrame) -> pd.DataFrame:
        score, shift_s = windows["score"], windows.pop("shift_s")
        wrong = np.where(windows["label"], score <= self.missed_up_to, score > self.false_above)
        # On a coarse grid of training windows, none may be that near. Then the nearest serve.
        near = shift_s <= max(self.shift_s, shift_s.min()) + 1e-6
        return windows[wrong & near & np.isfinite(shift_s)]

    def _mix(
        self, pools: list[list[np.ndarray]], picks: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """False alarms and misses count alike, and so do the patients who have each."""
        wanted, found = max(1, round(len(picks) * self.share / (1 - self.share))), [picks]
        for own, of_kind in zip(pools, _shares(wanted, len(pools), rng), strict=True):
            counts = _shares(of_kind, len(own), rng)
            found += [exactly(count, pool, rng) for pool, count in zip(own, counts, strict=True)]
        return rng.permutation(np.concatenate(found))


def _shares(total: int, parts: int, rng: np.random.Generator) -> list[int]:
    return (total // parts + (rng.permutation(parts) < total % parts)).tolist()
