"""Strategies that pre-train a network before it is trained on the labels."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from ictal.core.files import rounded
from ictal.core.progress import phase
from ictal.core.settings import IncompatibleSettings
from ictal.features.base import FEATURES, FeatureSet
from ictal.models.backbones import Backbone, Embedder
from ictal.models.base import Embedding, Fitted, TrainingError
from ictal.models.network import Forecasting
from ictal.models.scaled import ScaledNetwork
from ictal.signals.montages import MONTAGES, Montage
from ictal.training.job import Job, Strategy
from ictal.training.loop import Descent, new_network, train_network
from ictal.training.samplers import Balanced
from ictal.training.settings import TrainingSettings
from ictal.training.windows import LabelledWindows, RecordingWindows

_MARGINS = {"none": 0.0, "squared": 1.0, "triplet": 0.2}
_SHOWN = 200


class NextClip(Strategy):
    """First predict each window's successor, without labels, then train all weights on the labels.

    Both phases see the training patients only. It is for `dcrnn`, after Tang et al. (ICLR 2022).
    """

    epochs: int = Field(20, ge=1)
    """The epochs of pre-training. The rest of `optimizer` applies to both phases."""
    lr: float = Field(5e-4, gt=0)
    """The learning rate of pre-training."""
    windows: int = Field(1_000_000, ge=2)
    """The most windows in an epoch of pre-training."""

    PRETRAINS = True
    NETWORKS = 2

    def passes(self, job: Job) -> float:
        windows = min(self.windows, int(job.train.followed.sum()))
        return super().passes(job) + self.NETWORKS * self.epochs * windows

    def check(self, settings: TrainingSettings) -> None:
        if not isinstance(model := settings.model, Forecasting):
            raise IncompatibleSettings(
                f"the model {model.name!r} cannot predict the next clip. Use dcrnn."
            )

    def fit(self, job: Job) -> Fitted:
        with new_network(job) as network:
            with phase("pre", 0, 0.5):
                losses = self._pretrain(job, network)
            with phase("", 0.5, 1):
                fitted = train_network(job, network)
        return replace(fitted, history={"pretrain_loss": losses} | fitted.history)

    def _pretrain(self, job: Job, network: ScaledNetwork) -> list[float]:
        model, options, frames = job.settings.model, job.settings.optimizer, job.spec.frames
        assert isinstance(model, Forecasting)
        assert options is not None
        if not len(followed := np.flatnonzero(job.train.followed)):
            raise TrainingError(
                "Pre-training needs a clip that follows another without a gap, and there is none. "
                "Lower window_s, or train without it."
            )
        forecaster = model.forecaster(network.body, job.spec).to(network.mean.device)

        own = options.model_copy(update={"epochs": self.epochs, "lr": self.lr})
        descent = Descent(job, forecaster, own, "training.lr")
        for epoch in descent.epochs(self.epochs):
            rng = job.rng(0, epoch)
            picks = rng.choice(followed, min(self.windows, len(followed)), replace=False)
            for [(windows, _)] in descent.batches(epoch, job.loaded(descent.split(picks), rng, 2)):
                given, wanted = network.tensor(windows).split(frames, dim=1)
                with descent.autocast():
                    scaled = forecaster(*network.inputs(given)).float()
                    loss = _mean_absolute_error(scaled * network.deviation + network.mean, wanted)
                descent.step(loss)
        return descent.history["train_loss"]


def _mean_absolute_error(found: Tensor, wanted: Tensor) -> Tensor:
    """In the features' own units, over the channels that are not masked."""
    present = ~torch.isnan(wanted)
    return ((found - wanted.nan_to_num()).abs() * present).sum() / present.sum().clamp(min=1)


def _distance(one: Tensor, other: Tensor) -> Tensor:
    return (one - other).square().sum(dim=1)


def inter_squared(ecg: tuple[Tensor, Tensor], eeg: tuple[Tensor, Tensor], margin: float) -> Tensor:
    """Draw a window's two embeddings together, and push those of unlike classes apart.

    Each signal gives its seizure windows and its background windows, of shape (batch, size).
    """
    together = _distance(ecg[0], eeg[0]) + _distance(ecg[1], eeg[1])
    apart = intra_squared(eeg[0], ecg[1], margin) + intra_squared(ecg[0], eeg[1], margin)
    return together.mean() + apart


def intra_squared(seizure: Tensor, background: Tensor, margin: float) -> Tensor:
    return (margin - _distance(seizure, background)).relu().mean()


def intra_triplet(anchor: Tensor, same: Tensor, other: Tensor, margin: float) -> Tensor:
    return (margin + _distance(anchor, same) - _distance(anchor, other)).relu().mean()


