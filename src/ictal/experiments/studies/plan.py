"""The cells behind a study's tables. Places whose settings come out the same share one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ictal.core.digest import digest
from ictal.experiments.experiment import Experiment

Levels = Mapping[str, str]
"""A level for each of some axes."""


@dataclass(frozen=True)
class Cell:
    name: str
    levels: Levels
    experiment: Experiment | None
    misfit: str = ""
    """Why there is no experiment."""
    follows: bool = False
    """Whether it is there because of other cells' results."""


def place_name(levels: Levels) -> str:
    return "_".join(levels.values())


@dataclass(frozen=True)
class Plan:
    tables: Mapping[str, Sequence[Levels]] = field(default_factory=dict)
    """Each table's places, row by row."""
    _by_place: Mapping[str, Cell] = field(default_factory=dict)

    @property
    def cells(self) -> list[Cell]:
        """Each once."""
        return list({cell.name: cell for cell in self._by_place.values()}.values())

    def cell_at(self, levels: Levels) -> Cell:
        return self._by_place[place_name(levels)]

    def extended(self, tables: Mapping[str, Sequence[Cell]]) -> "Plan":
        """Add tables. Of like cells, the one already here stands, or that of fewest levels."""
        new = [cell for cells in tables.values() for cell in cells]
        firsts: dict[str, Cell] = {}
        for cell in (*self.cells, *sorted(new, key=lambda cell: (len(cell.levels), cell.name))):
            firsts.setdefault(_likeness(cell), cell)
        by_place = dict(self._by_place)
        for cell in new:
            shared = firsts[_likeness(cell)]
            if by_place.setdefault(cell.name, shared) is not shared:
                raise ValueError(f"two cells would be called {cell.name}. Rename a level.")
        places = {key: [cell.levels for cell in cells] for key, cells in tables.items()}
        return Plan({**self.tables, **places}, by_place)


def _likeness(cell: Cell) -> str:
    return digest(cell.experiment.dump() if cell.experiment else cell.levels)
