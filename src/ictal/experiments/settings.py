"""An experiment is data: a recipe, its post-processing and a search space."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from ictal.core.messages import IctalError, suggest
from ictal.core.settings import ADDED, IncompatibleSettings, Settings
from ictal.dataset.splits import LeakySplit
from ictal.detector.bundle import Steps
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.tasks import CLASSIFYING, FROM_ECG, HIGHER_IS_BETTER, SEIZURE_TYPE, TASKS
from ictal.training.settings import TrainingSettings, is_typing


def _known(metric: str) -> str:
    if metric not in HIGHER_IS_BETTER:
        raise ValueError(f"unknown metric {metric!r}. {suggest(metric, HIGHER_IS_BETTER)}")
    return metric


Metric = Annotated[str, AfterValidator(_known)]


class Dimension(Settings):
    """The values that one setting may take: a range, or a list of choices."""

    low: float | None = None
    """The lowest value. A setting that takes whole numbers gets whole numbers."""
    high: float | None = None
    """The highest value."""
    log: bool = False
    """Whether to draw evenly in the logarithm."""
    choices: tuple[Any, ...] = ()
    """Numbers, words or flags, in place of a range."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_bare_list(cls, data: Any) -> Any:
        if isinstance(data, list):
            raise ValueError(
                f"found {data}. Write {{low: ..., high: ...}} for a range, or {{choices: [...]}}."
            )
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.choices and (self.low, self.high, self.log) == (None, None, False):
            if not all(isinstance(c, str | int | float | None) for c in self.choices):
                raise ValueError("each choice must be a single number, word or flag.")
        elif self.choices or self.low is None or self.high is None:
            raise ValueError("give either `low` and `high`, or `choices`.")
        elif self.low > self.high or (self.log and self.low <= 0):
            floor = " and above 0" if self.log else ""
            raise ValueError(
                f"low is {self.low:g}. It must be at most high ({self.high:g}){floor}."
            )
        return self


class Search(Settings):
    """An Optuna search. It sees cross-validation only, and first tries the experiment as it is."""

    trials: int = Field(12, ge=0)
    """How many to run. Raising it keeps those already run, and 0 turns the search off."""
    batch: int = Field(4, ge=1)
    """Trials are drawn this many at a time, from what the earlier batches showed."""
    metric: Metric = "auroc"
    """What is optimised, pooled over the folds. For `seizure-type` the default is `weighted_f1`."""
    prune: bool = True
    """Whether to stop a trial that, after any fold, is below the earlier batches' median."""
    nested: bool = False
    """Search again within each fold, so that the figure is not optimistic. Costs K times more."""
    space: dict[str, Dimension] = Field(min_length=1)
    """Settings by dotted key. An item of a list goes by its name: `augment.scale.spread`."""


