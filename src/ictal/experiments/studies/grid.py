"""A study is one experiment, some axes along which it varies, and tables that cross them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ictal.core.errors import IctalError, suggest
from ictal.core.settings import MisfitError, Name, Settings
from ictal.experiments.experiment import Experiment, Metric
from ictal.experiments.studies.papers import paper_names
from ictal.training.recipe import Scheme

Levels = Mapping[str, str]
"""A level for each of some axes."""


def merged(base: Any, change: Any, key: str = "") -> Any:
    """Lay one block of settings over another. A list, or a part of another name, replaces.

    The options that all training schemes have are kept, so that two schemes are compared alike.
    """
    if isinstance(base, Mapping) and "name" in base and isinstance(change, str):
        change = {"name": change}
    if not isinstance(change, Mapping):
        return change
    base = {"name": base} if isinstance(base, str) else base if isinstance(base, Mapping) else {}
    if _differ(base.get("name"), change.get("name")):
        base = {own: base[own] for own in base if key == "training" and own in Scheme.model_fields}
    return {**base, **{own: merged(base.get(own), value, own) for own, value in change.items()}}


def _differ(one: object, other: object) -> bool:
    return one is not None and other is not None and one != other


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
    metric: Metric = "auroc"
    """What is shown, as the mean and deviation over the folds."""

    @field_validator("rows", mode="before")
    @classmethod
    def _allow_one(cls, rows: Any) -> Any:
        return [rows] if isinstance(rows, str) else rows

    @property
    def axes(self) -> list[str]:
        return [*self.rows, *filter(None, [self.columns])]


class Fitting(Settings):
    """A change that `ictal init` made to suit the corpus."""

    to: Any
    """The value that it gave the key."""
    why: str
    """The report gives this reason while the key has that value."""


@dataclass(frozen=True)
class Cell:
    name: str
    levels: Levels
    experiment: Experiment | None
    misfit: str = ""
    """Why there is no experiment."""


class Study(Settings):
    """A grid of experiments. `ictal init --study` writes this block, and the stage that runs it."""

    name: Name
    """The best cell goes by this name in the registry, the gate and `ictal detect`."""
    paper: str | None = None
    """The paper whose figures and settings the report shows beside these."""
    bundles: Literal["winner", "all"] = "winner"
    """Which cells get a final model, and so a figure on the test patients."""
    base: dict[str, Any]
    """What the cells share, written as an experiment is."""
    axes: dict[Name, dict[Name, dict[str, Any] | None]]
    """For each axis, its levels, and the keys that each lays over `base`."""
    tables: dict[Name, Table] = Field(min_length=1)
    """The tables, by name. Only their cells are run."""
    fitted: dict[str, Fitting] = Field(default_factory=dict)
    """For the report: the keys that were changed to suit the corpus."""

    @field_validator("paper")
    @classmethod
    def _check_paper(cls, paper: str | None) -> str | None:
        if paper is not None and paper not in paper_names():
            raise ValueError(f"unknown paper {paper!r}. {suggest(paper, paper_names())}")
        return paper

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        for key, table in self.tables.items():
            named = [*table.axes, *table.fixed]
            for axis in named:
                if not self.axes.get(axis):
                    known = [name for name in self.axes if self.axes[name]]
                    raise ValueError(f"tables.{key}: no axis {axis!r}. {suggest(axis, known)}")
                if named.count(axis) > 1:
                    raise ValueError(f"tables.{key} names the axis {axis} twice. Remove one.")
            for axis, level in table.fixed.items():
                if level not in (known_levels := self.axes[axis]):
                    advice = suggest(level, known_levels)
                    raise ValueError(f"tables.{key}.fixed.{axis}: no level {level!r}. {advice}")
        if not self.experiments:
            raise ValueError(f"no cell applies. In the first, {self.cells[0].misfit}")
        if len({experiment.targets for experiment in self.experiments}) > 1:
            raise ValueError("the cells differ in `targets`, so none could win. Set it in base.")
        return self

    def crossings(self, table: Table) -> list[Levels]:
        """The table's places, row by row, each with its levels in the order that they apply.

        DVC does not see a change in the order of keys, so that must not change a cell or its name.
        """
        fixed = dict(sorted(table.fixed.items()))
        chosen = product(*(self.axes[axis] for axis in table.axes))
        return [fixed | dict(zip(table.axes, levels, strict=True)) for levels in chosen]

    def cell_at(self, levels: Levels) -> Cell:
        return self._by_place[place_name(levels)]

    @property
    def cells(self) -> list[Cell]:
        """Each once. Places whose settings come out the same share the cell of fewest levels."""
        return list({cell.name: cell for cell in self._by_place.values()}.values())

    @property
    def experiments(self) -> list[Experiment]:
        return [cell.experiment for cell in self.cells if cell.experiment]

    @cached_property
    def _by_place(self) -> dict[str, Cell]:
        cells = [self._cell(one) for table in self.tables.values() for one in self.crossings(table)]
        found: dict[str, Cell] = {}
        for cell in cells:
            same = (c for c in cells if c.experiment and c.experiment == cell.experiment)
            shared = min(same, key=lambda c: (len(c.levels), c.name), default=cell)
            if found.setdefault(cell.name, shared) != shared:
                raise ValueError(f"two cells would be called {cell.name}. Rename a level.")
        return found

    def _cell(self, levels: Levels) -> Cell:
        name, block = place_name(levels), self.base
        for axis, level in levels.items():
            block = merged(block, self.axes[axis][level] or {})
        try:
            return Cell(name, levels, Experiment.parse(block, f"in the cell {name}"))
        except MisfitError as error:
            return Cell(name, levels, None, error.reason)
        except IctalError as error:
            raise ValueError(str(error)) from None


def place_name(levels: Levels) -> str:
    return "_".join(levels.values())
