"""What k-NN and SGD share: standardised rows, and a model that is nothing but arrays."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save

from ictal.models.base import Estimator, InputSpec, flat

Arrays = dict[str, np.ndarray]
_FILE = "arrays.safetensors"
_SCALER_ROWS = 4096


def scaler_of(windows: np.ndarray) -> Arrays:
    """Each feature's mean and deviation, over the windows in which its channel is not masked."""
    rows = flat(windows[:: 1 + len(windows) // _SCALER_ROWS])
    count = np.maximum(np.sum(~np.isnan(rows), axis=0), 1)
    mean = (np.nansum(rows, axis=0, dtype=float) / count).astype(np.float32)
    deviation = np.sqrt(np.nansum((rows - mean) ** 2, axis=0, dtype=float) / count)
    # A feature that never varied says nothing, so whatever it does later becomes 0.
    scale = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 1e-6)
    return {"mean": mean, "scale": scale.astype(np.float32)}


def standardised(windows: np.ndarray, scaler: Arrays) -> np.ndarray:
    """Return a row for each window. A masked channel becomes the training mean."""
    rows = flat(windows) - scaler["mean"]
    rows *= scaler["scale"]
    rows[np.isnan(rows)] = 0
    return rows


@dataclass(frozen=True)
class ArrayPredictor:
    arrays: Arrays
    """The scaler's, the `classes` that were trained on, and the model's own."""
    classes: int
    predict_known: Callable[[np.ndarray], np.ndarray]
    """Maps rows to the probabilities of the classes that were trained on."""

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        out = np.zeros((len(windows), self.classes), np.float32)
        out[:, self.arrays["classes"]] = self.predict_known(standardised(windows, self.arrays))
        return out

    def save(self, folder: Path) -> None:
        arrays = {name: np.ascontiguousarray(array) for name, array in self.arrays.items()}
        (folder / _FILE).write_bytes(save(arrays))


class ArrayEstimator(Estimator):
    @abstractmethod
    def predictor(self, arrays: Arrays, spec: InputSpec) -> ArrayPredictor: ...

    def load(self, folder: Path, spec: InputSpec) -> ArrayPredictor:
        return self.predictor(load_file(folder / _FILE), spec)
