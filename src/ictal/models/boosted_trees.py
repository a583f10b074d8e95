"""Gradient-boosted trees on flattened windows."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from ictal.models.base import Estimator, Examples, Fitted, InputSpec

if TYPE_CHECKING:
    import xgboost

_FILE = "trees.ubj"


def _flat(windows: np.ndarray) -> np.ndarray:
    return windows.reshape(len(windows), -1)


class _Trees:
    def __init__(self, booster: "xgboost.Booster") -> None:
        self._booster = booster

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        found = self._booster.inplace_predict(_flat(windows))
        return np.stack([1 - found, found], axis=1)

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
        data = {name: xgboost.DMatrix(_flat(x), y, nthread=1) for name, (x, y) in sets.items()}
        options = self.model_dump(exclude={"name", "trees"})
        options |= {"objective": "binary:logistic", "seed": seed, "nthread": 1}
        stops = bool(holdout and patience)
        log: dict[str, Any] = {}
        booster = xgboost.train(
            options | {"eval_metric": ["logloss", "auc"] if stops else ["logloss"]},
            data["train"],
            rounds or self.trees,
            evals=[(matrix, name) for name, matrix in data.items()],
            evals_result=log,
            early_stopping_rounds=patience if stops else None,
            verbose_eval=False,
        )
        kept = booster.best_iteration + 1 if stops else booster.num_boosted_rounds()
        history = {f"{name}_loss": log[name]["logloss"] for name in data}
        history |= {"holdout_auroc": log["holdout"]["auc"]} if stops else {}
        return Fitted(_Trees(booster[:kept]), kept, history)

    def load(self, folder: Path, spec: InputSpec) -> _Trees:
        import xgboost

        return _Trees(
            xgboost.Booster({"nthread": 1}, model_file=bytearray((folder / _FILE).read_bytes()))
        )