class Experiment(TrainingSettings):
    postprocess: Steps | None = Field(("smooth", "threshold"), validate_default=True)
    """For detection: the steps from scores to events, in order. One must be `threshold`."""
    search: Search | None = None
    """What to tune."""
    leaky_split: Annotated[LeakySplit | None, ADDED] = None
    """Folds in place of those by patient. Such a run is never registered."""

    @model_validator(mode="before")
    @classmethod
    def _fill_in_for_types(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and is_typing(data)):
            return data
        if isinstance(search := data.get("search"), dict):
            data = data | {"search": {"metric": CLASSIFYING.headline} | search}
        return {"postprocess": None} | data

    @model_validator(mode="after")
    def _check_for_task(self) -> Self:
        if self.classes and self.postprocess is not None:
            raise ValueError(f"the task {self.task} takes no `postprocess`. Remove it.")
        if not self.classes and self.postprocess is None:
            raise ValueError("postprocess is empty. Give it a `threshold`, or remove the key.")
        if self.leaky_split:
            self._check_leak(self.leaky_split.by)
        if self.search and self.search.metric not in (known := TASKS[self.task].metrics):
            raise ValueError(
                f"search.metric: the task {self.task} has no {self.search.metric}. "
                f"{suggest(self.search.metric, known)}"
            )
        return self

    def _check_leak(self, by: str) -> None:
        if by != (own := "seizure" if self.classes else "window"):
            meant = "detection" if self.classes else f"the task {SEIZURE_TYPE}"
            raise ValueError(f"a `leaky_split` by {by} is for {meant}. Set `by` to {own}.")
        if self.classes:
            return
        if self.chain.threshold.rule not in ("auto", "second-mcc") or (
            self.search and self.search.metric.startswith(("event_", "fp_"))
        ):
            raise IncompatibleSettings(
                "folds by window hold no whole events. Give the threshold the rule auto, and any "
                "search a metric by second."
            )
        if self.search and self.search.nested:
            raise IncompatibleSettings(
                "folds by window cannot be nested. Set search.nested to false."
            )
        if self.train_stride_s not in (None, self.stride_s) or self.model.spans(self.spec):
            raise IncompatibleSettings(
                "folds by window need training windows that step by stride_s."
            )

    @model_validator(mode="after")
    def _check_space(self) -> Self:
        for key, dimension in self.search.space.items() if self.search and self.tuned else ():
            if key.split(".")[0] in ("classes", "leaky_split"):
                raise ValueError(f"search.space.{key}: trials must share their data and folds.")
            for value in dimension.choices or (dimension.low, dimension.high):
                try:
                    self.with_values({key: value})
                except IctalError as error:
                    raise ValueError(f"search.space.{key}: {error}") from None
        return self

    @property
    def barred(self) -> str | None:
        """Why it serves only for comparison, and can neither win a study nor be registered."""
        if self.leaky_split:
            return "has a leaky split"
        if self.task == FROM_ECG and not self.montage.is_ecg:
            return "reads more than an ECG lead"
        return None

    @property
    def own_code(self) -> list[str]:
        """Digests of the user's files that define its model, or one that its search may choose."""
        names = self.search.space.get("model.name") if self.search and self.tuned else None
        others = [self.with_values({"model.name": name}) for name in names.choices] if names else []
        return [plugin.digest for one in (self, *others) if (plugin := one.model.PLUGIN)]

    @property
    def tuned(self) -> bool:
        return bool(self.search and self.search.trials)

    @property
    def chain(self) -> PostProcess:
        assert self.postprocess is not None
        return PostProcess(self.postprocess)

    def value(self, key: str) -> Any:
        """Return the setting with this dotted key."""
        block, name = _locate(self.dump(), key)
        return block[name]

    def with_values(self, values: Mapping[str, Any]) -> "Experiment":
        """Return the experiment with some settings changed, and with no search."""
        settings = self.dump()
        del settings["search"]
        for key, value in values.items():
            block, name = _locate(settings, key)
            if name == "name" and block[name] != value:  # Another part has other options.
                block.clear()
            block[name] = value
        return Experiment.parse(settings, f"with {dict(values)}")


def _locate(settings: Any, key: str) -> tuple[dict[str, Any], str]:
    block: Any = None
    for step in key.split("."):
        block = settings if isinstance(settings, dict) else {}
        if isinstance(settings, list) and all(isinstance(item, dict) for item in settings):
            block = {item["name"]: item for item in settings}
        if step not in block:
            raise IctalError(f"the experiment has no {step!r} there. {suggest(step, block)}")
        settings = block[step]
    if isinstance(settings, dict | list):
        raise IctalError("this is a block of settings. Name one of them, after a dot.")
    return block, step


def dotted(block: Any, key: str = "") -> dict[str, Any]:
    """Give each setting the dotted key that a search space would."""
    if (
        isinstance(block, list)
        and block
        and all(isinstance(i, dict) and "name" in i for i in block)
    ):
        steps = {item["name"]: {k: v for k, v in item.items() if k != "name"} for item in block}
        return {key: ", ".join(item["name"] for item in block)} | dotted(steps, key)
    if not isinstance(block, dict):
        return (
            {} if block is None else {key: json.dumps(block) if isinstance(block, list) else block}
        )
    flat: dict[str, Any] = {}
    for name, value in block.items():
        flat |= dotted(value, key if name == "name" else f"{key}.{name}".lstrip("."))
    return flat
