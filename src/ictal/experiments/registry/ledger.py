"""The ledger of versions and decisions, kept in git, and each version's files, kept under DVC.

Each version and each decision is a file of its own, which is named by its content and never
changes. So git merges any two branches of them. What format 1 recorded stays in `ledger.json`, and
comes before them all.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Self, TypeVar

from filelock import FileLock, Timeout

from ictal.core.digest import digest, folder_digest
from ictal.core.files import atomic, read_document, write_json, write_text
from ictal.core.messages import IctalError, say, suggest
from ictal.core.settings import Stored
from ictal.core.tools import ToolError, dvc, git_ignores
from ictal.experiments.registry.history import REDO, Decision, History, Version, in_order, latest_of
from ictal.experiments.runs import Run
from ictal.scoring.results import RunResults
from ictal.scoring.tasks import TASKS

FORMAT = 2
_RESULTS = "results.json"
_QUIET_WAIT_S = 5
_ATTRIBUTES = (
    "# Where two branches add to one model card, git keeps both additions.\n*.md merge=union\n"
)

S = TypeVar("S", bound=Stored)


class Ledger(Stored):
    """`registry/ledger.json`: the format's number, and whatever format 1 recorded."""

    format: int = FORMAT
    tasks: dict[str, History] = {}  # noqa: RUF012

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_document(path, FORMAT), path) if path.exists() else cls()

    def migrate(self, path: Path) -> None:
        """Raise the number, so that an older ictal does not name an outdated champion.

        Every branch writes the same bytes here, so this merges too.
        """
        if self.format < FORMAT or not path.exists():
            write_json(path, self.dump() | {"format": FORMAT})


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
        first = self._ledger.tasks.get(self.task, History())
        later = sorted(self._records("version", Version), key=lambda one: one.number)
        versions = [*first.versions, *later]
        self._decisions = {one.digest: one for one in self._records("decision", Decision)}
        decisions = [*first.decisions, *in_order(self._decisions.values(), versions)]
        self.history = History(versions=versions, decisions=decisions)

    def _files(self, task: str, kind: str) -> list[Path]:
        return sorted((self._folder / task / "ledger").glob(f"{kind}-*.json"))

    def _records(self, kind: str, model: type[S]) -> Iterator[S]:
        for file in self._files(self.task, kind):
            yield model.parse(read_document(file, FORMAT).get(kind), file)

    def _append(self, kind: str, record: Stored) -> None:
        self._ledger.migrate(self._file)
        if not (attributes := self._folder / ".gitattributes").exists():
            write_text(attributes, _ATTRIBUTES)
        file = self._folder / self.task / "ledger" / f"{kind}-{digest(record.dump())}.json"
        write_json(file, {"format": FORMAT, kind: record.dump()})
        self._read()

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
        if not (champion := self.history.champion):
            return f"{self.task} has no champion."
        return f"{self.task}@champion is {self.history.describe(champion)}."

    @property
    def other_tasks(self) -> list[str]:
        """The tasks that have versions, if this one has none."""
        first = [task for task, own in self._ledger.tasks.items() if own.versions]
        used = [task for task in TASKS if task in first or self._files(task, "version")]
        return [] if self.history.versions else used

    def register(self, runs: Sequence[Run], *, by_hand: bool = False) -> list[Version]:
        """Give each run a version. One that is known keeps its number, and gets its files back.

        Only `by_hand` can one be registered whose metrics cannot be compared with others.
        """
        versions, changed, new = [], [], []
        with self.locked() as history:
            for run in runs:
                versions.append(version := self._version_of(run, by_hand))
                if version not in history.versions:
                    history.versions.append(version)
                    new.append(version)
                if lacking := not self.present(version):
                    with atomic(self._place(version)) as draft:
                        shutil.copytree(run.folder, draft, copy_function=shutil.copyfile)
                        shutil.copyfile(run.results_file, draft / _RESULTS)
                # A version with files but no pointer is from an earlier try that was cut short.
                if version in new or lacking or not self._pointer(version).is_file():
                    changed.append(version)
            if changed:
                self._add_to_dvc(changed)
            for version in new:
                self._append("version", version)
        return versions

    def _add_to_dvc(self, versions: Sequence[Version]) -> None:
        """DVC refuses a pointer that git ignores, and nobody else could pull by it anyway."""
        if not git_ignores(self._pointer(versions[0])):
            dvc(self._folder, "add", *(f"{self.task}/{version.full_name}" for version in versions))

    def card(self, version: Version) -> Path:
        """Return the file of the version's model card, which is kept in git."""
        return self._place(version).with_suffix(".md")

    def decide(self, decision: Decision) -> None:
        """Append a decision to the ledger, after all that it has."""
        with self.locked() as history:
            champion = history.champion if decision.names_champion else None
            own = {"replaces": champion and champion.id, "after": latest_of(self._decisions)}
            if decision.by == "person":
                own["time"] = datetime.now(UTC).isoformat(timespec="microseconds")
            self._append("decision", decision.replace(**own))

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
        return self._folder / self.task / version.full_name

    def _pointer(self, version: Version) -> Path:
        return self._place(version).with_suffix(".dvc")

    def _version_of(self, run: Run, by_hand: bool) -> Version:
        known, results = (
            {version.id: version for version in reversed(self.history.versions)},
            run.results,
        )
        if not (run.is_complete and results.bundle):
            raise IctalError(f"{run.results_file} is not about {run.bundle}. Run `dvc repro`.")
        if not by_hand and (reason := run.why_not_eligible):
            raise IctalError(
                f"{results.experiment} {reason}, so its metrics cannot be compared with others. "
                "Change that in params.yaml and run `dvc repro`."
            )
        metric = TASKS[self.task].primary_metric
        return known.get(version_id(results)) or Version(
            number=max((version.number for version in self.history.versions), default=0) + 1,
            experiment=results.experiment,
            id=version_id(results),
            bundle=results.bundle,
            settings_digest=results.settings_digest,
            metric=metric,
            value=results.cv.metrics[metric],
            data=results.cv_caption,
            files=digest(folder_digest(run.folder), results.dump())[:8],
        )


def version_id(results: RunResults) -> str:
    """Digest a run's bundle and cross-validation. Ledgers hold it, so it must never change."""
    patients = {name: counts.dump() for name, counts in results.cv.patients.items()}
    return digest(results.experiment, results.bundle, results.cv.data.digest, patients)
