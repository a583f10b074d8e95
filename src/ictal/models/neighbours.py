"""k nearest neighbours."""

from typing import Literal

import numpy as np
from pydantic import Field

from ictal.models.base import Examples, Fitted, InputSpec
from ictal.models.standardised import (
    ArrayEstimator,
    ArrayPredictor,
    Arrays,
    scaler_of,
    standardised,
)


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
