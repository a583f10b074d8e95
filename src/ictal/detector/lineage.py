"""What a bundle has seen, and which bundles it came from: its `training_data.json`."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

from ictal.core.digest import digest
from ictal.core.messages import counted
from ictal.core.settings import Stored
from ictal.corpora.patients import is_bare_number
from ictal.dataset.classes import Grouping
from ictal.dataset.records import Record, corpus_names, is_loose, plain_id, totals

FORMAT = 1

Method = Literal["calibrated", "fine-tuned", "adapted"]


class LineageStep(Stored):
    """How a bundle was made from another, its parent."""

    method: Method
    parent: str
    """The parent's digest."""
    data: str
    """The corpora's names. A folder that may be one person's is left out, as it may name them."""
    recordings: list[str]
    """The `Record.digest` of each."""
    duration_s: float
    seizures: int

    @classmethod
    def of(cls, method: Method, parent: str, records: Sequence[Record]) -> Self:
        sums, known = totals(records), {one.patient for one in records if not is_loose(one)}
        people = Counter(patient.partition("/")[0] for patient in known)
        named = [record for record in records if people[record.corpus] > 1]
        data = [corpus_names(named)] if named else []
        if rest := [record for record in records if people[record.corpus] <= 1]:
            who = "one patient" if sums["patients"] == 1 else counted(len(rest), "recording")
            data.append(who + " (simulated)" * rest[0].simulated)
        return cls(
            method=method,
            parent=parent,
            data=" + ".join(data),
            recordings=sorted({record.digest for record in records}),
            duration_s=sums["duration_s"],
            seizures=sums["seizures"],
        )

    def after(self, trained_on: str) -> str:
        """Add the step to the parent's `trained_on`."""
        return (
            f"{trained_on}; {self.method} {'to' if self.method == 'adapted' else 'on'} {self.data}"
        )


class Overlap(NamedTuple):
    """The signs that a bundle has seen some recordings or their patients."""

    recordings: list[Record]
    """Those whose very files its weights were fitted on."""
    patients: list[str]
    """Those whose ids occur in its training data, and are unlikely to do so by chance."""
    namesakes: list[str]
    """Those whose ids occur there too, but are such as any corpus may have."""
    corpora: list[str]
    """Those that have the name of a training corpus whose recordings it does not list."""
    calibrated: list[Record]
    """The recordings that its threshold was calibrated on."""


class TrainingData(Stored):
    """What a bundle was trained on, so that an evaluation can warn where that comes up again.

    That includes whatever its ancestors were trained on.
    """

    format: int = FORMAT
    recordings: list[str]
    """The `Record.digest` of each, which is of its files' content."""
    patients: list[str]
    """A digest of each patient's id within its corpus, so that the bundle holds no id."""
    targets: list[str]
    """The seizure types that it was to detect, if not all."""
    classes: dict[str, list[str]] | None
    """For a classifier, the seizure types in each class."""
    unlisted: list[str] = []  # noqa: RUF012
    """The corpora that only their names are known of, as for the earliest bundles."""
    lineage: list[LineageStep] = []  # noqa: RUF012
    """The steps from its first ancestor to itself."""

    @classmethod
    def of(
        cls, records: Sequence[Record], targets: Sequence[str], classes: Grouping | None
    ) -> Self:
        return cls(
            format=FORMAT,
            recordings=sorted({record.digest for record in records}),
            patients=sorted({patient_digest(record) for record in records}),
            targets=list(targets),
            classes={name: list(types) for name, types in classes.items()} if classes else None,
        )

    @property
    def for_one_patient(self) -> bool:
        """Whether it was adapted to a patient, and has not been fine-tuned on others since."""
        fits = [step.method for step in self.lineage if step.method != "calibrated"]
        return fits[-1:] == ["adapted"]

    def then(self, step: LineageStep, fitted_on: "TrainingData | None" = None) -> Self:
        """Return the data of a bundle that is made from this one. Calibration fits no weights."""
        new = fitted_on or self
        return self.replace(
            recordings=sorted({*self.recordings, *new.recordings}),
            patients=sorted({*self.patients, *new.patients}),
            targets=new.targets,
            classes=new.classes,
            lineage=[*self.lineage, step],
        )

    def overlap(self, records: Sequence[Record], trained_on: str) -> Overlap:
        """Look for some recordings among those that it has seen."""
        files, people, named = set(self.recordings), set(self.patients), corpora_in(trained_on)
        likely = {
            record.patient: not record.simulated
            and (record.corpus in named or not is_bare_number(_own_id(record)))
            for record in records
            if patient_digest(record) in people
        }
        steps = (step for step in self.lineage if step.method == "calibrated")
        calibrated = {recording for step in steps for recording in step.recordings}
        return Overlap(
            [record for record in records if record.digest in files],
            sorted(patient for patient in likely if likely[patient]),
            sorted(patient for patient in likely if not likely[patient]),
            sorted({record.corpus for record in records}.intersection(self.unlisted)),
            [record for record in records if record.digest in calibrated],
        )


def corpora_in(trained_on: str) -> set[str]:
    """Return the corpora that a manifest names in words."""
    return {part.partition(" (")[0] for part in re.split(r" \+ |; \S+ (?:on|to) ", trained_on)}


def _own_id(record: Record) -> str:
    return plain_id(record.patient.partition("/")[2])


def patient_digest(record: Record) -> str:
    """Digest a patient's id, in whatever spelling and corpus it stands."""
    return digest(_own_id(record))[:10]
