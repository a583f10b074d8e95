"""The ledger: a task's versions, and each decision about its champion. It is kept in git."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

from ictal.core.digest import digest
from ictal.core.files import atomic, read_document, write_json, write_text
from ictal.core.messages import IctalError, suggest
from ictal.core.settings import Settings
from ictal.core.tools import ToolError, dvc
from ictal.experiments.runs import Run
from ictal.report.markdown import cv_caption
from ictal.report.summary import model_card
from ictal.scoring.tasks import TASKS

FORMAT = 1
REDO = "`dvc repro`, or `ictal registry promote` after `dvc exp run`"


class Version(Settings):
    number: int
    experiment: str
    id: str
    """A digest of the bundle and its cross-validation. The test patients have no part in it."""
    bundle: str
    """A digest of the bundle alone."""
    declared: str
    """A digest of the experiment's block in the params."""
    metric: str
    value: float | None
    """The task's headline figure, cross-validated."""
    data: str
    """The data and split behind it, in words."""

    def __str__(self) -> str:
        return f"v{self.number} ({self.experiment})"


class Decision(Settings):
    action: Literal["promote", "refuse", "rollback"]
    version: int
    """For a rollback, the version that is champion again."""
    by: Literal["pipeline", "person"]
    reason: str


class History(Settings):
    """One task's part of the ledger."""

    versions: list[Version] = []  # noqa: RUF012
    decisions: list[Decision] = []  # noqa: RUF012

    @property
    def reigns(self) -> list[Version]:
        """The champions in order, less those that were rolled back."""
        numbers: list[int] = []
        for decision in self.decisions:
            if decision.action == "promote":
                numbers.append(decision.version)
            elif decision.action == "rollback":
                del numbers[-1:]
        return [self.find(f"v{number}") for number in numbers]

    @property
    def champion(self) -> Version | None:
        return next(reversed(self.reigns), None)

    @property
    def title(self) -> str | None:
        """Who the champion is, and why."""
        if not (champion := self.champion):
            return None
        last = [decision for decision in self.decisions if decision.action != "refuse"][-1]
        how = "Restored" if last.action == "rollback" else "Promoted"
        return (
            f"{champion}. {how} by {'a' if last.by == 'person' else 'the'} {last.by}: {last.reason}"
        )

    def find(self, name: str) -> Version:
        """Look up `champion`, `v3` or `3`, or an experiment's name for its latest version."""
        known = {version.experiment: version for version in self.versions}
        known |= {f"v{version.number}": version for version in self.versions}
        if name == "champion":
            if self.champion is None:
                why = "No version has met the rules" if known else "Nothing is registered"
                advice = "See `ictal registry list`" if known else f"Run {REDO}"
                raise IctalError(f"There is no champion. {why} yet. {advice}.")
            return self.champion
        if found := known.get(name) or known.get(f"v{name}"):
            return found
        raise IctalError(f"There is no version {name!r}. {suggest(name, [*known, 'champion'])}")

    def latest_decision(self, version: Version) -> Decision | None:
        return next((d for d in reversed(self.decisions) if d.version == version.number), None)

    @property
    def deposed(self) -> dict[str, Version]:
        """The champions that a person has removed and not brought back, by their settings."""
        found: dict[str, Version] = {}
        holder = None
        for decision in (d for d in self.decisions if d.action != "refuse"):
            successor = self.find(f"v{decision.version}")
            if holder and decision.by == "person":
                found[holder.declared] = holder
            found.pop(successor.declared, None)
            holder = successor
        return found

    def overruled(self, version: Version) -> bool:
        """Whether a person has chosen a champion since this version was first judged."""
        numbers = [decision.version for decision in self.decisions]
        since = numbers.index(version.number) if version.number in numbers else len(numbers)
        return any(decision.by == "person" for decision in self.decisions[since:])


class Ledger(Settings):
    format: int = FORMAT
    tasks: dict[str, History] = {}  # noqa: RUF012

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_document(path, FORMAT), path) if path.exists() else cls()

    def save(self, path: Path) -> None:
        write_json(path, self.dump())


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
