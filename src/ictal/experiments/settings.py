"""An experiment is data: training settings, post-processing and a search space."""

import json
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from ictal.core.digest import digest
from ictal.core.messages import IctalError, suggest
from ictal.core.settings import (
    ADDED,
    IncompatibleSettings,
    KeyPath,
    Settings,
    components_in,
    plugins_in,
)
from ictal.dataset.splits import LeakySplit
from ictal.detector.bundle import Steps
from ictal.scoring.metrics import METRICS
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.tasks import task_named_by
from ictal.training.settings import TrainingSettings

Value = bool | int | float | str | None
"""What one setting of a search may be."""
FROM_PARENT = ("montage", "features", "window_s", "model")
"""The settings that an experiment must share with its parent."""


def _known(metric: str) -> str:
    if metric not in METRICS:
        raise ValueError(f"unknown metric {metric!r}. {suggest(metric, METRICS)}")
    return metric


Metric = Annotated[str, AfterValidator(_known)]


class Dimension(Settings):
    """The values that one setting may take: a range, or a list of choices."""

    low: float | None = None
    """The lowest value. A setting that takes whole numbers gets whole numbers."""
    high: float | None = None
    """The highest value."""
    log: bool = False
    """Whether to sample on a logarithmic scale."""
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
    """How many trials are sampled at a time. Each batch learns from the earlier ones."""
    metric: Metric = "auroc"
    """What is optimised, pooled over the folds. For `seizure-type` the default is `weighted_f1`."""
    prune: bool = True
    """Whether to stop a trial that, after any fold, is below the earlier batches' median."""
    nested: bool = False
    """Search again within each fold, so that the cross-validated metrics are not optimistic. With
    K folds, that adds K searches."""
    space: dict[str, Dimension] = Field(min_length=1)
    """Settings by dotted key. An item of a list goes by its name, as in `augment.scale.spread`.
    If a component's `name` is searched, its options apply to the choices that have them."""


