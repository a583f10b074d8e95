"""Everything that decides a model's weights, and one job of fitting them."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from ictal.core.settings import ADDED, Component, IncompatibleSettings, Registry, Settings
from ictal.dataset.classes import TONIC_CLONIC, TUSZ_CLASSES, Classes, Targets, class_names, classed
from ictal.dataset.records import Record
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import MODELS, Estimator, Fitted, InputSpec, Model
from ictal.scoring.tasks import FROM_ECG, SEIZURE_TYPE, TARGETED
from ictal.signals.montages import MONTAGES
from ictal.training.augment import AUGMENTATIONS, Augmentation
from ictal.training.losses import LOSSES, Loss
from ictal.training.samplers import SAMPLERS, Sampler
from ictal.training.windows import Cuts, cut_by_stride, cut_into_spans

if TYPE_CHECKING:
    from ictal.training.strategies.base import Job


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
    schedule: Annotated[Literal["constant", "cosine"], ADDED] = "constant"
    """How the learning rate changes from epoch to epoch. `cosine` falls towards 0 at `epochs`."""
    precision: Annotated[Literal["float32", "bfloat16", "float16"], ADDED] = "float32"
    """The last two train in mixed precision, which is quicker on a GPU and slow on most
    processors. Weights and predictions stay in float32."""

    def lr_in(self, epoch: int) -> float:
        """The learning rate of an epoch, counted from 1."""
        progress = (epoch - 1) / self.epochs if self.schedule == "cosine" else 0
        return self.lr * (1 + math.cos(math.pi * progress)) / 2


class Strategy(Component):
    """A way to get from training windows to a model, in one phase or several."""

    patience: int | None = Field(None, ge=1)
    """Stop after this many epochs or trees with no better holdout AUROC, and keep the best."""
    refit: bool = False
    """In each fold, train again with the holdout patients once they have served."""
    holdout_windows: Annotated[int, ADDED] = Field(4096, ge=2)
    """The most windows of the holdout patients that are scored after each epoch or tree. They are
    held in memory, so of `wavelets` no more than 1 GB is taken."""
    max_gb: Annotated[float | None, ADDED] = Field(None, gt=0)
    """`knn`, `sgd` and `xgboost` hold their windows in memory, so their draw is cut to this size.
    The default is 1 for `seizure-type`, and otherwise no limit."""

    DETECTION_ONLY: ClassVar[bool] = False

    def teacher(self, recipe: "TrainingSettings") -> "TrainingSettings | None":
        """The recipe with other channels and features, that it reads in training only."""
        return None

    def check(self, recipe: "TrainingSettings") -> None:
        """Raise a `IncompatibleSettings` if the scheme cannot train this recipe."""

    @abstractmethod
    def fit(self, job: "Job") -> Fitted: ...


STRATEGIES: Registry[Strategy] = Registry(
    "scheme",
    {
        "supervised": "ictal.training.strategies.supervised:Supervised",
        "next-clip": "ictal.training.strategies.pretraining:NextClip",
        "error-aware": "ictal.training.strategies.supervised:ErrorAware",
        "eeg-teacher": "ictal.training.strategies.pretraining:EegTeacher",
    },
)


def _default(name: str) -> Any:
    return Field(name, validate_default=True)


class TrainingSettings(Preprocessing):
    task: Literal["detection", "targeted-detection", "ecg-detection", "seizure-type"] = "detection"
    """What the model is for. Each task has its own champion. `targets` or `classes` sets it.
    `ecg-detection` sets aside the recordings that have no ECG."""
    targets: Annotated[Targets, ADDED] = ()
    """The seizure types to set against everything else, other seizures included. A type stands for
    its subtypes too. For `targeted-detection` the default is `[tonic-clonic]`."""
    classes: Annotated[Classes | None, ADDED] = None
    """For `seizure-type`: each class, and the types in it. A seizure goes to the class that names
    its type most exactly. Types under `ignore`, or under none, are left out and counted. The
    default is the seven classes of TUSZ."""
    train_stride_s: Annotated[int | None, ADDED] = Field(None, ge=1)
    """For detection: the step between training windows. The default is `stride_s`. For `tdnn-lstm`
    it is a third of the window in seizures, one window in background, and five in a recording with
    no seizure."""
    model: Annotated[Model, MODELS]
    """The architecture or estimator."""
    loss: Annotated[Loss, LOSSES] | None = None
    """For networks. The default is `cross-entropy`."""
    optimizer: Optimizer | None = None
    """For networks."""
    augment: tuple[Annotated[Augmentation, AUGMENTATIONS], ...] = ()
    """Random changes to the training windows, in order."""
    sampler: Annotated[Sampler, SAMPLERS] = _default("balanced")
    """Which windows each epoch sees. For `seizure-type` the default is `natural`, and for
    `resnet-50` it is `balanced-batches`."""
    training: Annotated[Strategy, STRATEGIES] = _default("supervised")
    """The training scheme."""
    seed: int = Field(0, ge=0)
    """Seeds weights, sampling, augmentation and the search."""

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, data: Any) -> Any:
        return _for_task(_for_model(data)) if isinstance(data, dict) else data

    @field_validator("augment", mode="before")
    @classmethod
    def _allow_blank(cls, augment: Any) -> Any:
        return () if augment is None else augment

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.targets and self.task != TARGETED:
            raise ValueError(f"the task {self.task} takes no `targets`. Set task to {TARGETED}.")
        self._check_task()
        if self.model.FROZEN and self.augment:
            raise IncompatibleSettings(
                f"the model {self.model.name!r} sees each window once. Remove `augment`."
            )
        for key in ("loss", "optimizer"):
            if isinstance(self.model, Estimator) and getattr(self, key):
                raise IncompatibleSettings(
                    f"the model {self.model.name!r} takes no `{key}`. Remove it."
                )
        self.check_augment()
        self.model.check(self.spec)
        if not self.model.spans(self.spec):
            self.check_stride("train_stride_s")
        elif self.stride_s > 1 or self.features.BY_WINDOW:
            raise IncompatibleSettings(
                f"the model {self.model.name!r} scores every frame. Remove stride_s, and take "
                "features that are made frame by frame, such as lfcc."
            )
        self.training.check(self)
        return self

    def check_augment(self) -> None:
        for augmentation in self.augment:
            try:
                augmentation.bind(self)
            except ValueError as error:
                raise IncompatibleSettings(
                    f"augment: `{augmentation.name}` does not apply: {error}"
                ) from None

    def _check_task(self) -> None:
        if self.task != SEIZURE_TYPE:
            for key in ("classes", "overlap"):
                if getattr(self, key) is not None:
                    raise ValueError(f"`{key}` is for the task {SEIZURE_TYPE}, not {self.task}.")
            return
        if self.stride_s != 1 or self.train_stride_s:
            key = "train_stride_s" if self.train_stride_s else "stride_s"
            raise ValueError(f"the task {self.task} takes no `{key}`. Set `overlap` instead.")
        if self.training.DETECTION_ONLY:
            raise IncompatibleSettings(
                f"the scheme {self.training.name!r} is for detection. Use supervised."
            )
        if self.training.patience or self.training.refit:
            raise IncompatibleSettings(
                f"the task {self.task} holds no patients out, since a class may have few. Remove "
                "training.patience and training.refit."
            )
        if self.loss and self.loss.BINARY:
            raise IncompatibleSettings(
                f"the loss {self.loss.name!r} is for detection. Use cross-entropy."
            )

    @property
    def spec(self) -> InputSpec:
        return InputSpec.of(self, len(class_names(self.classes)) if self.classes else 2)

    def cut(self, record: Record) -> Cuts:
        """A recording's training windows, for detection."""
        if spans := self.model.spans(self.spec):
            return cut_into_spans(self, record, spans, self.train_stride_s)
        return cut_by_stride(self, record, self.train_stride_s)

    def reads(self, records: Sequence[Record]) -> list[Record]:
        """Those of some recordings that the task has a use for."""
        if self.task == FROM_ECG:
            return with_ecg(records)
        return [r for r in records if not self.classes or classed([r], self.classes)]


