"""A bundle as an MLflow model. It takes signal and never a file's path, since it may be served.

Stored MLflow models import this module by name, so it must stay where it is.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.messages import IctalError
from ictal.core.plugins import FOLDER
from ictal.detector.bundle import Manifest, load_bundle
from ictal.experiments.runs import Run
from ictal.experiments.tasks import task_class
from ictal.models.base import Predictor

_USAGE = (
    "Give {'signal': microvolts with one row a channel, 'sfreq': Hz, 'ch_names': [...]}; or the "
    "array, or a table with one column a channel, and the rest in `params`."
)


def save_model(run: Run, folder: Path) -> None:
    """Write a run's bundle as an MLflow pyfunc model."""
    import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    columns = [
        ("onset", "double"),
        ("duration", "double"),
        *run.experiment.task_spec.serving_columns,
    ]
    params = [ParamSpec("sfreq", "double", 0.0), ParamSpec("ch_names", "string", [], (-1,))]
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(run.bundle),
        code_paths=[str(run.plugins)] if run.plugins.is_dir() else None,
        signature=ModelSignature(
            outputs=Schema([ColSpec(kind, name) for name, kind in columns]),
            params=ParamSchema(params),
        ),
        pip_requirements=[],  # Not ictal: MLflow would fetch whatever has that name on an index.
    )


class _Model:
    """What MLflow calls. It takes the signal in any of the forms in which MLflow passes it."""

    def __init__(self, manifest: Manifest, predictor: Predictor) -> None:
        self._serve = partial(task_class(manifest.task).serve, manifest, predictor)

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
        return self._serve(signal, sfreq, ch_names)


def _load_pyfunc(path: str) -> _Model:
    """MLflow calls this by name."""
    return _Model(*load_bundle(Path(path), Path(path).parents[1] / "code" / FOLDER))
