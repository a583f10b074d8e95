"""Fitting models on patients. Every fit is cached by a digest of what goes into it."""

import json
from collections.abc import Collection, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.core.compute import Compute
from ictal.core.digest import code_digest, digest, file_sha256, seed_from
from ictal.core.files import write_json
from ictal.dataset.lots import Lots
from ictal.dataset.record import Record
from ictal.dataset.splits import Fold
from ictal.experiments import feeds
from ictal.models.base import Estimator, Fitted, TrainingError
from ictal.training.recipe import Job, Recipe
from ictal.training.windows import Labelled

_CODE = ("signals", "corpora", "dataset", "features", "scoring", "models", "training", "detector")
_MISTAKES = "mistakes.parquet"


@dataclass(frozen=True)
class FoldFit:
    """What is kept of one fold's model: its raw scores, and how training went."""

    holdout: np.ndarray
    scored: np.ndarray
    rounds: int
    history: dict[str, list[float]]
    windows: dict[str, Any]
    """How many were `whole` and how many `drawn`, and what was `too_short` to train on."""
    mistakes: pd.DataFrame | None
    """Those of its first stage, if it had one."""
    embedding: dict[str, Any] | None = None


@dataclass(frozen=True)
class FinalFit:
    weights: Path
    log: dict[str, Any]
    """How training went."""
    first_weights: Path
    mistakes: pd.DataFrame | None
    """If there was no first stage, this is None and there are no `first_weights`."""


@dataclass(frozen=True)
class Bench:
    """Where experiments run. It is given no test patients, so nothing here can see them."""

    records: Sequence[Record]
    data: Path
    cache: Cache
    compute: Compute

    def of(self, names: Collection[str]) -> list[Record]:
        """The recordings of some patients or, for a leaky fold, with some seizures or windows."""
        if lots := Lots.named(names):
            return [replace(record, lots=lots) for record in self.records]
        wanted, found = set(names), []
        for record in self.records:
            if record.patient in wanted:
                found.append(record)
            elif events := [event for event in record.events if record.id_of(event) in wanted]:
                found.append(replace(record, events=events))
        return found

    def feed(self, recipe: Recipe) -> feeds.Feed:
        return feeds.feed_for(recipe, self.data, self.cache)

    def key(self, recipe: Recipe, *groups: Collection[str]) -> str:
        """Digest a recipe, groups of patients with their data, and the code that fits them."""
        data = [
            [
                (r.patient, r.digest, [e[:3] for e in r.events], r.lots and (r.id, r.lots))
                for r in self.of(group)
            ]
            for group in groups
        ]
        settings = recipe.model_dump(mode="json", include=set(Recipe.model_fields))
        code = [code_digest(*_CODE), *(file_sha256(Path(f)) for f in (__file__, feeds.__file__))]
        return digest(settings, data, code, recipe.model.borrowed())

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
        for feed in {feed.digest: feed for feed in map(self.feed, recipes)}.values():
            feed.fill(self.records, self.compute)
        workers = self._workers(recipes)
        for recipe in {id(recipe): recipe for recipe in recipes if recipe.model.FROZEN}.values():
            self.feed(recipe).encode(self.records, workers)
        errors = workers.map(self._fit_fold, list(todo.values()), label)
        failed = dict(zip(todo, errors, strict=True))
        return [failed.get(key) or _read_fold(self.cache.path("folds", key)) for key in keys]

    def fit_final(self, recipe: Recipe, rounds: int) -> FinalFit:
        """Fit on every patient."""

        def fit(folder: Path) -> None:
            windows = self.feed(recipe).windows(self.records)
            fitted = self._fit(recipe, windows, None, rounds, "final")
            (folder / "weights").mkdir()
            fitted.predictor.save(folder / "weights")
            if first := fitted.first_stage:
                (folder / "first").mkdir()
                first.predictor.save(folder / "first")
            _write_log(folder, replace(fitted, rounds=rounds), windows)

        everyone = [record.patient for record in self.records]
        folder = self.cache.get("models", digest(self.key(recipe, everyone), rounds), fit)
        log = json.loads((folder / "fit.json").read_bytes())
        return FinalFit(folder / "weights", log, folder / "first", _read_mistakes(folder))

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
        train: Labelled,
        holdout: Labelled | None,
        rounds: int | None,
        *salt: Any,
    ) -> Fitted:
        seed = seed_from(recipe.seed, *salt)
        return recipe.training.fit(Job(recipe, train, holdout, rounds, seed, self.compute.device))

    def _fit_fold(self, task: tuple[str, Recipe, Fold]) -> TrainingError | None:
        key, recipe, fold = task
        feed, held, scored = self.feed(recipe), self.of(fold.holdout), self.of(fold.scored)

        def fit(folder: Path) -> None:
            train, holdout = feed.windows(self.of(fold.fit)), None
            # Without patience, the holdout's windows only draw a curve.
            with nullcontext() if recipe.training.patience else suppress(TrainingError):
                holdout = feed.windows(held) if held else None
            first = final = self._fit(recipe, train, holdout, None, fold.scored)
            if recipe.training.refit:
                both = feed.windows(self.of(fold.fit + fold.holdout))
                final = self._fit(recipe, both, None, first.rounds, fold.scored)
            np.save(folder / "holdout.npy", feed.score(first.predictor, held))
            np.save(folder / "scored.npy", feed.score(final.predictor, scored))
            _write_log(folder, first, train)

        try:
            self.cache.get("folds", key, fit)
        except TrainingError as error:
            return error
        return None


def _write_log(folder: Path, fitted: Fitted, train: Labelled) -> None:
    windows = {"whole": len(train), "drawn": fitted.drawn, "too_short": train.too_short}
    if first := fitted.first_stage:
        first.mistakes.to_parquet(folder / _MISTAKES, index=False)
        missed = int(first.mistakes["label"].sum())
        windows |= {"false": len(first.mistakes) - missed, "missed": missed}
    log = {"rounds": fitted.rounds, "history": fitted.history, "windows": windows}
    write_json(
        folder / "fit.json", log | ({"embedding": fitted.embedding} if fitted.embedding else {})
    )


def _read_mistakes(folder: Path) -> pd.DataFrame | None:
    return pd.read_parquet(folder / _MISTAKES) if (folder / _MISTAKES).is_file() else None


def _read_fold(folder: Path) -> FoldFit:
    scores = np.load(folder / "holdout.npy"), np.load(folder / "scored.npy")
    log = json.loads((folder / "fit.json").read_bytes())
    return FoldFit(*scores, **log, mistakes=_read_mistakes(folder))
