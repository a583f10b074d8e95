"""A study is one experiment, some axes along which it varies, and tables that cross them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from ictal.core.digest import digest
from ictal.core.messages import IctalError, suggest
from ictal.core.settings import ADDED, IncompatibleSettingsError, Name, Settings
from ictal.experiments.settings import Experiment, Metric
from ictal.experiments.studies.papers import Paper, paper_names
from ictal.experiments.studies.smoke import shortened
from ictal.scoring.scorers import SCORERS
from ictal.scoring.tasks import TaskSpec
from ictal.training.settings import StrategySettings


class Best(Settings):
    """Rows that follow from another table's results. A row ranks by its best cell's fold mean."""

    of: str
    """That table. It must have the same `rows`, and no `best` of its own."""
    rows: int = Field(4, ge=1)
    """How many to take."""
    per: str | None = None
    """One of the row axes. That many are then taken for each of its levels."""


class Table(Settings):
    """A table of a study. It has a cell for each crossing of its axes' levels."""

    title: str
    """Its heading in the report."""
    rows: tuple[str, ...] = Field(min_length=1)
    """The axes that run down it."""
    columns: str | None = None
    """The axis that runs across it."""
    fixed: dict[str, str] = Field(default_factory=dict)
    """A level for other axes, which holds throughout. An axis that is not named does nothing."""
    only: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """For some of its axes, the levels that are run. The default is all."""
    best: Best | None = None
    """Run only the rows that did best in another table."""
    metric: Metric | None = None
    """What is shown, as the mean and deviation over the folds. The default is `auroc`, or
    `weighted_f1` for `seizure-type`."""
    also: tuple[Metric, ...] = ()
    """Further metrics, each shown in a table of its own."""
    summarise: tuple[str, ...] = ()
    """For a large grid: show the mean at each level of these row axes, in place of every cell."""
    scorer: Literal[*SCORERS] | None = None  # type: ignore[valid-type]
    """For detection: show this scorer's counts and its curves by threshold, in place of metrics."""
    recall: Annotated[float | None, ADDED] = Field(None, gt=0, le=1)
    """With a `scorer`: also compare the cells' false alarms at this recall, in all corpora."""
    fp_per_day: Annotated[float | None, ADDED] = Field(None, ge=0)
    """With a `scorer`: also compare the cells' recall at this rate of false alarms, in all corpora.
    Here and for `recall`, the threshold is chosen on the scored patients, which is optimistic."""
    prevalence: Annotated[float | None, ADDED] = Field(None, gt=0, lt=1)
    """For `second_accuracy`: weight each fold's sensitivity and specificity as if this share of
    the seconds were seizures. Accuracies can be compared only at the same prevalence."""

    @field_validator("rows", "also", "summarise", mode="before")
    @classmethod
    def _allow_one(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @property
    def axes(self) -> list[str]:
        return [*self.rows, *filter(None, [self.columns])]

    @property
    def compares_thresholds(self) -> bool:
        return self.recall is not None or self.fp_per_day is not None

    def check(self, axes: Mapping[str, Mapping[str, Any]], tables: Mapping[str, "Table"]) -> None:
        """Raise a `ValueError` if it is wrong. The caller puts the table's key before the text."""
        named = [*self.axes, *self.fixed]
        for axis in named:
            _need(axis, [name for name in axes if axes[name]], "", "axis")
            if named.count(axis) > 1:
                raise ValueError(f" names the axis {axis} twice. Remove one.")
        for axis, level in self.fixed.items():
            _need(level, axes[axis], f".fixed.{axis}", "level")
        for axis, levels in self.only.items():
            _need(axis, self.axes, ".only", "axis")
            for level in levels:
                _need(level, axes[axis], f".only.{axis}", "level")
        if self.scorer and (self.metric or self.also or self.summarise):
            raise ValueError(" has a scorer, so it takes no metric, also or summarise.")
        if self.compares_thresholds and not self.scorer:
            raise ValueError(" has a recall or fp_per_day. Give it a scorer too, such as szcore.")
        if self.prevalence and (self.metric != "second_accuracy" or self.also):
            raise ValueError(" has a prevalence. Set its metric to second_accuracy, with no also.")
        for axis in self.summarise:
            _need(axis, self.rows, ".summarise", "row axis")
        if best := self.best:
            sources = [k for k, one in tables.items() if not one.best and one.rows == self.rows]
            _need(best.of, sources, ".best.of", "first-step table with these rows called")
            if tables[best.of].prevalence:
                raise ValueError(f".best.of: {best.of} has a prevalence. Choose by another table.")
            if best.per:
                _need(best.per, self.rows, ".best.per", "row axis")

    def best_rows(
        self, means: Mapping[tuple[str, ...], float], count: int
    ) -> list[tuple[str, ...]]:
        """Pick from the other table's rows, best first. Their names settle a tie."""
        assert self.best
        groups: dict[str | None, list[tuple[str, ...]]] = {}
        for row in means:
            levels = dict(zip(self.rows, row, strict=True))
            if all(level in (self.only.get(axis) or [level]) for axis, level in levels.items()):
                groups.setdefault(levels.get(self.best.per or ""), []).append(row)
        ranked = (sorted(rows, key=lambda row: (-means[row], row)) for rows in groups.values())
        return [row for rows in ranked for row in rows[:count]]


def _need(name: str, known: Any, key: str, kind: str) -> None:
    if name not in known:
        raise ValueError(f"{key}: no {kind} {name!r}. {suggest(name, known)}")


Levels = Mapping[str, str]
"""A level for each of some axes."""


@dataclass(frozen=True)
class Cell:
    """One experiment of a study."""

    name: str
    levels: Levels
    experiment: Experiment | None
    why_not_valid: str = ""
    """Why its settings do not go together, so that there is no experiment."""
    chosen_by_results: bool = False
    """Whether it is there because of other cells' results."""


def place_name(levels: Levels) -> str:
    return "_".join(levels.values())


@dataclass(frozen=True)
class Plan:
    """The cells behind a study's tables. Places whose settings are equal share one cell."""

    tables: Mapping[str, Sequence[Levels]] = field(default_factory=dict)
    """Each table's places, row by row."""
    _by_place: Mapping[str, Cell] = field(default_factory=dict)

    @property
    def cells(self) -> list[Cell]:
        """Every cell, once each."""
        return list({cell.name: cell for cell in self._by_place.values()}.values())

    def cell_at(self, levels: Levels) -> Cell:
        return self._by_place[place_name(levels)]

    def extended(self, tables: Mapping[str, Sequence[Cell]]) -> "Plan":
        """Add tables. Of equal cells, one already here is kept, or else that of fewest levels."""
        new = [cell for cells in tables.values() for cell in cells]
        firsts: dict[str, Cell] = {}
        for cell in (*self.cells, *sorted(new, key=lambda cell: (len(cell.levels), cell.name))):
            firsts.setdefault(_identity(cell), cell)
        by_place = dict(self._by_place)
        for cell in new:
            shared = firsts[_identity(cell)]
            if by_place.setdefault(cell.name, shared) is not shared:
                raise ValueError(f"two cells would be called {cell.name}. Rename a level.")
        places = {key: [cell.levels for cell in cells] for key, cells in tables.items()}
        return Plan({**self.tables, **places}, by_place)


def _identity(cell: Cell) -> str:
    return digest(cell.experiment.dump() if cell.experiment else cell.levels)


Row = tuple[str, ...]


def merged(base: Any, change: Any, key: str = "") -> Any:
    """Lay one block of settings over another. A list, or a component of another name, replaces.

    The options that all training strategies have are kept, so that two of them compare fairly.
    """
    if isinstance(base, Mapping) and "name" in base and isinstance(change, str):
        change = {"name": change}
    if not isinstance(change, Mapping):
        return change
    base = {"name": base} if isinstance(base, str) else base if isinstance(base, Mapping) else {}
    if _differ(base.get("name"), change.get("name")):
        base = {
            own: base[own]
            for own in base
            if key == "training" and own in StrategySettings.model_fields
        }
    return {**base, **{own: merged(base.get(own), value, own) for own, value in change.items()}}


def reduced_params(paper: Paper) -> dict[str, Any]:
    """Lay a paper's `reduced` over its `full`, and leave out the tables that it sets to null."""
    params = merged(paper.full, paper.reduced)
    if not isinstance(tables := params["study"]["tables"], Mapping):
        return params  # `Study` names the mistake.
    kept = {key: table for key, table in tables.items() if table is not None}
    return params | {"study": params["study"] | {"tables": kept}}


def _differ(one: object, other: object) -> bool:
    return one is not None and other is not None and one != other


class Adaptation(Settings):
    """A change that `ictal init` made to suit the corpus."""

    to: Any
    """The value that it gave the key."""
    why: str
    """The report gives this reason while the key has that value."""


class Study(Settings):
    """A grid of experiments. `ictal init --study` writes this block, and the stage that runs it."""

    name: Name
    """The best cell goes by this name in the registry, the gate and `ictal detect`."""
    paper: str | None = None
    """The paper whose results and settings the report shows beside these."""
    bundles: Literal["winner", "all"] = "winner"
    """Which cells get a final model, and so metrics on the test patients."""
    smoke: Annotated[bool, ADDED] = False
    """Only try whether the study runs: with a few minutes of signal, a step or two of training, 2
    trials, and enough rows of each table to use every level. Nothing is registered."""
    base: dict[str, Any]
    """What the cells share, written as an experiment is."""
    axes: dict[Name, dict[Name, dict[str, Any] | None]]
    """For each axis, its levels, and the keys that each lays over `base`."""
    tables: dict[Name, Table] = Field(min_length=1)
    """The tables, by name. Only their cells are run."""
    adapted: dict[str, Adaptation] = Field(default_factory=dict)
    """For the report: the keys that `ictal init` changed to suit the corpus."""

    FORMER_KEYS: ClassVar = {"fitted": "adapted"}
    _plugins: Path | None = PrivateAttr(None)
    """Where its cells look for a user's own components."""

    def model_post_init(self, plugins: Path | None, /) -> None:
        self._plugins = plugins

    @field_validator("paper")
    @classmethod
    def _check_paper(cls, paper: str | None) -> str | None:
        if paper is not None and paper not in paper_names():
            raise ValueError(f"unknown paper {paper!r}. {suggest(paper, paper_names())}")
        return paper

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        for key, table in self.tables.items():
            try:
                table.check(self.axes, self.tables)
            except ValueError as error:
                raise ValueError(f"tables.{key}{error}") from None
        if not self.experiments:
            raise ValueError(f"no cell applies. In the first, {self.cells[0].why_not_valid}")
        for key in ("targets", "classes", "task"):
            if len({digest(getattr(experiment, key)) for experiment in self.experiments}) > 1:
                raise ValueError(f"the cells differ in `{key}`, so none could win. Set it in base.")
        if all(experiment.why_not_eligible for experiment in self.experiments):
            raise ValueError(
                f"no cell could win. The first {self.experiments[0].why_not_eligible}."
            )
        for key, table in self.tables.items():
            if table.scorer and not self.task_spec.has_threshold:
                raise ValueError(f"tables.{key}: a scorer counts detections. Remove it.")
            for metric in filter(None, (table.metric, *table.also)):
                if metric not in (known := self.task_spec.metrics):
                    advice = suggest(metric, known)
                    raise ValueError(f"tables.{key}: the cells' task has no {metric}. {advice}")
        return self

    @cached_property
    def first_step(self) -> Plan:
        """The tables that depend on no other's results."""
        tables = {key: table for key, table in self.tables.items() if not table.best}
        return Plan().extended({k: self._cells(t, self._rows(t)) for k, t in tables.items()})

    def second_step(self, mean_of: Callable[[Cell, str], float | None]) -> Plan:
        """Add the tables that take the best rows of others, given each cell's mean on a metric."""
        try:
            return self.first_step.extended(self._later_tables(mean_of))
        except ValueError as error:  # Of these tables, only the first row was checked beforehand.
            raise IctalError(f"params.yaml: study: {error}") from None

    def _later_tables(self, mean_of: Callable[[Cell, str], float | None]) -> dict[str, list[Cell]]:
        tables = {}
        for key, table in self.tables.items():
            if table.best:
                source, means = self.tables[table.best.of], dict[Row, float]()
                for levels in self.first_step.tables[table.best.of]:
                    value = mean_of(
                        self.first_step.cell_at(levels),
                        self.task_spec.metric_or_primary(source.metric),
                    )
                    row = tuple(levels[axis] for axis in table.rows)
                    if value is not None:
                        means[row] = max(value, means.get(row, value))
                rows = table.best_rows(means, 1 if self.smoke else table.best.rows)
                tables[key] = self._cells(table, rows)
        return tables

    @cached_property
    def cells(self) -> list[Cell]:
        """The first step's cells, and a row of each later table so that it is checked too."""
        tables = {key: table for key, table in self.tables.items() if table.best}
        rows = {key: self._cells(table, self._rows(table)[:1]) for key, table in tables.items()}
        return self.first_step.extended(rows).cells

    @property
    def experiments(self) -> list[Experiment]:
        return [cell.experiment for cell in self.cells if cell.experiment]

    @property
    def representative(self) -> Experiment:
        """A cell that could win, and so has the task, targets and classes of the winner."""
        return next(
            experiment for experiment in self.experiments if not experiment.why_not_eligible
        )

    @property
    def task_spec(self) -> TaskSpec:
        return self.experiments[0].task_spec

    @property
    def real(self) -> "Study":
        """The study that a smoke run stands for, or else this one."""
        if not self.smoke:
            return self
        return Study.parse(self.dump() | {"smoke": False}, "params.yaml: study", self._plugins)

    def levels_of(self, table: Table, axis: str) -> Sequence[str]:
        return table.only.get(axis) or list(self.axes[axis])

    def _rows(self, table: Table) -> list[Row]:
        levels = [self.levels_of(table, axis) for axis in table.rows]
        if self.smoke:
            count = max(map(len, levels))
            return [tuple(own[at % len(own)] for own in levels) for at in range(count)]
        return list(product(*levels))

    def _cells(self, table: Table, rows: Sequence[Row]) -> list[Cell]:
        """Make a cell for each place in the table, with its levels in the order that they apply.

        DVC does not see a change in the order of keys, so that must not change a cell or its name.
        """
        fixed = dict(sorted(table.fixed.items()))
        ends = [(one,) for one in self.levels_of(table, table.columns)] if table.columns else [()]
        places = (dict(zip(table.axes, row + end, strict=True)) for row in rows for end in ends)
        return [self._cell(fixed | place, chosen_by_results=bool(table.best)) for place in places]

    def _cell(self, levels: Levels, *, chosen_by_results: bool) -> Cell:
        name, block = place_name(levels), self.base
        for axis, level in levels.items():
            block = merged(block, self.axes[axis][level] or {})
        try:
            experiment = Experiment.parse(block, f"in the cell {name}", self._plugins)
            if self.smoke:
                experiment = Experiment.parse(shortened(experiment), name, self._plugins)
            return Cell(name, levels, experiment, "", chosen_by_results)
        except IncompatibleSettingsError as error:
            return Cell(name, levels, None, error.reason)
        except IctalError as error:
            raise ValueError(str(error)) from None
