"""The bundle's format: `detector.json` beside weights. Nothing in it is code or names any."""

import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, cast

from pydantic import AfterValidator

from ictal.core.digest import PACKAGE, digest, file_sha256
from ictal.core.files import atomic, read_document, write_json
from ictal.core.messages import IctalError, explaining_imports
from ictal.core.parallel import pick_device
from ictal.core.settings import ADDED, Name
from ictal.corpora.vocabulary import SEIZURE_TYPES
from ictal.detector.lineage import TrainingData, corpora_in
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import MODELS, Estimator, InputSpec, Model, Predictor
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


def load_training_data(folder: Path, manifest: Manifest) -> TrainingData:
    """Read a bundle's. The earliest bundles have only what their manifest says in words."""
    if (file := folder / _TRAINING_DATA).is_file():
        return TrainingData.parse(read_document(file, FORMAT), file)
    named = re.search(r"\(([^()]*) against the rest\)$", manifest.trained_on)
    classes = {name: (code,) for name, code in (manifest.classes or {}).items()}
    found = TrainingData.of((), named[1].split(", ") if named else (), classes)
    return found.replace(unlisted=sorted(corpora_in(manifest.trained_on)))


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


def load_bundle(
    folder: Path, plugins: Path | None = None, device: str | None = None
) -> tuple[Manifest, Predictor]:
    """Check a bundle and load it. `plugins` is a trusted folder that may hold its plugins' code.

    Given a `device`, a network is run there by torch.
    """
    saved = _checked_manifest(folder)
    _, files = saved.pop("format"), saved.pop("files")
    with explaining_imports(f"The bundle {folder}"):
        manifest = Manifest.parse(saved, folder / MANIFEST, plugins)
        if manifest.model.LEARNS and not set(cast(Iterable[str], files)) - {_TRAINING_DATA}:
            raise _no_files(folder)
        if device and not isinstance(manifest.model, Estimator):
            device = pick_device(device, "device")
            return manifest, manifest.model.on_device(folder, manifest.spec, device)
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
