"""The registry: the ledger, and under DVC a folder for each version."""

import shutil
from contextlib import suppress
from pathlib import Path

from ictal.core.digest import digest
from ictal.core.errors import IctalError, suggest
from ictal.core.files import atomic, write_text
from ictal.core.tools import ToolError, dvc
from ictal.experiments.ledger import REDO, Decision, History, Ledger, Version
from ictal.experiments.runs import Run
from ictal.report.captions import cv_caption
from ictal.report.card import model_card
from ictal.scoring.metrics import TASKS

_RESULTS = "results.json"


class ModelRegistry:
    """One task's versions. Each change is saved as it is made."""

    def __init__(self, folder: Path, task: str) -> None:
        if task not in TASKS:
            raise IctalError(f"There is no task {task!r}. {suggest(task, TASKS)}")
        self.task, self._folder, self._file = task, folder, folder / "ledger.json"
        self._ledger = Ledger.load(self._file)
        self.history = self._ledger.tasks.setdefault(task, History())

    @property
    def standing(self) -> str:
        champion = self.history.champion
        return (
            f"{self.task}@champion is {champion}." if champion else f"{self.task} has no champion."
        )

    @property
    def other_tasks(self) -> list[str]:
        """The tasks that have versions, where this one has none."""
        tasks = self._ledger.tasks
        return [] if self.history.versions else [task for task in tasks if tasks[task].versions]

    def register(self, runs: list[Run]) -> list[Version]:
        """Give each run a version. One that is known keeps its number, and gets its files back."""
        versions, copied = [], []
        for run in runs:
            version = self._version_of(run)
            if new := version not in self.history.versions:
                self.history.versions.append(version)
            if not self.present(version):
                with atomic(self._place(version)) as draft:
                    shutil.copytree(run.folder, draft, copy_function=shutil.copyfile)
                    shutil.copyfile(run.results_file, draft / _RESULTS)
                copied.append(version)
            elif new or not self._pointer(version).is_file():  # An earlier try was cut short.
                copied.append(version)
            versions.append(version)
        if copied:
            dvc(self._folder, "add", *(f"{self.task}/v{version.number}" for version in copied))
            self._ledger.save(self._file)
        for version in self.history.versions:
            if not self.card(version).is_file() and (kept := self.present(version)):
                title = f"{self.task}@v{version.number}"
                write_text(self.card(version), model_card(title, kept.results, kept.experiment))
        return versions

    def card(self, version: Version) -> Path:
        """The version's model card, which is kept in git."""
        return self._place(version).with_suffix(".md")

    def decide(self, decision: Decision) -> None:
        self.history.decisions.append(decision)
        self._ledger.save(self._file)

    def present(self, version: Version) -> Run | None:
        """Return the version's files, if they are here and whole."""
        run = Run(self._place(version), self._place(version) / _RESULTS)
        return run if run.is_whole and run.results["bundle"] == version.bundle else None

    def fetch(self, version: Version) -> Run | None:
        """Return the version's files, from DVC's cache or remote if need be.

        None means that they are lost. A remote that does not give them is an error instead.
        """
        if run := self.present(version):
            return run
        pointer = f"{self.task}/{self._pointer(version).name}"
        with suppress(ToolError):
            dvc(self._folder, "checkout", "--force", pointer)
        if not self.present(version) and dvc(self._folder, "remote", "list").strip():
            try:
                dvc(self._folder, "pull", "--force", pointer)
            except ToolError as error:
                raise IctalError(
                    f"The files of {version} are not here, and the DVC remote did not give them. "
                    f"Run `dvc push` where it was trained, or `ictal registry promote` another. "
                    f"{error}"
                ) from None
        return self.present(version)

    def require(self, version: Version) -> Run:
        if run := self.fetch(version):
            return run
        raise IctalError(
            f"The files of {version} are neither in {self._place(version)} nor in DVC's cache, "
            f"and there is no DVC remote. For a champion that is trained here, run {REDO}."
        )

    def _place(self, version: Version) -> Path:
        return self._folder / self.task / f"v{version.number}"

    def _pointer(self, version: Version) -> Path:
        return self._place(version).with_suffix(".dvc")

    def _version_of(self, run: Run) -> Version:
        known, results = {version.id: version for version in self.history.versions}, run.results
        if not run.is_whole:
            raise IctalError(f"{run.results_file} is not about {run.bundle}. Run `dvc repro`.")
        if reason := run.experiment.barred:
            raise IctalError(
                f"{results['experiment']} {reason}, so its figures cannot be set against others. "
                "Change that in params.yaml and run `dvc repro`."
            )
        return known.get(_id(run)) or Version(
            number=max((version.number for version in known.values()), default=0) + 1,
            experiment=results["experiment"],
            id=_id(run),
            data=cv_caption(results),
            bundle=results["bundle"],
            declared=results["declared"],
            metric=TASKS[self.task].headline,
            value=results["cv"]["metrics"][TASKS[self.task].headline],
        )


def _id(run: Run) -> str:
    results, cv = run.results, run.results["cv"]
    return digest(results["experiment"], results["bundle"], cv["data"]["digest"], cv["patients"])
