"""Models that are fitted to flattened windows: k nearest neighbours, a linear model and trees."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field
from safetensors.numpy import load_file, save
from scipy.special import softmax

from ictal.core.settings import ADDED
from ictal.models.base import Estimator, Examples, Fitted, InputSpec, TrainingError, flat
from ictal.scoring.metrics import Ranking

if TYPE_CHECKING:
    import xgboost

# k nearest neighbours and a linear model, both on standardised, flattened windows.

# What k-NN and SGD share: standardised rows, and a model that is nothing but arrays.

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


# A linear model for each class against the rest, fitted by stochastic gradient descent.

_LOSSES = {
    "hinge": lambda margin: np.maximum(1 - margin, 0),
    "log_loss": lambda margin: np.logaddexp(0, -margin),
    "modified_huber": lambda m: np.where(m < -1, -4 * m, np.maximum(1 - m, 0) ** 2),
}


class Sgd(ArrayEstimator):
    """scikit-learn's SGD classifier on standardised features. Scores are a softmax of margins."""

    loss: Literal["hinge", "log_loss", "modified_huber"] = "log_loss"
    """What is minimised."""
    penalty: Literal["l2", "l1", "elasticnet"] = "l2"
    """What holds the weights down."""
    alpha: float = Field(1e-4, gt=0)
    """The strength of the penalty."""
    l1_ratio: float = Field(0.15, ge=0, le=1)
    """The share of L1 in `elasticnet`."""
    lr: float = Field(5e-4, gt=0)
    """The learning rate, which is constant."""
    epochs: int = Field(20, ge=1)
    """The passes through the windows."""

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

        labels, arrays = train[1], scaler_of(train[0]) | {"classes": np.unique(train[1])}
        rows, known = standardised(train[0], arrays), arrays["classes"]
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
            losses = _LOSSES[self.loss](signs * _margins(arrays, rows))
            history["train_loss"].append(float(losses.mean()))
            if holdout:
                scores = latest.predict_proba(holdout[0])[:, 1]
                history["holdout_auroc"].append(Ranking(holdout[1], scores).auroc)
            if not (holdout and patience) or np.argmax(history["holdout_auroc"]) + 1 == epoch:
                best, kept = latest, epoch
            elif epoch - kept >= patience:
                break
        return Fitted(best, kept, dict(history))

    def predictor(self, arrays: Arrays, spec: InputSpec) -> ArrayPredictor:
        return ArrayPredictor(arrays, spec.classes, partial(_proba, arrays))


def _margins(arrays: Arrays, rows: np.ndarray) -> np.ndarray:
    return rows @ arrays["weights"].T + arrays["bias"]


def _proba(arrays: Arrays, rows: np.ndarray) -> np.ndarray:
    margins = _margins(arrays, rows)
    if margins.shape[1] == 1:
        margins = np.hstack([np.zeros_like(margins), margins])
    return softmax(margins, axis=1)


# k nearest neighbours.


class Neighbours(ArrayEstimator):
    """k-NN on standardised features. Its bundle holds the features of the training patients."""

    k: int = Field(5, ge=1)
    """The number of training windows that vote."""
    weights: Literal["uniform", "distance"] = "uniform"
    """Whether a nearer window counts for more."""
    metric: Literal["euclidean", "manhattan", "chebyshev"] = "euclidean"
    """The distance. The first is many times quicker than the others."""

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
        (windows, labels), scaler = train, scaler_of(train[0])
        kept = {"rows": standardised(windows, scaler), "labels": labels}
        return Fitted(self.predictor(scaler | kept | {"classes": np.unique(labels)}, spec), 1, {})

    def predictor(self, arrays: Arrays, spec: InputSpec) -> ArrayPredictor:
        from sklearn.neighbors import KNeighborsClassifier

        k = min(self.k, len(arrays["rows"]))
        model = KNeighborsClassifier(k, weights=self.weights, metric=self.metric, algorithm="brute")
        model.fit(arrays["rows"], arrays["labels"])
        return ArrayPredictor(arrays, spec.classes, model.predict_proba)


# Gradient-boosted trees on flattened windows.

_TREES_FILE = "trees.ubj"


class _Trees:
    def __init__(self, booster: "xgboost.Booster") -> None:
        self._booster = booster

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        found = self._booster.inplace_predict(flat(windows))
        return found if found.ndim == 2 else np.stack([1 - found, found], axis=1)

    def save(self, folder: Path) -> None:
        (folder / _TREES_FILE).write_bytes(self._booster.save_raw("ubj"))


class BoostedTrees(Estimator):
    """XGBoost. A masked channel's features count as missing values."""

    trees: int = Field(200, ge=1)
    """The number of boosting rounds."""
    max_depth: int = Field(4, ge=1, le=30)
    """The depth of each tree."""
    learning_rate: float = Field(0.05, gt=0, le=1)
    """How much of each tree is added."""
    subsample: float = Field(0.8, gt=0, le=1)
    """The share of windows that each tree sees."""
    colsample_bytree: float = Field(0.5, gt=0, le=1)
    """The share of features that each tree sees."""
    min_child_weight: float = Field(5, ge=0)
    """The least weight in a leaf."""
    gamma: Annotated[float, ADDED] = Field(0, ge=0)
    """The least gain that is worth a split."""
    reg_alpha: Annotated[float, ADDED] = Field(0, ge=0)
    """The L1 penalty on the leaves."""
    reg_lambda: Annotated[float, ADDED] = Field(1, ge=0)
    """The L2 penalty on the leaves."""
    max_bin: Annotated[int, ADDED] = Field(256, ge=2)
    """The most levels that a feature is cut into. Fewer are quicker."""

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
        log: dict[str, Any] = {}
        booster = xgboost.train(
            options | {"eval_metric": [loss, "auc"] if stops else [loss]},
            data["train"],
            rounds or self.trees,
            evals=[(matrix, name) for name, matrix in data.items()],
            evals_result=log,
            early_stopping_rounds=patience if stops else None,
            verbose_eval=False,
        )
        kept = booster.best_iteration + 1 if stops else booster.num_boosted_rounds()
        history = {f"{name}_loss": log[name][loss] for name in data}
        history |= {"holdout_auroc": log["holdout"]["auc"]} if stops else {}
        return Fitted(_Trees(booster[:kept]), kept, history)

    def load(self, folder: Path, spec: InputSpec) -> _Trees:
        import xgboost

        return _Trees(
            xgboost.Booster(
                {"nthread": 1}, model_file=bytearray((folder / _TREES_FILE).read_bytes())
            )
        )
