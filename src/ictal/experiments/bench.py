"""Fitting models on patients. Every fit is cached by a digest of what goes into it."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.cache import Cache
from ictal.core.compute import Compute
from ictal.core.digest import code_digest, digest, file_sha256, seed_from
from ictal.core.files import write_json
from ictal.dataset.record import Record
from ictal.dataset.splits import Fold
from ictal.detector.detector import raw_scores
from ictal.features.frontend import FrontEnd
from ictal.features.store import FeatureStore
from ictal.models.base import Estimator, Fitted, Predictor, TrainingError
from ictal.training.recipe import Job, Recipe
from ictal.training.windows import Windows

_CODE = ("signals", "corpora", "dataset", "features", "scoring", "models", "training", "detector")


@dataclass(frozen=True)
class FoldFit:
    """What is kept of one fold's model: its raw scores, and how training went."""

    holdout: np.ndarray
    scored: np.ndarray
    rounds: int
    history: dict[str, list[float]]


@dataclass(frozen=True)
class Bench:
    """Where experiments run. It is given no test patients, so nothing here can see them."""

    records: Sequence[Record]
    data: Path
    cache: Cache
    compute: Compute

    def of(self, patients: Collection[str]) -> list[Record]:
        wanted = set(patients)
        return [record for record in self.records if record.patient in wanted]

    def store(self, front: FrontEnd) -> FeatureStore:
        return FeatureStore(front, self.data, self.cache)

    def key(self, recipe: Recipe, *groups: Collection[str]) -> str:
        """Digest a recipe, groups of patients with their data, and the code that fits them."""
        data = [
            [(r.patient, r.digest, [e[:3] for e in r.events]) for r in self.of(g)] for g in groups
        ]
        settings = recipe.model_dump(mode="json", include=set(Recipe.model_fields))
        return digest(settings, data, code_digest(*_CODE), file_sha256(Path(__file__)))

    def fit_folds(
        self, tasks: Sequence[tuple[Recipe, Fold]], label: str
    ) -> list[FoldFit | TrainingError]:
        """Fit each recipe on its fold, in parallel. One that fails does not stop the others."""
        keys = [self.key(recipe, f.fit, f.holdout, f.scored) for recipe, f in tasks]
        todo = {
            key: (key, *task)
            for key, task in zip(keys, tasks, strict=True)
            if not self.cache.has("folds", key)
        }
        recipes = [recipe for _, recipe, _ in todo.values()]
        for store in {store.digest: store for store in map(self.store, recipes)}.values():
            store.fill(self.records, self.compute)
        errors = self._workers(recipes).map(self._fit_fold, list(todo.values()), label)
        failed = dict(zip(todo, errors, strict=True))
        return [failed.get(key) or _read_fold(self.cache.path("folds", key)) for key in keys]

    def fit_final(self, recipe: Recipe, rounds: int) -> tuple[Path, dict[str, Any]]:
        """Fit on every patient. Returns the folder of the weights, and how training went."""

        def fit(folder: Path) -> None:
            windows = Windows(self.store(recipe), self.records)
            fitted = self._fit(recipe, windows, None, rounds, "final")
            (folder / "weights").mkdir()
            fitted.predictor.save(folder / "weights")
            log = {"rounds": rounds, "too_short_s": windows.too_short, "history": fitted.history}
            write_json(folder / "fit.json", log)

        everyone = [record.patient for record in self.records]
        folder = self.cache.get("models", digest(self.key(recipe, everyone), rounds), fit)
        return folder / "weights", json.loads((folder / "fit.json").read_bytes())

    def _workers(self, recipes: Sequence[Recipe]) -> Compute:
        if all(isinstance(recipe.model, Estimator) for recipe in recipes):
            return self.compute
        from ictal.training.loop import pick_device

        if pick_device(self.compute.device) == "cpu" or self.compute.jobs:
            return self.compute
        return self.compute.model_copy(update={"jobs": 1})  # Workers would share one GPU.

    def _fit(
        self,
        recipe: Recipe,
        train: Windows,
        holdout: Windows | None,
        rounds: int | None,
        *salt: Any,
    ) -> Fitted:
        seed = seed_from(recipe.seed, *salt)
        return recipe.training.fit(Job(recipe, train, holdout, rounds, seed, self.compute.device))

    def _fit_fold(self, task: tuple[str, Recipe, Fold]) -> TrainingError | None:
        key, recipe, fold = task
        store, held, scored = self.store(recipe), self.of(fold.holdout), self.of(fold.scored)

        def fit(folder: Path) -> None:
            train, holdout = Windows(store, self.of(fold.fit)), Windows(store, held)
            first = final = self._fit(recipe, train, holdout, None, fold.scored)
            if recipe.training.refit:
                train = Windows(store, self.of(fold.fit + fold.holdout))
                final = self._fit(recipe, train, None, first.rounds, fold.scored)
            np.save(folder / "holdout.npy", score_stored(first.predictor, store, held))
            np.save(folder / "scored.npy", score_stored(final.predictor, store, scored))
            write_json(folder / "fit.json", {"rounds": first.rounds, "history": first.history})

        try:
            self.cache.get("folds", key, fit)
        except TrainingError as error:
            return error
        return None


def score_stored(
    predictor: Predictor, store: FeatureStore, records: Sequence[Record]
) -> np.ndarray:
    """Return the raw score of every second of some recordings, end to end."""
    scores = np.concatenate(
        [raw_scores(predictor, store.front, store.open(store.path(r)), r.timeline) for r in records]
    )
    if not np.isfinite(scores).all():
        raise TrainingError("The model gives scores that are NaN. Lower its learning rate.")
    return scores


def _read_fold(folder: Path) -> FoldFit:
    scores = np.load(folder / "holdout.npy"), np.load(folder / "scored.npy")
    return FoldFit(*scores, **json.loads((folder / "fit.json").read_bytes()))
