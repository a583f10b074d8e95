"""The ledger: a task's versions, and each decision about its champion. It is kept in git."""

from pathlib import Path
from typing import Literal, Self

from ictal.core.errors import IctalError, suggest
from ictal.core.files import read_document, write_json
from ictal.core.settings import Settings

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
