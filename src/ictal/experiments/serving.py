"""A bundle as an MLflow model. It takes signal and never a file's path, since it may be served."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.messages import IctalError
from ictal.detector.bundle import load_bundle
from ictal.detector.classifier import Classifier
from ictal.detector.detector import Detector
from ictal.experiments.runs import Run
from ictal.models.plugins import FOLDER

_USAGE = (
    "Give {'signal': microvolts with one row a channel, 'sfreq': Hz, 'ch_names': [...]}; or the "
    "array, or a table with one column a channel, and the rest in `params`."
)


def save_model(run: Run, folder: Path) -> None:
    import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    columns = {"onset": "double", "duration": "double"}
    if run.experiment.classes:
        columns |= {"class": "string", "type": "string", "class_confidence": "double"}
    else:
        columns |= {"score": "float", "event": "boolean"}
    params = [ParamSpec("sfreq", "double", 0.0), ParamSpec("ch_names", "string", [], (-1,))]
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(run.bundle),
        code_paths=[str(run.plugins)] if run.plugins.is_dir() else None,
        signature=ModelSignature(
            outputs=Schema([ColSpec(kind, name) for name, kind in columns.items()]),
            params=ParamSchema(params),
        ),
        pip_requirements=[],  # Not ictal: MLflow would fetch whatever has that name on an index.
    )


class _Model:
    """A detector gives a row a second. A classifier takes the whole signal as one seizure."""

    def __init__(self, model: Detector | Classifier) -> None:
        self._model = model

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        given = dict(params or {})
        if isinstance(model_input, pd.DataFrame) and "signal" not in model_input:
            given |= {"signal": model_input.to_numpy().T, "ch_names": list(model_input.columns)}
        elif isinstance(model_input, pd.DataFrame) and len(model_input) == 1:
            given |= model_input.iloc[0].to_dict()
        else:
            given |= model_input if isinstance(model_input, dict) else {"signal": model_input}
        try:
            signal = np.asarray(given["signal"], np.float32)
            sfreq, ch_names = float(np.asarray(given["sfreq"]).item()), list(given["ch_names"])
        except (KeyError, TypeError, ValueError):
            raise IctalError(_USAGE) from None
        if not (sfreq and ch_names):
            raise IctalError(_USAGE)
        if isinstance(self._model, Classifier):
            return self._model.classify(signal, sfreq=sfreq, ch_names=ch_names)
        return self._model.detect(signal, sfreq=sfreq, ch_names=ch_names).scores


def _load_pyfunc(path: str) -> _Model:
    """MLflow calls this by name."""
    manifest, predictor = load_bundle(Path(path), Path(path).parents[1] / "code" / FOLDER)
    return _Model((Classifier if manifest.classes else Detector)(manifest, predictor))
