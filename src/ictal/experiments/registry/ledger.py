"""The ledger of versions and decisions, kept in git, and each version's files, kept under DVC."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, Self

from filelock import FileLock, Timeout
from pydantic import Field

from ictal.core.digest import digest
from ictal.core.files import atomic, read_document, write_json
from ictal.core.messages import IctalError, say, suggest
from ictal.core.settings import Stored
from ictal.core.tools import ToolError, dvc, git_ignores
from ictal.experiments.runs import Run
from ictal.scoring.results import RunResults
from ictal.scoring.tasks import TASKS

FORMAT = 1
REDO = "`dvc repro`, or `ictal registry promote` after `dvc exp run`"
_RESULTS = "results.json"
_QUIET_WAIT_S = 5


class Version(Stored):
    """A registered run."""

    number: int
    experiment: str
    id: str
    """A digest of the bundle and its cross-validation. The test patients have no part in it."""
    bundle: str
    """A digest of the bundle alone."""
    settings_digest: str = Field(alias="declared")
    """A digest of the experiment's block in the params."""
    metric: str
    value: float | None
    """The task's primary metric, cross-validated."""
    data: str
    """The data and split behind it, in words."""

    def __str__(self) -> str:
        return f"v{self.number} ({self.experiment})"


class Decision(Stored):
    """One promotion, refusal or rollback."""

    action: Literal["promote", "refuse", "rollback"]
    version: int
    """For a rollback, the version that is champion again."""
    by: Literal["pipeline", "person"]
    reason: str


class History(Stored):
    """One task's part of the ledger."""

    versions: list[Version] = []  # noqa: RUF012
    decisions: list[Decision] = []  # noqa: RUF012

    @property
    def champions(self) -> list[Version]:
        """The champions in order, without those that were rolled back."""
        numbers: list[int] = []
        for decision in self.decisions:
            if decision.action == "promote":
                numbers.append(decision.version)
            elif decision.action == "rollback":
                del numbers[-1:]
        return [self.find(f"v{number}") for number in numbers]

    @property
    def champion(self) -> Version | None:
        return next(reversed(self.champions), None)

    @property
    def changes(self) -> int:
        """How many decisions have named a champion."""
        return sum(decision.action != "refuse" for decision in self.decisions)

    @property
    def summary(self) -> str | None:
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
    def demoted(self) -> dict[str, Version]:
        """The champions that a person has removed and not restored, by `settings_digest`."""
        found: dict[str, Version] = {}
        champion = None
        for decision in (d for d in self.decisions if d.action != "refuse"):
            successor = self.find(f"v{decision.version}")
            if champion and decision.by == "person":
                found[champion.settings_digest] = champion
            found.pop(successor.settings_digest, None)
            champion = successor
        return found

    def overruled(self, version: Version) -> bool:
        """Whether a person has chosen a champion since this version was first judged."""
        numbers = [decision.version for decision in self.decisions]
        since = numbers.index(version.number) if version.number in numbers else len(numbers)
        return any(decision.by == "person" for decision in self.decisions[since:])


class Ledger(Stored):
    """`registry/ledger.json`."""

    format: int = FORMAT
    tasks: dict[str, History] = {}  # noqa: RUF012

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_document(path, FORMAT), path) if path.exists() else cls()

    def save(self, path: Path) -> None:
        write_json(path, self.model_dump())


class ModelRegistry:
    """One task's versions and decisions.

    Each change is made under a lock, to the ledger as it then is on disk. So two processes never
    undo each other's decisions, or give one number to two versions.
    """

    def __init__(self, folder: Path, task: str, lock_file: Path) -> None:
        if task not in TASKS:
            raise IctalError(f"There is no task {task!r}. {suggest(task, TASKS)}")
        self.task, self._folder, self._file = task, folder, folder / "ledger.json"
        self._lock = FileLock(lock_file)
        self._read()

    def _read(self) -> None:
        self._ledger = Ledger.load(self._file)
        self.history = self._ledger.tasks.setdefault(self.task, History())

    @contextmanager
    def locked(self) -> Iterator[History]:
        """Keep other processes from changing the ledger, and yield its present state.

        Blocks may be nested. The lock ends with its process, so a killed one leaves none behind.
        """
        Path(self._lock.lock_file).parent.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(timeout=_QUIET_WAIT_S)
        except Timeout:
            say("Waiting for another process to finish with the registry.")
            self._lock.acquire()
        try:
            self._read()
            yield self.history
        finally:
            self._lock.release()

    @property
    def status(self) -> str:
        """A sentence that names the champion."""
        champion = self.history.champion
        return (
            f"{self.task}@champion is {champion}." if champion else f"{self.task} has no champion."
        )

    @property
    def other_tasks(self) -> list[str]:
        """The tasks that have versions, if this one has none."""
        tasks = self._ledger.tasks
        return [] if self.history.versions else [task for task in tasks if tasks[task].versions]

    def register(self, runs: Sequence[Run]) -> list[Version]:
        """Give each run a version. One that is known keeps its number, and gets its files back."""
        versions, changed = [], []
        with self.locked() as history:
            for run in runs:
                versions.append(version := self._version_of(run))
                if new := version not in history.versions:
                    history.versions.append(version)
                if lacking := not self.present(version):
                    with atomic(self._place(version)) as draft:
                        shutil.copytree(run.folder, draft, copy_function=shutil.copyfile)
                        shutil.copyfile(run.results_file, draft / _RESULTS)
                # A version with files but no pointer is from an earlier try that was cut short.
                if new or lacking or not self._pointer(version).is_file():
                    changed.append(version)
            if changed:
                self._add_to_dvc(changed)
                self._ledger.save(self._file)
        return versions

    def _add_to_dvc(self, versions: Sequence[Version]) -> None:
        """DVC refuses a pointer that git ignores, and nobody else could pull by it anyway."""
        if not git_ignores(self._pointer(versions[0])):
            dvc(self._folder, "add", *(f"{self.task}/v{version.number}" for version in versions))

    def card(self, version: Version) -> Path:
        """Return the file of the version's model card, which is kept in git."""
        return self._place(version).with_suffix(".md")

    def decide(self, decision: Decision) -> None:
        """Append a decision to the ledger."""
        with self.locked() as history:
            history.decisions.append(decision)
            self._ledger.save(self._file)

    def present(self, version: Version) -> Run | None:
        """Return the version's files, if they are all here."""
        run = Run(self._place(version), self._place(version) / _RESULTS)
        return run if run.is_complete and run.results.bundle == version.bundle else None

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
        """Return the version's files as `fetch` does, or raise an error if they are lost."""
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
        if not (run.is_complete and results.bundle):
            raise IctalError(f"{run.results_file} is not about {run.bundle}. Run `dvc repro`.")
        if reason := run.experiment.why_not_eligible:
            raise IctalError(
                f"{results.experiment} {reason}, so its metrics cannot be compared with others. "
                "Change that in params.yaml and run `dvc repro`."
            )
        metric = TASKS[self.task].primary_metric
        return known.get(version_id(results)) or Version(
            number=max((version.number for version in known.values()), default=0) + 1,
            experiment=results.experiment,
            id=version_id(results),
            bundle=results.bundle,
            settings_digest=results.settings_digest,
            metric=metric,
            value=results.cv.metrics[metric],
            data=results.cv_caption,
        )


def version_id(results: RunResults) -> str:
    """Digest a run's bundle and cross-validation. Ledgers hold it, so it must never change."""
    patients = {name: counts.dump() for name, counts in results.cv.patients.items()}
    return digest(results.experiment, results.bundle, results.cv.data.digest, patients)
