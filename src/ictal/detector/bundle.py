"""The bundle's format: `detector.json` beside weights. Nothing in it is code or names any."""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Literal, Self, cast

from pydantic import AfterValidator

from ictal.core.digest import digest, file_sha256
from ictal.core.files import atomic, read_document, write_json
from ictal.core.messages import IctalError
from ictal.core.settings import ADDED, Name, Stored
from ictal.corpora.vocabulary import SEIZURE_TYPES
from ictal.dataset.classes import Grouping
from ictal.dataset.records import Record, plain_id
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import MODELS, InputSpec, Model, Predictor
from ictal.scoring.postprocess import STEPS, PostProcess, Step
from ictal.scoring.tasks import TASKS

FORMAT = 1
MANIFEST = "detector.json"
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


class TrainingData(Stored):
    """What a bundle was trained on, so that an evaluation can warn where that comes up again."""

    format: int = FORMAT
    recordings: list[str]
    """The `Record.digest` of each, which is of its files' content."""
    patients: list[str]
    """A digest of each patient's id within its corpus, so that the bundle holds no id."""
    targets: list[str]
    """The seizure types that it was to detect, if not all."""
    classes: dict[str, list[str]] | None
    """For a classifier, the seizure types in each class."""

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
    def load(cls, bundle: Path) -> Self | None:
        """Read a bundle's, or return None for the earliest bundles, which have none."""
        file = bundle / _TRAINING_DATA
        return cls.parse(read_document(file, FORMAT), file) if file.is_file() else None


def patient_digest(record: Record) -> str:
    """Digest a patient's id, in whatever spelling and corpus it stands."""
    return digest(plain_id(record.patient.partition("/")[2]))[:10]


def save_bundle(folder: Path, manifest: Manifest, weights: Path, data: TrainingData) -> None:
    """Write a bundle, given the folder that a predictor saved itself to."""
    with atomic(folder) as draft:
        shutil.copytree(weights, draft)
        write_json(draft / _TRAINING_DATA, data.dump())
        files = {file.name: file_sha256(file) for file in sorted(draft.iterdir())}
        write_json(draft / MANIFEST, {"format": FORMAT, **manifest.stored(), "files": files})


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