class EegTeacher(Strategy):
    """First train two encoders to agree on windows of the same moment, then the model's own alone.

    The second encoder, the teacher, has the same backbone, reads the EEG, and is then dropped. The
    strategy and its losses are those of Kee.
    """

    montage: Annotated[Montage, MONTAGES] = Field("double-banana", validate_default=True)
    """The teacher's channels. A recording that lacks them is used in the second phase only."""
    features: Annotated[FeatureSet, FEATURES] | None = None
    """The teacher's features. The default is the model's own."""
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

    BINARY = True
    PRETRAINS = True
    NETWORKS = 2

    def passes(self, job: Job) -> float:
        return super().passes(job) + self.NETWORKS * self.epochs * len(job.draw(job.rng()))

    def teacher(self, settings: TrainingSettings) -> TrainingSettings:
        own = {"montage": self.montage, "features": self.features or settings.features}
        return settings.model_copy(update=own)

    def check(self, settings: TrainingSettings) -> None:
        if not isinstance(settings.model, Backbone):
            raise IncompatibleSettings(
                f"the model {settings.model.name!r} has no embedding. Try resnet-18-1d."
            )
        taught_by = self.teacher(settings)
        if taught_by.features.hop_s != settings.features.hop_s:
            raise IncompatibleSettings(
                "training.features must have the hop_s of the model's own features."
            )
        taught_by.features.check(self.montage)
        taught_by.check_augment()

    def loss(self, ecg: Tensor, eeg: Tensor) -> Tensor:
        """Each has the embeddings of some seizure windows, and then as many of background."""
        (a, b), (c, d) = ecg.chunk(2), eeg.chunk(2)
        total = inter_squared((a, b), (c, d), self.inter_margin)
        margin = _MARGINS[self.intra] if self.intra_margin is None else self.intra_margin
        for seizure, background in ((a, b), (c, d)):
            if self.intra == "squared":
                total = total + intra_squared(seizure, background, margin)
            elif self.intra == "triplet":  # Each window is an anchor, beside the next of its class.
                anchor, other = torch.cat([seizure, background]), torch.cat([background, seizure])
                same = torch.cat([seizure.roll(-1, 0), background.roll(-1, 0)])
                total = total + intra_triplet(anchor, same, other, margin)
        return total

    def fit(self, job: Job) -> Fitted:
        own, theirs = self._both(job, job.train)
        with new_network(job) as network:
            with new_network(theirs) as teacher, phase("pre", 0, 0.5):
                sides = [(own, network), (theirs, teacher)]
                losses = self._teach(sides)
                embedding = self._embedding(job, [network, teacher])
            # A random classifier is as likely to read the embedding backwards, and its first
            # gradients would undo what was taught.
            nn.init.zeros_(network.get_parameter("body.head.weight"))
            with phase("", 0.5, 1):
                fitted = train_network(job, network)
        history = {"pretrain_loss": losses} | fitted.history
        return replace(fitted, history=history, embedding=embedding)

    def _both(self, job: Job, windows: LabelledWindows) -> tuple[Job, Job]:
        """The model's job and the teacher's, on the windows that have both signals."""
        assert isinstance(windows, RecordingWindows)
        own, theirs = windows.paired_with(settings := self.teacher(job.settings))
        return replace(job, train=own), replace(
            job, settings=settings, train=theirs, seed=job.seed + 1
        )

    def _teach(self, sides: list[tuple[Job, ScaledNetwork]]) -> list[float]:
        (job, student), (theirs, teacher) = sides
        assert job.settings.optimizer

        pairs_a_step = max(2, job.settings.optimizer.batch_size // 2)
        options = job.settings.optimizer.model_copy(
            update={"epochs": self.epochs, "lr": self.lr, "batch_size": pairs_a_step}
        )
        descent = Descent(job, nn.ModuleList([student, teacher]), options, "training.lr")
        for epoch in descent.epochs(self.epochs):
            rng = job.rng(0, epoch)
            batches = [pairs.T.ravel() for pairs in descent.split(_pairs(job, rng))]
            for ecg, eeg in descent.batches(epoch, job.loaded(batches, rng, others=[theirs])):
                with descent.autocast():
                    loss = self.loss(_embed(student, ecg[0]), _embed(teacher, eeg[0]))
                descent.step(loss)
        return descent.history["train_loss"]

    @torch.no_grad()
    def _embedding(self, job: Job, networks: list[ScaledNetwork]) -> Embedding | None:
        """Place some validation windows on the two main axes of both encoders' outputs."""
        try:
            sides = self._both(job, job.validation) if job.validation else ()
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
        labels = sides[0].train.labels[picks].tolist()
        return Embedding(labels=labels, ecg=rounded(ecg.T, 3), eeg=rounded(eeg.T, 3))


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
