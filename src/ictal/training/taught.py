"""Teaching an ECG encoder with the EEG that was recorded beside it, after Kee."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from ictal.core.files import rounded
from ictal.core.settings import Misfit
from ictal.features.base import FEATURES, FeatureSet
from ictal.models.backbones.base import Backbone, Embedder
from ictal.models.base import Fitted, TrainingError
from ictal.models.network import ScaledNetwork
from ictal.signals.montages import MONTAGES, Montage
from ictal.training import metric_losses
from ictal.training.descent import Descent
from ictal.training.job import Job
from ictal.training.loop import new_network, train_network
from ictal.training.recipe import Recipe, Scheme
from ictal.training.samplers import Balanced
from ictal.training.windows import Windows

_MARGINS = {"none": 0.0, "squared": 1.0, "triplet": 0.2}
_SHOWN = 200


class EegTeacher(Scheme):
    """First train two encoders to agree on windows of the same moment, then the model's own alone.

    The second encoder has the same backbone, reads the EEG, and is then dropped.
    """

    montage: Annotated[Montage, MONTAGES] = Field("double-banana", validate_default=True)
    """The teacher's channels. A recording that cannot give them serves the second phase only."""
    features: Annotated[FeatureSet, FEATURES] | None = None
    """The teacher's. The default is the model's own."""
    intra: Literal["none", "squared", "triplet"] = "squared"
    """The loss within each signal, which is added to the squared loss between the two."""
    inter_margin: float = Field(1, ge=0, le=4)
    """The squared distance that unlike windows of the two signals are pushed to."""
    intra_margin: float | None = Field(None, ge=0, le=4)
    """The default is 1 for `squared` and 0.2 for `triplet`."""
    epochs: int = Field(20, ge=1)
    """The epochs of the first phase. The rest of `optimizer` applies to both."""
    lr: float = Field(1e-3, gt=0)
    """The learning rate of the first phase."""

    DETECTION_ONLY = True

    def teacher(self, recipe: Recipe) -> Recipe:
        own = {"montage": self.montage, "features": self.features or recipe.features}
        return recipe.model_copy(update=own)

    def check(self, recipe: Recipe) -> None:
        if not isinstance(recipe.model, Backbone):
            raise Misfit(f"the model {recipe.model.name!r} has no embedding. Try resnet-18-1d.")
        taught_by = self.teacher(recipe)
        if taught_by.features.hop_s != recipe.features.hop_s:
            raise Misfit("training.features must have the hop_s of the model's own features.")
        taught_by.features.check(self.montage)
        taught_by.check_augment()

    def loss(self, ecg: Tensor, eeg: Tensor) -> Tensor:
        """Each has the embeddings of some seizure windows, and then as many of background."""
        (a, b), (c, d) = ecg.chunk(2), eeg.chunk(2)
        total = metric_losses.inter_squared((a, b), (c, d), self.inter_margin)
        margin = _MARGINS[self.intra] if self.intra_margin is None else self.intra_margin
        for seizure, background in ((a, b), (c, d)):
            if self.intra == "squared":
                total = total + metric_losses.intra_squared(seizure, background, margin)
            elif self.intra == "triplet":  # Each window is an anchor, beside the next of its class.
                anchor, other = torch.cat([seizure, background]), torch.cat([background, seizure])
                same = torch.cat([seizure.roll(-1, 0), background.roll(-1, 0)])
                total = total + metric_losses.intra_triplet(anchor, same, other, margin)
        return total

    def fit(self, job: Job) -> Fitted:
        own, theirs = self._both(job, job.train)
        with new_network(job) as network:
            with new_network(theirs) as teacher:
                sides = [(own, network), (theirs, teacher)]
                losses = self._teach(sides)
                embedding = self._embedding(job, [network, teacher])
            fitted = train_network(job, network)
        history = {"pretrain_loss": losses} | fitted.history
        return replace(fitted, history=history, embedding=embedding)

    def _both(self, job: Job, windows: Any) -> tuple[Job, Job]:
        """The model's job and the teacher's, on the windows that have both signals."""
        assert isinstance(windows, Windows)
        own, theirs = windows.paired_with(recipe := self.teacher(job.recipe))
        return replace(job, train=own), replace(job, recipe=recipe, train=theirs, seed=job.seed + 1)

    def _teach(self, sides: list[tuple[Job, ScaledNetwork]]) -> list[float]:
        job = sides[0][0]
        assert job.recipe.optimizer

        def loss_of(rng: np.random.Generator, pairs: np.ndarray) -> Tensor:
            picks = pairs.T.ravel()
            return self.loss(*(_embed(net, one.augmented(picks, rng)[0]) for one, net in sides))

        pairs_a_step = max(2, job.recipe.optimizer.batch_size // 2)
        options = job.recipe.optimizer.model_copy(
            update={"epochs": self.epochs, "lr": self.lr, "batch_size": pairs_a_step}
        )
        descent = Descent(job, nn.ModuleList(net for _, net in sides), options, "training.lr")
        for epoch in descent.epochs(self.epochs):
            rng = job.rng(0, epoch)
            descent.run_epoch(epoch, _pairs(job, rng), partial(loss_of, rng))
        return descent.history["train_loss"]

    @torch.no_grad()
    def _embedding(self, job: Job, networks: list[ScaledNetwork]) -> dict[str, Any] | None:
        """Place some of the holdout's windows on the two main axes of both encoders' outputs."""
        try:
            sides = self._both(job, job.holdout) if job.holdout else ()
        except TrainingError:
            sides = ()
        if not sides:
            return None
        picks = Balanced(name="balanced", windows=_SHOWN).draw(sides[0].train, job.rng())
        found = [
            _embed(network.eval(), side.train.take(picks)[0]).cpu().numpy()
            for side, network in zip(sides, networks, strict=True)
        ]
        centred = np.concatenate(found) - np.concatenate(found).mean(axis=0)
        ecg, eeg = np.split(centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T, 2)
        return rounded({"labels": sides[0].train.labels[picks], "ECG": ecg.T, "EEG": eeg.T}, 3)


def _pairs(job: Job, rng: np.random.Generator) -> np.ndarray:
    """Set a seizure window of the sampler's draw beside each of background: shape (pairs, 2)."""
    picks = job.draw(rng)
    classes = [picks[job.train.labels[picks] == label] for label in (1, 0)]
    if not all(map(len, classes)):
        raise TrainingError("A draw of the sampler lacks a class. Use the sampler balanced.")
    return np.stack([np.resize(own, max(map(len, classes))) for own in classes], axis=1)


def _embed(network: ScaledNetwork, windows: np.ndarray) -> Tensor:
    assert isinstance(network.body, Embedder)
    return network.body.embed(*network.inputs(network.tensor(windows)))
