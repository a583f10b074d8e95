"""The bundle's format: `detector.json` beside weights. Nothing in it is code or names any."""

import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self, cast

from pydantic import AfterValidator

from ictal.core.digest import PACKAGE, digest, file_sha256
from ictal.core.files import atomic, read_document, write_json
from ictal.core.messages import IctalError
from ictal.core.settings import ADDED, Name, Stored
from ictal.corpora.patients import is_bare_number
from ictal.corpora.vocabulary import SEIZURE_TYPES
from ictal.dataset.classes import Grouping
from ictal.dataset.records import Record, corpus_names, plain_id, totals
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import MODELS, InputSpec, Model, Predictor
from ictal.scoring.postprocess import STEPS, PostProcess, Step
from ictal.scoring.tasks import TASKS

FORMAT = 1
MANIFEST = "detector.json"
CARD = "README.md"
PRETRAINED = "pretrained"
PRETRAINED_BUNDLE = PACKAGE / PRETRAINED
_TRAINING_DATA = "training_data.json"

Steps = Annotated[
    tuple[Annotated[Step, STEPS], ...], AfterValidator(lambda steps: PostProcess(steps).steps)
]


class Manifest(Preprocessing):
    """Everything in a bundle but its weights."""

    task: Literal[*TASKS]  # type: ignore[valid-type]
    model: Annotated[Model, MODELS]
    postprocess: Steps | None
    classes: Annotated[dict[Name, Literal[*SEIZURE_TYPES]] | None, ADDED] = None  # type: ignore[valid-type]
    """For a classifier, each class's SzCORE code. The outputs are in the order of their names."""
    trained_on: str
    """The names of the training corpora. A simulated one is marked as simulated."""

    @property
    def spec(self) -> InputSpec:
        return InputSpec.of(self, TASKS[self.task].n_outputs(list(self.classes or ())))


Method = Literal["calibrated", "fine-tuned", "adapted"]


class LineageStep(Stored):
    """How a bundle was made from another, its parent."""

    method: Method
    parent: str
    """The parent's digest."""
    data: str
    """The corpora's names. A folder with one person's recordings is not named, as they may be."""
    recordings: list[str]
    """The `Record.digest` of each."""
    duration_s: float
    seizures: int

    @classmethod
    def of(cls, method: Method, parent: str, records: Sequence[Record]) -> Self:
        sums, alone = totals(records), "one patient" + " (simulated)" * records[0].simulated
        return cls(
            method=method,
            parent=parent,
            data=corpus_names(records) if sums["patients"] > 1 else alone,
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

    @classmethod
    def load(cls, bundle: Path, manifest: Manifest) -> Self:
        """Read a bundle's. The earliest bundles have only what their manifest says in words."""
        if (file := bundle / _TRAINING_DATA).is_file():
            return cls.parse(read_document(file, FORMAT), file)
        named = re.search(r"\(([^()]*) against the rest\)$", manifest.trained_on)
        classes = {name: (code,) for name, code in (manifest.classes or {}).items()}
        found = cls.of((), named[1].split(", ") if named else (), classes)
        return found.replace(unlisted=sorted(_corpora_in(manifest.trained_on)))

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
        files, people, named = set(self.recordings), set(self.patients), _corpora_in(trained_on)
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


def _corpora_in(trained_on: str) -> set[str]:
    return {part.partition(" (")[0] for part in re.split(r" \+ |; \S+ (?:on|to) ", trained_on)}


def _own_id(record: Record) -> str:
    return plain_id(record.patient.partition("/")[2])


def patient_digest(record: Record) -> str:
    """Digest a patient's id, in whatever spelling and corpus it stands."""
    return digest(_own_id(record))[:10]


def save_bundle(folder: Path, manifest: Manifest, weights: Path, data: TrainingData) -> None:
    """Write a bundle, given the folder that a predictor saved itself to, or a bundle's copy."""
    with atomic(folder) as draft:
        shutil.copytree(weights, draft, ignore=shutil.ignore_patterns(MANIFEST, CARD))
        write_json(draft / _TRAINING_DATA, data.dump())
        files = {file.name: file_sha256(file) for file in sorted(draft.iterdir())}
        write_json(draft / MANIFEST, {"format": FORMAT, **manifest.stored(), "files": files})


def copy_bundle(bundle: Path, folder: Path) -> None:
    """Copy a bundle with its card. Stray files stay behind."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (*cast(Iterable[str], _checked_manifest(bundle)["files"]), MANIFEST, CARD):
        if (file := bundle / Path(name).name).is_file():
            shutil.copyfile(file, folder / file.name)


def bundle_digest(folder: Path) -> str:
    """Check a bundle's files, and digest it. Stray files beside them do not count."""
    return digest(_checked_manifest(folder))


def load_bundle(folder: Path, plugins: Path | None = None) -> tuple[Manifest, Predictor]:
    """Check a bundle and load it. `plugins` is a trusted folder that may hold its plugins' code."""
    saved = _checked_manifest(folder)
    _, files = saved.pop("format"), saved.pop("files")
    manifest = Manifest.parse(saved, folder / MANIFEST, plugins)
    if manifest.model.LEARNS and not set(cast(Iterable[str], files)) - {_TRAINING_DATA}:
        raise _no_files(folder)
    return manifest, manifest.model.load(folder, manifest.spec)


def _no_files(folder: Path) -> IctalError:
    return IctalError(f"{folder / MANIFEST} lists no files. Restore the bundle.")


def _checked_manifest(folder: Path) -> dict[str, object]:
    if not (folder / MANIFEST).is_file():
        raise IctalError(f"{folder} is not a bundle: it has no {MANIFEST}.")
    saved = read_document(folder / MANIFEST, FORMAT)
    if not isinstance(files := saved.get("files"), dict):
        raise _no_files(folder)
    for name, sha256 in files.items():
        file = folder / Path(name).name
        if not file.is_file() or file_sha256(file) != sha256:
            raise IctalError(f"{file} is missing or damaged. Restore it, as with `dvc checkout`.")
    return saved
