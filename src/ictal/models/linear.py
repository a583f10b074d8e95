"""A linear model for each class against the rest, fitted by stochastic gradient descent."""

from collections import defaultdict
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import softmax

from ictal.models.base import Examples, Fitted, InputSpec, TrainingError
from ictal.models.standardised import (
    ArrayEstimator,
    ArrayPredictor,
    Arrays,
    scaler_of,
    standardised,
)
from ictal.scoring.ranking import Ranking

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
