"""Everything that decides a model's weights, and one job of fitting them."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ictal.core.settings import Part, Registry, Settings
from ictal.features.frontend import FrontEnd
from ictal.models.base import MODELS, Estimator, Examples, Fitted, InputSpec, Model
from ictal.training.augment import AUGMENTATIONS, Augmentation, Augmenter
from ictal.training.losses import LOSSES, Loss
from ictal.training.samplers import SAMPLERS, Balanced, Sampler
from ictal.training.windows import Windows

_HOLDOUT_WINDOWS = 4096


class Optimizer(Settings):
    """How a network is trained, with Adam."""

    epochs: int = Field(20, ge=1)
    """The most draws from the sampler."""
    batch_size: int = Field(64, ge=2)
    """Windows in each step."""
    lr: float = Field(1e-3, gt=0)
    """The learning rate."""
    weight_decay: float = Field(0, ge=0)
    """The L2 penalty."""
    clip_norm: float = Field(5, gt=0)
    """The gradient's largest norm."""


class Scheme(Part):
    """A way to get from training windows to a model, in one phase or several."""

    patience: int | None = Field(None, ge=1)
    """Stop after this many epochs or trees with no better holdout AUROC, and keep the best."""
    refit: bool = False
    """In each fold, train again with the holdout patients once they have served."""

    @abstractmethod
    def fit(self, job: "Job") -> Fitted: ...


SCHEMES: Registry[Scheme] = Registry(
    "scheme", {"supervised": "ictal.training.supervised:Supervised"}
)


def _default(name: str) -> Any:
    return Field(name, validate_default=True)


class Recipe(FrontEnd):
    task: Literal["detection"] = "detection"
    """What the model is for. Each task has its own champion."""
    model: Annotated[Model, MODELS]
    """The architecture or estimator."""
    loss: Annotated[Loss, LOSSES] | None = None
    """For networks. The default is `cross-entropy`."""
    optimizer: Optimizer | None = None
    """For networks."""
    augment: tuple[Annotated[Augmentation, AUGMENTATIONS], ...] = ()
    """Random changes to the training windows, in order."""
    sampler: Annotated[Sampler, SAMPLERS] = _default("balanced")
    """Which windows each epoch sees."""
    training: Annotated[Scheme, SCHEMES] = _default("supervised")
    """The training scheme."""
    seed: int = Field(0, ge=0)
    """Seeds weights, sampling, augmentation and the search."""

    @model_validator(mode="before")
    @classmethod
    def _fill_in_for_networks(cls, data: Any) -> Any:
        try:
            if isinstance(MODELS.create(data["model"]), Estimator):
                return data
        except (KeyError, TypeError, ValueError):
            return data  # The field's own validation will say what is wrong.
        loss, optimizer = data.get("loss") or "cross-entropy", data.get("optimizer") or {}
        return data | {"loss": loss, "optimizer": optimizer}

    @field_validator("augment", mode="before")
    @classmethod
    def _allow_blank(cls, augment: Any) -> Any:
        return () if augment is None else augment

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        for key in ("loss", "optimizer"):
            if isinstance(self.model, Estimator) and getattr(self, key):
                raise ValueError(f"the model {self.model.name!r} takes no `{key}`. Remove it.")
        for augmentation in self.augment:
            try:
                augmentation.bind(self)
            except ValueError as error:
                raise ValueError(
                    f"augment: `{augmentation.name}` does not apply: {error}"
                ) from None
        return self


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    train: Windows
    holdout: Windows | None
    rounds: int | None
    """Train for exactly this many epochs or trees."""
    seed: int
    device: str

    @property
    def spec(self) -> InputSpec:
        return InputSpec(*self.train.shape)

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    @cached_property
    def _augmenters(self) -> list[Augmenter]:
        return [augmentation.bind(self.recipe) for augmentation in self.recipe.augment]

    def augmented(self, picks: np.ndarray, rng: np.random.Generator) -> Examples:
        windows, classes = self.train.take(picks)
        for augment in self._augmenters:
            augment(windows, rng)
        return windows, classes

    def holdout_sample(self) -> Examples | None:
        """A fixed, balanced sample of the holdout patients' windows."""
        if self.holdout is None:
            return None
        sampler = Balanced(name="balanced", windows=_HOLDOUT_WINDOWS)
        return self.holdout.take(sampler.draw(self.holdout, self.rng()))
