"""Gradient-boosted trees on flattened windows."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from ictal.core.settings import ADDED
from ictal.models.base import Estimator, Examples, Fitted, InputSpec, flat

if TYPE_CHECKING:
    import xgboost

_FILE = "trees.ubj"


class _Trees:
    def __init__(self, booster: "xgboost.Booster") -> None:
        self._booster = booster

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        found = self._booster.inplace_predict(flat(windows))
        return found if found.ndim == 2 else np.stack([1 - found, found], axis=1)

    def save(self, folder: Path) -> None:
        (folder / _FILE).write_bytes(self._booster.save_raw("ubj"))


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
            xgboost.Booster({"nthread": 1}, model_file=bytearray((folder / _FILE).read_bytes()))
        )