class Experiment(TrainingSettings):
    """One block under `experiments` in the params, or one cell of a study."""

    postprocess: Steps | None = Field(("smooth", "threshold"), validate_default=True)
    """For detection: the steps from scores to events, in order. One must be `threshold`."""
    search: Search | None = None
    """What to tune."""
    leaky_split: Annotated[LeakySplit | None, ADDED] = None
    """Use leaky folds in place of those by patient. Such a run is never registered."""
    repeats: Annotated[int, ADDED] = Field(1, ge=1, le=100)
    """Cross-validate with this many seeds, counting up from `seed`. The gate and promotion then
    compare the means, and allow for the spread. The bundle always comes from the first seed."""

    _plugins: Path | None = PrivateAttr(None)
    """Where its own components were found, since a search may choose others."""

    def model_post_init(self, plugins: Path | None, /) -> None:
        self._plugins = plugins

    @model_validator(mode="before")
    @classmethod
    def _fill_in_for_task(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        task = task_named_by(data)
        if isinstance(search := data.get("search"), dict):
            data = data | {"search": {"metric": task.primary_metric} | search}
        return data if task.has_threshold else {"postprocess": None} | data

    @model_validator(mode="after")
    def _check_for_task(self) -> Self:
        task = self.task_spec
        if self.postprocess is not None and not task.has_threshold:
            raise ValueError(f"the task {task.name} takes no `postprocess`. Remove it.")
        if self.postprocess is None and task.has_threshold:
            raise ValueError("postprocess is empty. Give it a `threshold`, or remove the key.")
        if self.leaky_split and self.leaky_split.by != task.leaky_by:
            raise ValueError(
                f"the task {task.name} has no `leaky_split` by {self.leaky_split.by}. Set `by` to "
                f"{task.leaky_by}."
            )
        if self.leaky_split and self.leaky_split.by == "window":
            self._check_folds_by_window()
        if self.search and self.search.metric not in task.metrics:
            raise ValueError(
                f"search.metric: the task {task.name} has no {self.search.metric}. "
                f"{suggest(self.search.metric, task.metrics)}"
            )
        return self

    def _check_folds_by_window(self) -> None:
        if self.chain.threshold.rule not in ("auto", "second-mcc") or (
            self.search and self.search.metric.startswith(("event_", "fp_"))
        ):
            raise IncompatibleSettings(
                "folds by window hold no whole events. Give the threshold the rule auto, and any "
                "search a metric by second."
            )
        if self.copies:
            raise IncompatibleSettings("folds by window cannot be made of copies. Remove `copies`.")
        if self.model.BY_SECOND:
            raise IncompatibleSettings(
                f"folds by window need one score for each window, and {self.model.name!r} gives "
                "one for each second. Remove `leaky_split`."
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
        if self.repeats > 1 and self.space.keys() & {"seed", "repeats"}:
            raise ValueError("search.space would pick a seed as a winner. Remove it, or `repeats`.")
        for key, dimension in self.space.items():
            if key.split(".")[0] in ("classes", "leaky_split"):
                raise ValueError(f"search.space.{key}: trials must share their data and folds.")
            if self.parent and (key.split(".")[0] in FROM_PARENT or key == "parent.model"):
                raise ValueError(f"search.space.{key}: that must stay as the parent has it.")
            for value in dimension.choices or (dimension.low, dimension.high):
                try:
                    self.with_values({key: value})
                except IctalError as error:
                    raise ValueError(f"search.space.{key}: {error}") from None
        return self

    @property
    def space(self) -> dict[str, Dimension]:
        """The settings to tune. It is empty if there is no search, or the search has no trials."""
        return self.search.space if self.search and self.search.trials else {}

    @property
    def why_not_eligible(self) -> str | None:
        """Why it serves only for comparison, and can neither win a study nor be registered."""
        if self.leaky_split:
            return "has a leaky split"
        return self.task_spec.why_not_eligible(self.montage)

    @property
    def chain(self) -> PostProcess:
        """The post-processing of a detector."""
        assert self.postprocess is not None
        return PostProcess(self.postprocess)

    def variants(self) -> list["Experiment"]:
        """Return the experiment itself, and one for each component that its search may choose."""
        names = {key: one.choices for key, one in self.space.items() if key.endswith(".name")}
        return [self, *(self.with_values({key: name}) for key in names for name in names[key])]

    def settings_digest(self) -> str:
        """Digest the block in the params and any plugins, by which the ledger knows it again."""
        names = self.space["model.name"].choices if "model.name" in self.space else ()
        models = [self.model, *(self.with_values({"model.name": name}).model for name in names)]
        of_models = [one.PLUGIN.digest for one in models if one.PLUGIN]
        others = {plugin.digest for one in self.variants() for plugin in plugins_in(one)}
        return digest(self.stored(), *of_models, *sorted(others - set(of_models)))

    def unseeded_digest(self) -> str:
        """Digest the settings without their seeds, to know a change of seed from a real one."""
        return self.model_copy(update={"seed": 0, "repeats": 1}).settings_digest()

    def further_seeds(self) -> dict[int, "Experiment"]:
        """Return the experiment with each seed of its `repeats` but the first."""
        seeds = range(self.seed + 1, self.seed + self.repeats)
        return {seed: self.model_copy(update={"seed": seed, "repeats": 1}) for seed in seeds}

    def value(self, key: str) -> Any:
        """Return the setting with this dotted key."""
        settings = self.dump()
        return _at(settings, _path_to(settings, key))

    def with_values(self, values: Mapping[str, Value]) -> "Experiment":
        """Return the experiment with some settings changed by dotted key, and with no search.

        A new `name` replaces that component with the new one's defaults. So names are applied
        first, outer before inner, and then options. An option that the new component lacks does
        not apply, and `values_in` leaves it out.
        """
        settings, chosen = self.dump(), components_in(self)
        paths = {key: _path_to(settings, key) for key in values}
        for key in sorted(values, key=lambda key: (paths[key][-1] != "name", len(paths[key]))):
            path, value = paths[key], values[key]
            try:
                block, before = _at(settings, path[:-1]), _at(settings, path)
            except LookupError:
                continue
            block[path[-1]] = value
            if path[-1] == "name" and value != before and path[:-1] in chosen:
                block.clear()
                block["name"] = value
                with suppress(ValueError):  # Parsing the whole, below, says what is wrong.
                    block.update(chosen[path[:-1]].registry.create(block, self._plugins).dump())
        del settings["search"]
        return Experiment.parse(settings, f"with {dict(values)}", self._plugins)

    def values_in(self, trial: "Experiment") -> dict[str, Value]:
        """Read the searched settings back from an experiment that `with_values` built."""
        ours, theirs, found = self.dump(), trial.dump(), {}
        for key in sorted(self.space):
            with suppress(LookupError):
                found[key] = _at(theirs, _path_to(ours, key))
        return found


def _path_to(settings: Any, key: str) -> KeyPath:
    """Find a dotted key in dumped settings. An item of a list goes by its `name`."""
    path: list[str | int] = []
    for step in key.split("."):
        places: dict[str, str | int] = {}
        if isinstance(settings, dict):
            places = {name: name for name in settings}
        elif isinstance(settings, list) and all(isinstance(item, dict) for item in settings):
            places = {item["name"]: at for at, item in enumerate(settings)}
        if step not in places:
            raise IctalError(f"the experiment has no {step!r} there. {suggest(step, places)}")
        path.append(places[step])
        settings = settings[path[-1]]
    if isinstance(settings, dict | list):
        raise IctalError("this is a block of settings. Name one of them, after a dot.")
    return tuple(path)


def _at(settings: Any, path: KeyPath) -> Any:
    try:
        return reduce(getitem, path, settings)
    except TypeError:  # The path leads through what is no longer a block.
        raise KeyError(path) from None


def dotted(block: Any, key: str = "") -> dict[str, Value]:
    """Flatten dumped settings, giving each the dotted key that a search space would."""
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
    flat: dict[str, Value] = {}
    for name, value in block.items():
        flat |= dotted(value, key if name == "name" else f"{key}.{name}".lstrip("."))
    return flat
