"""The bundle's format: `detector.json` beside weights. Nothing in it is code or names any."""

import shutil
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator

from ictal.core.digest import digest, file_sha256
from ictal.core.files import atomic, read_document, write_json
from ictal.core.messages import IctalError
from ictal.core.settings import ADDED, Name
from ictal.corpora.vocabulary import SEIZURE_TYPES
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import MODELS, InputSpec, Model, Predictor
from ictal.scoring.postprocess import STEPS, PostProcess, Step
from ictal.scoring.tasks import TASKS

FORMAT = 1
MANIFEST = "detector.json"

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


def save_bundle(folder: Path, manifest: Manifest, weights: Path) -> None:
    """Write a bundle, given the folder that a predictor saved itself to."""
    with atomic(folder) as draft:
        shutil.copytree(weights, draft)
        files = {file.name: file_sha256(file) for file in sorted(draft.iterdir())}
        write_json(draft / MANIFEST, {"format": FORMAT, **manifest.stored(), "files": files})


def bundle_digest(folder: Path) -> str:
    """Check a bundle's files, and digest it. Stray files beside them do not count."""
    return digest(_checked_manifest(folder))


def load_bundle(folder: Path, plugins: Path | None = None) -> tuple[Manifest, Predictor]:
    """Check a bundle and load it. `plugins` is a trusted folder that may hold its model's code."""
    saved = _checked_manifest(folder)
    _, files = saved.pop("format"), saved.pop("files")
    manifest = Manifest.parse(saved, folder / MANIFEST, plugins)
    if manifest.model.LEARNS and not files:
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
