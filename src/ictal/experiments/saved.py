"""A bundle on disk, with the experiment and the training data that it stands for."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self

from ictal.detector.bundle import Manifest, bundle_digest, load_bundle, load_training_data
from ictal.detector.lineage import TrainingData
from ictal.experiments.settings import Experiment
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import Predictor


class SavedBundle(NamedTuple):
    """A bundle on disk, in a form that a worker can load once and keep."""

    folder: Path
    plugins: Path | None
    digest: str
    """It tells a worker when another bundle has come to lie in the same folder."""

    @classmethod
    def at(cls, folder: Path, plugins: Path | None) -> Self:
        return cls(folder, plugins, bundle_digest(folder))

    @property
    def manifest(self) -> Manifest:
        return _loaded(self)[0]

    @property
    def predictor(self) -> Predictor:
        return _loaded(self)[1]

    def trainable(self) -> Predictor:
        """Load the model in the form that can go on learning. A network needs torch for that."""
        return load_bundle(self.folder, self.plugins, "cpu")[1]

    @property
    def data(self) -> TrainingData:
        return load_training_data(self.folder, self.manifest)

    @property
    def experiment(self) -> Experiment:
        """An experiment with what the bundle knows of its own: all that scoring depends on."""
        manifest, data = self.manifest, self.data
        block = {key: getattr(manifest, key) for key in (*Preprocessing.model_fields, "model")}
        block |= {"task": manifest.task, "postprocess": manifest.postprocess}
        block |= {"targets": data.targets, "classes": data.classes}
        return Experiment.parse(block, self.folder, self.plugins)


@lru_cache(maxsize=1)
def _loaded(bundle: SavedBundle) -> tuple[Manifest, Predictor]:
    return load_bundle(bundle.folder, bundle.plugins)
