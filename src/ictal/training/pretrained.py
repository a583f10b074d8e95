"""Self-supervised pre-training, after Tang et al. (ICLR 2022)."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ictal.core.settings import Misfit
from ictal.models.base import Fitted, TrainingError
from ictal.models.network import Forecasting, ScaledNetwork
from ictal.training.descent import Descent
from ictal.training.job import Job
from ictal.training.loop import new_network, train_network
from ictal.training.recipe import Recipe, Scheme


class NextClip(Scheme):
    """First predict each window's successor, without labels, then train all weights on the labels.

    Both phases see the training patients only. It is for `dcrnn`.
    """

    epochs: int = Field(20, ge=1)
    """The epochs of pre-training. The rest of `optimizer` applies to both phases."""
    lr: float = Field(5e-4, gt=0)
    """The learning rate of pre-training."""
    windows: int = Field(1_000_000, ge=2)
    """The most windows in an epoch of pre-training."""

    def check(self, recipe: Recipe) -> None:
        if not isinstance(model := recipe.model, Forecasting):
            raise Misfit(f"the model {model.name!r} cannot predict the next clip. Use dcrnn.")

    def fit(self, job: Job) -> Fitted:
        with new_network(job) as network:
            losses = self._pretrain(job, network)
            fitted = train_network(job, network)
        return replace(fitted, history={"pretrain_loss": losses} | fitted.history)

    def _pretrain(self, job: Job, network: ScaledNetwork) -> list[float]:
        model, options, frames = job.recipe.model, job.recipe.optimizer, job.spec.frames
        assert isinstance(model, Forecasting)
        assert options is not None
        if not len(followed := np.flatnonzero(job.train.followed)):
            raise TrainingError(
                "Pre-training needs a clip that follows another without a gap, and there is none. "
                "Lower window_s, or train without it."
            )
        forecaster = model.forecaster(network.body, job.spec).to(network.mean.device)

        def loss_of(rng: np.random.Generator, batch: np.ndarray) -> Tensor:
            """The mean absolute error in the features' own units, over the channels present."""
            given, wanted = network.tensor(job.augmented(batch, rng, 2)[0]).split(frames, dim=1)
            found = forecaster(*network.inputs(given)).float() * network.deviation + network.mean
            present = ~torch.isnan(wanted)
            return ((found - wanted.nan_to_num()).abs() * present).sum() / present.sum()

        own = options.model_copy(update={"epochs": self.epochs, "lr": self.lr})
        descent = Descent(job, forecaster, own, "training.lr")
        for epoch in descent.epochs(self.epochs):
            rng = job.rng(0, epoch)
            picks = rng.choice(followed, min(self.windows, len(followed)), replace=False)
            descent.run_epoch(epoch, picks, partial(loss_of, rng))
        return descent.history["train_loss"]