def with_ecg(records: Sequence[Record]) -> list[Record]:
    lead = MONTAGES.create("ecg")
    return [record for record in records if lead.suits(record.channels)]


def _for_model(data: dict[str, Any]) -> dict[str, Any]:
    """Fill in the defaults that depend on the model."""
    try:
        model = MODELS.create(data["model"])
    except (KeyError, TypeError, ValueError):
        return data  # The field's own validation will say what is wrong.
    if isinstance(model, Estimator):
        return data
    loss, optimizer = data.get("loss") or "cross-entropy", data.get("optimizer") or {}
    sampler = {"sampler": "balanced-batches"} if model.FROZEN else {}
    return sampler | data | {"loss": loss, "optimizer": optimizer}


def is_typing(data: dict[str, Any]) -> bool:
    """Whether a block of settings, as it was written, is of the task `seizure-type`."""
    return data.get("task", SEIZURE_TYPE if data.get("classes") else None) == SEIZURE_TYPE


def _for_task(data: dict[str, Any]) -> dict[str, Any]:
    if is_typing(data):
        own = {"task": SEIZURE_TYPE, "classes": TUSZ_CLASSES, "overlap": 0.5, "sampler": "natural"}
        return data | {key: value for key, value in own.items() if data.get(key) is None}
    if data.get("targets") or data.get("task") == TARGETED:
        return {"task": TARGETED} | data | {"targets": data.get("targets") or TONIC_CLONIC}
    return data
