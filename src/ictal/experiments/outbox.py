"""Copies of the runs that MLflow does not have yet. A later run may overwrite the originals."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ictal.core.files import atomic_folder, scratch_in
from ictal.experiments.runs import Run


class Letter(NamedTuple):
    run: Run
    commit: str | None
    """The one that was checked out when it ran."""


@dataclass(frozen=True)
class Outbox:
    folder: Path

    def put(self, run: Run, commit: str | None) -> None:
        if not (place := self.folder / run.digest).is_dir():
            with atomic_folder(place) as draft:
                shutil.copytree(run.folder, draft / "model", copy_function=shutil.copyfile)
                shutil.copyfile(run.results_file, draft / "results.json")
                (draft / "commit").write_text(commit or "", encoding="utf-8")

    def __iter__(self) -> Iterator[Letter]:
        """The newest come first, so that one which MLflow refuses holds up no later one."""
        for place in sorted(self.folder.glob("[!.]*"), key=lambda one: -one.stat().st_mtime):
            commit = (place / "commit").read_text(encoding="utf-8")
            yield Letter(Run.within(place), commit or None)

    def remove(self, letter: Letter) -> None:
        with scratch_in(self.folder) as scratch:  # At once, so that no half of it stays.
            letter.run.folder.parent.rename(scratch / "sent")
