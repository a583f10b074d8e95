"""The settings that decide a model's weights."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from ictal.core.settings import ADDED, Component, IncompatibleSettings, Registry, Settings, listed
from ictal.dataset.classes import Classes, Targets, class_names
from ictal.dataset.records import Record
from ictal.features.preprocessing import Preprocessing, why_not_derivable
from ictal.models.base import MODELS, Estimator, InputSpec, Model
from ictal.scoring.tasks import TASKS, TaskSpec, task_named_by
from ictal.training.augment import AUGMENTATIONS, Augmentation
from ictal.training.copies import Copies
from ictal.training.losses import LOSSES, Loss
from ictal.training.samplers import SAMPLERS, Sampler
from ictal.training.windows import Cuts, cut_by_stride, cut_into_spans, label_seconds


class Optimizer(Settings):
    """How a network is trained, with Adam."""

    epochs: int = Field(20, ge=1)
    """The most epochs. An epoch is one draw of windows from the sampler."""
    batch_size: int = Field(64, ge=2)
    """Windows in each step."""
    lr: float = Field(1e-3, gt=0)
    """The learning rate."""
    weight_decay: float = Field(0, ge=0)
    """The L2 penalty."""
    clip_norm: float = Field(5, gt=0)
    """Gradients are clipped to this norm."""
    schedule: Annotated[Literal["constant", "cosine"], ADDED] = "constant"
    """How the learning rate changes from epoch to epoch. `cosine` falls towards 0 at `epochs`."""
    precision: Annotated[Literal["float32", "bfloat16", "float16"], ADDED] = "float32"
    """The last two train in mixed precision, which is quicker on a GPU and slow on most
    processors. Weights and predictions stay in float32."""

    def lr_in(self, epoch: int) -> float:
        """The learning rate of an epoch, counted from 1."""
        progress = (epoch - 1) / self.epochs if self.schedule == "cosine" else 0
        return self.lr * (1 + math.cos(math.pi * progress)) / 2


class Parent(Settings):
    """A trained bundle to start from, in place of random weights. Its input scaler is kept.

    The experiment must repeat the parent's `montage`, `features`, `window_s` and `model`. Write
    `parent: pretrained` for a parent with no options.
    """

    model: str = Field(min_length=1)
    """`pretrained`, a registered version such as `detection@v3`, or a bundle's folder by its path
    from the project."""
    freeze: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    """The parts of the network that do not learn, by their names in the torch module. With `all`,
    nothing is trained and only the threshold is chosen, which suits any kind of model."""
    lr_factor: float = Field(1, gt=0)
    """A factor on `optimizer.lr`. The model that is trained from nothing, for comparison, has
    none."""
    different_patients: bool = False
    """Say that ids which the parent's training data share with the project's are of other people.
    Identical recordings still count as a leak."""
    digest: str | None = None
    """The bundle's digest, which ictal fills in. If you give it, any other bundle is an error."""

    @model_validator(mode="before")
    @classmethod
    def _allow_bare_name(cls, data: Any) -> Any:
        return {"model": data} if isinstance(data, str) else data

    @property
    def is_frozen(self) -> bool:
        return "all" in self.freeze


class StrategySettings(Component):
    """The options that every training strategy has. `job.Strategy` adds the training itself."""

    patience: int | None = Field(None, ge=1)
    """Stop after this many epochs or trees with no better validation AUROC, and keep the best."""
    refit: bool = False
    """In each fold, train again with the validation patients added, once they have decided the
    number of epochs and the threshold."""
    holdout_windows: Annotated[int, ADDED] = Field(4096, ge=2)
    """The most validation windows that are scored after each epoch or tree. They are held in
    memory, so for `wavelets` no more than 1 GB is taken."""
    max_gb: Annotated[float | None, ADDED] = Field(None, gt=0)
    """`knn`, `sgd` and `xgboost` hold their training windows in memory, so their sample is cut to
    this size. The default is 1 for `seizure-type`, and otherwise no limit."""

    BINARY: ClassVar[bool] = False
    """Whether it is only for seizure against background."""
    PRETRAINS: ClassVar[bool] = False
    """Whether it makes its own starting weights, and so takes no parent."""

    def teacher(self, settings: "TrainingSettings") -> "TrainingSettings | None":
        """Return the settings of a second model, if it reads other channels in training."""
        return None

    def first_stage_threshold(self) -> float | None:
        """Return the threshold of a first model, if it trains one that is worth keeping."""
        return None

    def check(self, settings: "TrainingSettings") -> None:
        """Raise `IncompatibleSettings` if the strategy cannot train with these settings."""


