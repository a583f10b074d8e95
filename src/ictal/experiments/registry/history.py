"""One task's versions and decisions, and the order that decisions have after a merge.

Each decision names the ones that were the latest when it was made, as a git commit names its
parents. `in_order` puts those of merged branches into one line, with the winning branch last.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Literal

from pydantic import Field

from ictal.core.digest import digest
from ictal.core.messages import IctalError, say, some, suggest
from ictal.core.settings import Stored

REDO = "`dvc repro`"


class Version(Stored):
    """A registered run."""

    number: int
    """The next free one where it was registered. Another branch may have given out the same."""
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
    files: str | None = None
    """A digest of its files. Versions of format 1 have none."""

    @property
    def full_name(self) -> str:
        """A name that no other version can have on any branch. Its files are called so."""
        return f"v{self.number}-{self.files}" if self.files else f"v{self.number}"

    def __str__(self) -> str:
        return f"v{self.number} ({self.experiment})"


class Decision(Stored):
    """One promotion, refusal or rollback, or a recommendation that awaits a person's approval."""

    action: Literal["promote", "refuse", "rollback", "recommend"]
    version: int
    """Its version's number. For a rollback, that is the version that is champion again."""
    by: Literal["pipeline", "person"]
    reason: str
    id: str | None = None
    """Its version's id. Decisions of format 1 have no keys from this one on."""
    replaces: str | None = None
    """The id of the champion that it removed."""
    after: list[str] = []  # noqa: RUF012
    """The digests of the decisions that were the latest when it was made."""
    time: str | None = None
    """When a person made it, in UTC. The pipeline's have none, so that they can be reproduced."""

    @property
    def names_champion(self) -> bool:
        return self.action in ("promote", "rollback")

    @property
    def digest(self) -> str:
        return digest(self.dump())


def in_order(decisions: Iterable[Decision], versions: Sequence[Version]) -> list[Decision]:
    """Sort decisions so that each follows those that it knew of.

    Of branches that did not know of each other, the winner comes last. That is the one with the
    latest decision by a person or, if none has any, the one whose champion has the best metric.
    """
    known = {decision.digest: decision for decision in decisions}
    values = {version.id: version.value or 0 for version in versions}

    def parents(name: str) -> list[str]:
        return [parent for parent in known[name].after if parent in known]

    @cache
    def lineage(name: str) -> tuple[str, ...]:
        """The decision and all before it, in order."""
        line = [name]
        while len(earlier := parents(line[-1])) == 1:
            line += earlier
        return (*joined(earlier), *reversed(line))

    def joined(heads: Sequence[str]) -> list[str]:
        shared = set(known).intersection(*map(lineage, heads))

        def rank(head: str) -> tuple[str, float, str]:
            own = [known[n] for n in lineage(head) if n not in shared and known[n].names_champion]
            latest = max((decision.time or "" for decision in own), default="")
            return latest, values.get(own[-1].id or "", 0) if own else -1, head

        return list(dict.fromkeys(n for head in sorted(heads, key=rank) for n in lineage(head)))

    return [known[name] for name in joined(latest_of(known))]


def latest_of(decisions: Mapping[str, Decision]) -> list[str]:
    """Return the digests of the decisions that no other follows: one for each merged branch."""
    return sorted(decisions.keys() - {name for one in decisions.values() for name in one.after})


