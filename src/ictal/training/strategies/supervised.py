"""Strategies that train on the labels alone, for an estimator or a network."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pydantic import Field

from ictal.core.progress import phase
from ictal.models.base import Estimator, FirstStage, Fitted
from ictal.training.job import Job, Strategy
from ictal.training.samplers import Oversampling
from ictal.training.windows import RecordingWindows


class Supervised(Strategy):
    """One phase, on labelled windows."""

    def fit(self, job: Job) -> Fitted:
        model = job.settings.model
        if not isinstance(model, Estimator):
            from ictal.training.loop import fit_network  # Torch takes seconds, and trees need none.

            return fit_network(job)
        rng = job.rng(1)
        picks = job.draw(rng)[: job.most_in_memory]
        train, validation = job.augmented(picks, rng), job.validation_sample()
        fitted = model.fit(
            train, validation, job.spec, seed=job.seed, patience=self.patience, rounds=job.rounds
        )
        return replace(fitted, drawn=len(picks))


class ErrorAware(Supervised):
    """Train a model, run it over its own training patients, and train another on what it got wrong.

    The second starts from scratch. If the first makes no mistakes, it is kept instead. The
    strategy is that of Nazarikov et al. (2024).
    """

    share: float = Field(0.5, gt=0, le=0.9)
    """Mistakes are added to each of the sampler's draws until they are this share of it."""
    false_above: float = Field(0.7, ge=0, le=1)
    """Background that scores above this is a mistake."""
    missed_up_to: float = Field(0.99, ge=0, le=1)
    """A seizure that scores no more than this is a mistake."""
    shift_s: float = Field(1, ge=0)
    """With `train_stride_s`, the windows up to this far from a mistaken one are mistakes too."""

    BINARY = True

    def first_stage_threshold(self) -> float:
        return self.false_above

    def passes(self, job: Job) -> float:
        return super().passes(job) * (1 + 1 / (1 - self.share))

    def fit(self, job: Job) -> Fitted:
        assert isinstance(job.train, RecordingWindows)
        with phase("first_", 0, 0.5):
            first = super().fit(job)
        mistakes = pd.concat(map(self._wrong, job.train.scored_by(first.predictor)))
        picks = mistakes.pop("index").to_numpy()
        stage = FirstStage(first.predictor, mistakes)
        if mistakes.empty:
            return replace(first, first_stage=stage)
        oversampling = Oversampling(job.train.pools(picks), self.share)
        with phase("", 0.5, 1):
            second = super().fit(replace(job, oversampling=oversampling))
        history = {f"first_{name}": curve for name, curve in first.history.items()}
        return replace(second, history=history | second.history, first_stage=stage)

    def _wrong(self, windows: pd.DataFrame) -> pd.DataFrame:
        score, shift_s = windows["score"], windows.pop("shift_s")
        wrong = np.where(windows["label"], score <= self.missed_up_to, score > self.false_above)
        # On a coarse grid of training windows, none may be that near. Then the nearest serve.
        near = shift_s <= max(self.shift_s, shift_s.min()) + 1e-6
        return windows[wrong & near & np.isfinite(shift_s)]