STRATEGIES: Registry[StrategySettings] = Registry(
    "strategy",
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
    """Everything that decides a model's weights, apart from the data."""

    task: Literal[*TASKS] = "detection"  # type: ignore[valid-type]
    """What the model is for. Each task has its own champion. Giving `targets` or `classes`
    selects the task. `ecg-detection` excludes the recordings that have no ECG."""
    targets: Annotated[Targets, ADDED] = ()
    """The seizure types to detect. Other seizures then count as background. A type includes its
    subtypes. For `targeted-detection` the default is `[tonic-clonic]`."""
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
    parent: Annotated[Parent | None, ADDED] = None
    """A trained bundle to fine-tune."""
    loss: Annotated[Loss, LOSSES] | None = None
    """For networks. The default is `cross-entropy`."""
    optimizer: Optimizer | None = None
    """For networks."""
    augment: tuple[Annotated[Augmentation, AUGMENTATIONS], ...] = ()
    """Random changes to the training windows, in order."""
    copies: Annotated[Copies | None, ADDED] = None
    """For detection: random changes to the signal, before its features are computed."""
    sampler: Annotated[Sampler, SAMPLERS] = _default("balanced")
    """Which windows each epoch sees. For `seizure-type` the default is `natural`, and for
    `resnet-50` it is `balanced-batches`."""
    training: Annotated[StrategySettings, STRATEGIES] = _default("supervised")
    """The training strategy."""
    seed: int = Field(0, ge=0)
    """Seeds weights, sampling, augmentation and the search."""

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict):
            return data
        if data.get("parent") and (lacking := {"montage", "features", "model"} - data.keys()):
            raise ValueError(
                f"it has a parent, but no `{min(lacking)}`. Copy montage, features, window_s and "
                "model from the experiment that made the parent, or from its detector.json."
            )
        data, task = data | _defaults_of_model(data, info.context), task_named_by(data)
        blank = {key: own for key, own in task.defaults.items() if data.get(key) in (None, [], ())}
        return {"task": task.name} | data | blank

    @field_validator("augment", mode="before")
    @classmethod
    def _allow_blank(cls, augment: Any) -> Any:
        return () if augment is None else augment

    @model_validator(mode="after")
    def _check_components(self) -> Self:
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
        self._check_parent()
        if self.copies and self.training.teacher(self):
            raise IncompatibleSettings("a copy lacks the teacher's channels. Remove `copies`.")
        return self

    def _check_parent(self) -> None:
        if self.parent and self.training.PRETRAINS:
            raise IncompatibleSettings(
                f"the strategy {self.training.name!r} makes its own starting weights. Use "
                "supervised, or remove `parent`."
            )
        if self.parent and not self.parent.is_frozen and isinstance(self.model, Estimator):
            raise IncompatibleSettings(
                f"only a network can be fine-tuned, and the model {self.model.name!r} is none. Set "
                "parent.freeze to all, which only calibrates it, or remove `parent`."
            )

    @property
    def learns(self) -> bool:
        """Whether any weights are fitted. If not, only a threshold is chosen."""
        return self.model.LEARNS and not (self.parent and self.parent.is_frozen)

    def check_augment(self) -> None:
        """Raise `IncompatibleSettings` if an augmentation does not suit the features."""
        for augmentation in self.augment:
            if augmentation.MOVES_FRAMES and self.model.BY_SECOND:
                raise IncompatibleSettings(
                    f"augment: `{augmentation.name}` moves frames away from their labels, which "
                    f"the model {self.model.name!r} learns second by second. Remove it."
                )
            try:
                augmentation.bind(self)
            except ValueError as error:
                raise IncompatibleSettings(
                    f"augment: `{augmentation.name}` does not apply: {error}"
                ) from None

    def _check_task(self) -> None:
        task = self.task_spec
        for key, advice in task.refused_keys.items():
            if getattr(self, key) != TrainingSettings.model_fields[key].default:
                raise ValueError(f"the task {task.name} takes no `{key}`. {advice}")
        if self.model.BY_SECOND and not task.allows_binary:
            raise IncompatibleSettings(
                f"the model {self.model.name!r} scores each second, so it is for detection. "
                "Subclass ictal.Network instead."
            )
        if self.training.BINARY and not task.allows_binary:
            raise IncompatibleSettings(
                f"the strategy {self.training.name!r} is for detection. Use supervised."
            )
        if (self.training.patience or self.training.refit) and not task.has_validation:
            raise IncompatibleSettings(
                f"the task {task.name} has no validation patients, since a class may have few. "
                "Remove training.patience and training.refit."
            )
        if self.loss and self.loss.BINARY and not task.allows_binary:
            raise IncompatibleSettings(
                f"the loss {self.loss.name!r} is for detection. Use cross-entropy."
            )

    @property
    def task_spec(self) -> TaskSpec:
        return TASKS[self.task]

    @property
    def spec(self) -> InputSpec:
        """The shape of the model's input and output."""
        return InputSpec.of(self, self.task_spec.n_outputs(class_names(self.classes or {})))

    def cut(self, record: Record) -> Cuts:
        """Return where a recording's training windows lie, for a detector."""
        if spans := self.model.spans(self.spec):
            return cut_into_spans(self, record, spans, self.train_stride_s)
        cuts = cut_by_stride(self, record, self.train_stride_s)
        return (
            label_seconds(cuts, self, record, self.spec.seconds) if self.model.BY_SECOND else cuts
        )

    def usable(self, records: Sequence[Record]) -> list[Record]:
        """Return the recordings that the task can use, less background that lacks channels."""
        usable = self.task_spec.usable(records, self.classes)
        return [one for one in usable if not (one.background and why_not_derivable(self, [one]))]

    def trained_on(self, records: Sequence[Record]) -> list[Record]:
        """Leave out the background that is not usable, and any corpus that has no weight."""
        usable = {record.id for record in self.usable(records)}
        kept = (record for record in records if record.id in usable or not record.background)
        return [record for record in kept if self.sampler.weights.get(record.corpus, 1)]


def _defaults_of_model(data: dict[str, object], plugins: Path | None) -> dict[str, object]:
    try:
        model = MODELS.create(data["model"], plugins)
    except (KeyError, TypeError, ValueError):
        return {}  # The field's own validation will say what is wrong.
    if isinstance(model, Estimator):
        return {}
    found = {"loss": data.get("loss") or "cross-entropy", "optimizer": data.get("optimizer") or {}}
    return found | ({"sampler": data.get("sampler", "balanced-batches")} if model.FROZEN else {})