class History(Stored):
    """One task's part of the ledger."""

    versions: list[Version] = []  # noqa: RUF012
    decisions: list[Decision] = []  # noqa: RUF012

    @property
    def distinct(self) -> list[Version]:
        """The versions, without those that repeat one that another branch registered too."""
        first = {version.id: version for version in reversed(self.versions)}
        return [version for version in self.versions if first[version.id] is version]

    def version_of(self, decision: Decision) -> Version:
        """Return the version that a decision is about."""
        for version in self.versions:
            is_first_format = decision.id is None and version.files is None
            if version.id == decision.id or (
                is_first_format and version.number == decision.version
            ):
                return version
        raise IctalError(
            f"The ledger has a decision about a v{decision.version} that it does not list. Restore "
            "the folder registry from git."
        )

    def decisions_on(self, version: Version) -> list[Decision]:
        return [one for one in self.decisions if self.version_of(one).id == version.id]

    @property
    def champions(self) -> list[Version]:
        """The champions in order, without those that were rolled back."""
        found: list[Version] = []
        for decision in (one for one in self.decisions if one.names_champion):
            version = self.version_of(decision)
            if decision.action == "rollback" and version in found[:-1]:
                del found[len(found) - 1 - found[-2::-1].index(version) :]
            elif version not in found[-1:]:
                found.append(version)
        return found

    @property
    def champion(self) -> Version | None:
        return next(reversed(self.champions), None)

    @property
    def changes(self) -> int:
        """How many decisions have named a champion."""
        return sum(decision.names_champion for decision in self.decisions)

    @property
    def summary(self) -> str | None:
        """Who the champion is, and why."""
        if not (champion := self.champion):
            return None
        last = [decision for decision in self.decisions if decision.names_champion][-1]
        how = "Restored" if last.action == "rollback" else "Promoted"
        by = "a person" if last.by == "person" else "the pipeline"
        return f"{self.describe(champion)}. {how} by {by}: {last.reason}"

    def name_of(self, version: Version) -> str:
        """Return the version's short name, such as `v3`, or its full name if that is taken."""
        is_taken = any(v.number == version.number and v.id != version.id for v in self.versions)
        return version.full_name if is_taken else f"v{version.number}"

    def describe(self, version: Version) -> str:
        return f"{self.name_of(version)} ({version.experiment})"

    def find(self, name: str) -> Version:
        """Look up `champion`, `v3` or `3`, a full name, or an experiment for its latest version."""
        if name == "champion":
            if self.champion is None:
                why = "No version has met the rules" if self.versions else "Nothing is registered"
                if any(decision.action == "recommend" for decision in self.decisions):
                    why = "No version has been approved"
                advice = "See `ictal registry list`" if self.versions else f"Run {REDO}"
                raise IctalError(f"There is no champion. {why} yet. {advice}.")
            return self.champion
        found = [v for v in self.versions if {name, f"v{name}"} & {f"v{v.number}", v.full_name}]
        if not found and (own := [v for v in self.versions if v.experiment == name]):
            found = [version for version in own if version.number == own[-1].number]
        if not found:
            known = [*map(self.name_of, self.versions), *(v.experiment for v in self.versions)]
            advice = suggest(name, {*known, "champion"})
            raise IctalError(f"There is no version {name!r}. {advice}")
        if len({version.id for version in found}) > 1:
            choices = some(map(self.describe, found), separator=" or ")
            if found[0].files:
                raise IctalError(f"Merged branches each have a version {name!r}. Name {choices}.")
            say(f"warning: {name} is taken as the first of {choices}, which had the name first.")
        return next(version for version in self.versions if version.id == found[0].id)

    def latest_decision(self, version: Version) -> Decision | None:
        return next(reversed(self.decisions_on(version)), None)

    @property
    def demoted(self) -> dict[str, Version]:
        """The champions that a person has removed and not restored, by `settings_digest`."""
        found: dict[str, Version] = {}
        by_id, champion = {version.id: version for version in self.versions}, None
        for decision in (one for one in self.decisions if one.names_champion):
            removed = by_id.get(decision.replaces or "") if decision.id else champion
            if removed and decision.by == "person":
                found[removed.settings_digest] = removed
            champion = self.version_of(decision)
            found.pop(champion.settings_digest, None)
        return found

    def overruled(self, version: Version) -> bool:
        """Whether a person has chosen a champion since this version was first judged."""
        own = self.decisions_on(version)
        since = self.decisions.index(own[0]) if own else len(self.decisions)
        return any(decision.by == "person" for decision in self.decisions[since:])
