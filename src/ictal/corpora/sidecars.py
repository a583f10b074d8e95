"""BIDS sidecars: finding those that a run inherits, and reading its channels and its length."""

import json
from functools import lru_cache
from itertools import combinations
from pathlib import Path

from ictal.core.files import read_text
from ictal.core.messages import IctalError
from ictal.corpora.tables import read_table
from ictal.signals.channel_map import Stated

_CHANNEL_COLUMNS = {"name": ("name",), "type": ("type",), "units": ("units", "unit"),
                    "status": ("status",)}  # fmt: skip
_MOST_ENTITIES = 10


class Sidecars:
    """Finds sidecars by BIDS's inheritance principle. Each folder is listed once."""

    def __init__(self) -> None:
        self._listed = lru_cache(maxsize=64)(_names_in)

    def of(self, run: Path, *endings: str) -> list[Path]:
        """List the files with one of these endings that apply to a run, the nearest first."""
        entities = run.name.split("_")[:-1][:_MOST_ENTITIES]
        subsets = [
            frozenset(some)
            for count in range(len(entities), -1, -1)
            for some in combinations(entities, count)
        ]
        return [
            folder / name
            for folder in _folders_above(run)
            for subset in subsets
            for ending in endings
            if (name := self._listed(folder).get((subset, ending)))
        ]

    def channels(self, *files: Path) -> dict[str, Stated]:
        """Read what `channels.tsv` says of the channels of a run's files, by label."""
        stated = {}
        for table in (found[0] for file in files if (found := self.of(file, "channels.tsv"))):
            for row in read_table(table, _CHANNEL_COLUMNS, required=[["name"]]):
                bad = row.cells.get("status", "").lower() == "bad"
                said = Stated(row.cells.get("type", ""), row.cells.get("units", ""), bad)
                stated[row.cells.get("name", "")] = said
        return stated

    def duration_s(self, run: Path) -> float | None:
        """Return the `RecordingDuration` of a run's `_eeg.json`, if it has one."""
        for file in self.of(run, "eeg.json"):
            try:
                if (found := json.loads(read_text(file)).get("RecordingDuration", "n/a")) != "n/a":
                    return float(found)
            except (ValueError, TypeError, AttributeError) as error:
                raise IctalError(
                    f"{file} gives no RecordingDuration in seconds: {error}."
                ) from None
        return None


def dataset_root(run: Path) -> Path:
    """Return the top folder of the dataset that a run is in."""
    return _folders_above(run)[-1]


def _folders_above(run: Path) -> list[Path]:
    """The run's folder and those above it, up to the one that holds the subjects' folders."""
    folders = list(run.parents)[:4]
    subject = next((at for at, one in enumerate(folders) if one.name.startswith("sub-")), -1)
    return folders[: subject + 2]


def _names_in(folder: Path) -> dict[tuple[frozenset[str], str], str]:
    """Index a folder's names by their entities, such as `task-rest`, and their ending."""
    names = sorted(file.name for file in folder.iterdir()) if folder.is_dir() else ()
    return {(frozenset(n.split("_")[:-1]), n.split("_")[-1].lower()): n for n in names}
