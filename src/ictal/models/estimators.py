"""Models that are fitted to flattened windows: a linear model, k nearest neighbours and trees.

The first two standardise their input and are saved as plain arrays. Trees are saved in XGBoost's
own format. None is pickled.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, cast

import numpy as np
from pydantic import Field
from safetensors.numpy import load_file, save
from scipy.special import softmax

from ictal.core.progress import report_epoch
from ictal.core.settings import ADDED
from ictal.models.base import Estimator, Examples, Fitted, InputSpec, TrainingError, flat
from ictal.scoring.metrics import Ranking

if TYPE_CHECKING:
    import xgboost

_Arrays = dict[str, np.ndarray]
_ARRAYS_FILE = "arrays.safetensors"
_TREES_FILE = "trees.ubj"
_SCALER_ROWS = 4096
_FURTHER_TREES = 50
_FURTHER = {"max_depth": 3, "learning_rate": 0.05, "colsample_bytree": 0.5, "nthread": 1, "seed": 0}

_SGD_LOSSES = {
    "hinge": lambda margin: np.maximum(1 - margin, 0),
    "log_loss": lambda margin: np.logaddexp(0, -margin),
    "modified_huber": lambda m: np.where(m < -1, -4 * m, np.maximum(1 - m, 0) ** 2),
}


def _fit_scaler(windows: np.ndarray) -> _Arrays:
    """Return each feature's `mean` and `scale` (1 / standard deviation), ignoring masked values."""
    rows = flat(windows[:: 1 + len(windows) // _SCALER_ROWS])
    count = np.maximum(np.sum(~np.isnan(rows), axis=0), 1)
    mean = (np.nansum(rows, axis=0, dtype=float) / count).astype(np.float32)
    deviation = np.sqrt(np.nansum((rows - mean) ** 2, axis=0, dtype=float) / count)
    # A feature that never varied says nothing, so whatever it does later becomes 0.
    scale = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 1e-6)
    return {"mean": mean, "scale": scale.astype(np.float32)}


def _standardised(windows: np.ndarray, scaler: _Arrays) -> np.ndarray:
    """Return a standardised row for each window. A masked channel becomes 0, the training mean."""
    rows = flat(windows) - scaler["mean"]
    rows *= scaler["scale"]
    rows[np.isnan(rows)] = 0
    return rows


@dataclass(frozen=True)
class _ArrayPredictor:
    """A trained model whose whole state is a set of named arrays."""

    arrays: _Arrays
    """The scaler's arrays, the `classes` that occurred in training, and the model's own arrays."""
    classes: int
    predict_known: Callable[[np.ndarray], np.ndarray]
    """Maps standardised rows to the probabilities of the classes that occurred in training."""

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        out = np.zeros((len(windows), self.classes), np.float32)
        out[:, self.arrays["classes"]] = self.predict_known(_standardised(windows, self.arrays))
        return out

    def save(self, folder: Path) -> None:
        arrays = {name: np.ascontiguousarray(array) for name, array in self.arrays.items()}
        (folder / _ARRAYS_FILE).write_bytes(save(arrays))


class _ArrayEstimator(Estimator):
    """The base class of an estimator that standardises its input and is saved as arrays."""

    @abstractmethod
    def predictor(self, arrays: _Arrays, spec: InputSpec) -> _ArrayPredictor:
        """Make the predictor from freshly fitted or loaded arrays."""

    def load(self, folder: Path, spec: InputSpec) -> _ArrayPredictor:
        return self.predictor(load_file(folder / _ARRAYS_FILE), spec)


class Sgd(_ArrayEstimator):
    """A linear model on standardised features, fitted by scikit-learn's `SGDClassifier`.

    Each class is fitted against the rest, and the scores are a softmax of the margins.
    """

    loss: Literal["hinge", "log_loss", "modified_huber"] = "log_loss"
    """The loss function."""
    penalty: Literal["l2", "l1", "elasticnet"] = "l2"
    """The regularisation of the weights."""
    alpha: float = Field(1e-4, gt=0)
    """The strength of the penalty."""
    l1_ratio: float = Field(0.15, ge=0, le=1)
    """The fraction of the `elasticnet` penalty that is L1."""
    lr: float = Field(5e-4, gt=0)
    """The learning rate, which is constant."""
    epochs: int = Field(20, ge=1)
    """The number of passes through the training windows."""

    def fit(
        self,
        train: Examples,
        holdout: Examples | None,
        spec: InputSpec,
        *,
        seed: int,
        patience: int | None,
        rounds: int | None,
    ) -> Fitted:
        from sklearn.linear_model import SGDClassifier

        labels, arrays = train[1], _fit_scaler(train[0]) | {"classes": np.unique(train[1])}
        rows, known = _standardised(train[0], arrays), arrays["classes"]
        signs = np.where(labels[:, None] == (known if len(known) > 2 else known[1:]), 1, -1)
        model = SGDClassifier(
            **self.model_dump(include={"loss", "penalty", "alpha", "l1_ratio"}),
            learning_rate="constant",
            eta0=self.lr,
            random_state=np.random.RandomState(seed),
        )
        history: dict[str, list[float]] = defaultdict(list)
        for epoch in range(1, (rounds or self.epochs) + 1):
            try:
                model.partial_fit(rows, labels, known)
            except ValueError as error:
                raise TrainingError(f"SGD failed. Lower model.lr. {error}") from None
            arrays = arrays | {"weights": model.coef_.copy(), "bias": model.intercept_.copy()}
            latest = self.predictor(arrays, spec)
            losses = _SGD_LOSSES[self.loss](signs * _margins(arrays, rows))
            history["train_loss"].append(float(losses.mean()))
            if holdout:
                scores = latest.predict_proba(holdout[0])[:, 1]
                history["holdout_auroc"].append(Ranking(holdout[1], scores).auroc)
            report_epoch(epoch, rounds or self.epochs, history)
            if not (holdout and patience) or np.argmax(history["holdout_auroc"]) + 1 == epoch:
                best, kept = latest, epoch
            elif epoch - kept >= patience:
                break
        return Fitted(best, kept, dict(history))

    def predictor(self, arrays: _Arrays, spec: InputSpec) -> _ArrayPredictor:
        return _ArrayPredictor(arrays, spec.classes, partial(_linear_proba, arrays))


def _margins(arrays: _Arrays, rows: np.ndarray) -> np.ndarray:
    return rows @ arrays["weights"].T + arrays["bias"]


def _linear_proba(arrays: _Arrays, rows: np.ndarray) -> np.ndarray:
    margins = _margins(arrays, rows)
    if margins.shape[1] == 1:
        margins = np.hstack([np.zeros_like(margins), margins])
    return softmax(margins, axis=1)


class Neighbours(_ArrayEstimator):
    """k nearest neighbours on standardised features.

    Its bundle holds the features of the training patients.
    """

    k: int = Field(5, ge=1)
    """The number of training windows that vote."""
    weights: Literal["uniform", "distance"] = "uniform"
    """Whether all neighbours count equally, or nearer ones count for more."""
    metric: Literal["euclidean", "manhattan", "chebyshev"] = "euclidean"
    """The distance between windows. `euclidean` is many times faster than the others."""

    HOLDS_PATIENT_DATA = True

    def fit(
        self,
        train: Examples,
        holdout: Examples | None,
        spec: InputSpec,
        *,
        seed: int,
        patience: int | None,
        rounds: int | None,
    ) -> Fitted:
        (windows, labels), scaler = train, _fit_scaler(train[0])
        kept = {"rows": _standardised(windows, scaler), "labels": labels}
        return Fitted(self.predictor(scaler | kept | {"classes": np.unique(labels)}, spec), 1, {})

    def predictor(self, arrays: _Arrays, spec: InputSpec) -> _ArrayPredictor:
        from sklearn.neighbors import KNeighborsClassifier

        k = min(self.k, len(arrays["rows"]))
        model = KNeighborsClassifier(k, weights=self.weights, metric=self.metric, algorithm="brute")
        model.fit(arrays["rows"], arrays["labels"])
        return _ArrayPredictor(arrays, spec.classes, model.predict_proba)


class _TreesPredictor:
    def __init__(self, booster: "xgboost.Booster") -> None:
        self._booster = booster

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        found = self._booster.inplace_predict(flat(windows))
        return found if found.ndim == 2 else np.stack([1 - found, found], axis=1)

    def boosted(
        self, windows: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> "_TreesPredictor":
        """Return a copy with further trees, which have learnt these seizure probabilities."""
        import xgboost

        data = xgboost.DMatrix(flat(windows), targets, weight=weights / weights.mean(), nthread=1)
        return _TreesPredictor(
            xgboost.train(_FURTHER, data, _FURTHER_TREES, xgb_model=self._booster)
        )

    def save(self, folder: Path) -> None:
        (folder / _TREES_FILE).write_bytes(self._booster.save_raw("ubj"))


class BoostedTrees(Estimator):
    """Gradient-boosted trees from XGBoost. A masked channel's features count as missing values."""

    trees: int = Field(200, ge=1)
    """The number of boosting rounds."""
    max_depth: int = Field(4, ge=1, le=30)
    """The maximum depth of each tree."""
    learning_rate: float = Field(0.05, gt=0, le=1)
    """The factor by which each tree's output is shrunk."""
    subsample: float = Field(0.8, gt=0, le=1)
    """The fraction of windows that each tree sees."""
    colsample_bytree: float = Field(0.5, gt=0, le=1)
    """The fraction of features that each tree sees."""
    min_child_weight: float = Field(5, ge=0)
    """The minimum sum of instance weights (Hessians) in a leaf."""
    gamma: Annotated[float, ADDED] = Field(0, ge=0)
    """The minimum reduction in loss for which a leaf is split."""
    reg_alpha: Annotated[float, ADDED] = Field(0, ge=0)
    """The L1 penalty on the leaves."""
    reg_lambda: Annotated[float, ADDED] = Field(1, ge=0)
    """The L2 penalty on the leaves."""
    max_bin: Annotated[int, ADDED] = Field(256, ge=2)
    """The maximum number of histogram bins for each feature. Fewer are faster."""

    def fit(
        self,
        train: Examples,
        holdout: Examples | None,
        spec: InputSpec,
        *,
        seed: int,
        patience: int | None,
        rounds: int | None,
    ) -> Fitted:
        import xgboost

        sets = {"train": train} | ({"holdout": holdout} if holdout else {})
        data = {name: xgboost.DMatrix(flat(x), y, nthread=1) for name, (x, y) in sets.items()}
        options = self.model_dump(exclude={"name", "trees"})
        options |= {"objective": "binary:logistic", "seed": seed, "nthread": 1}
        loss = "logloss" if spec.classes == 2 else "mlogloss"
        if spec.classes > 2:
            options |= {"objective": "multi:softprob", "num_class": spec.classes}
        stops = bool(holdout and patience)
        log: xgboost.callback.TrainingCallback.EvalsLog = {}

        def history_of(logged: object) -> dict[str, list[float]]:
            curves = cast("dict[str, dict[str, list[float]]]", logged)  # Only `cv` logs pairs.
            found = {f"{name}_loss": curves[name][loss] for name in data}
            return found | ({"holdout_auroc": curves["holdout"]["auc"]} if stops else {})

        class Reporting(xgboost.callback.TrainingCallback):
            def after_iteration(self, model: object, epoch: int, evals_log: object) -> bool:
                report_epoch(epoch + 1, trees, history_of(evals_log))
                return False

        booster = xgboost.train(
            options | {"eval_metric": [loss, "auc"] if stops else [loss]},
            data["train"],
            trees := rounds or self.trees,
            evals=[(matrix, name) for name, matrix in data.items()],
            evals_result=log,
            early_stopping_rounds=patience if stops else None,
            verbose_eval=False,
            callbacks=[Reporting()],
        )
        kept = booster.best_iteration + 1 if stops else booster.num_boosted_rounds()
        return Fitted(_TreesPredictor(booster[:kept]), kept, history_of(log))

    def load(self, folder: Path, spec: InputSpec) -> _TreesPredictor:
        import xgboost

        return _TreesPredictor(
            xgboost.Booster(
                {"nthread": 1}, model_file=bytearray((folder / _TREES_FILE).read_bytes())
            )
        )
