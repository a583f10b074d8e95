"""Fitting models on patients. Every fit is cached by a digest of what goes into it."""

import io
import json
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest, file_sha256, seed_from
from ictal.core.files import write_json
from ictal.core.messages import IctalError
from ictal.core.parallel import Compute
from ictal.dataset.records import Lots, Record
from ictal.dataset.splits import Fold
from ictal.models.base import Estimator, Fitted, TrainingError
from ictal.training import datasets
from ictal.training.settings import TrainingSettings
from ictal.training.strategies.base import Job
from ictal.training.windows import LabelledWindows

_CODE = ("signals", "corpora", "dataset", "features", "scoring", "models", "training", "detector")
_MISTAKES = "mistakes.parquet"
_CHECKPOINTS = "checkpoints"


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
class FoldTrainer:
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

    def feed(self, recipe: TrainingSettings) -> datasets.Feed:
        return datasets.feed_for(recipe, self.data, self.cache)

    def key(self, recipe: TrainingSettings, *groups: Collection[str]) -> str:
        """Digest a recipe, groups of patients with their data, and the code that fits them."""
        data = [
            [
                (r.patient, r.digest, [e[:3] for e in r.events], r.lots and (r.id, r.lots))
                for r in self.of(group)
            ]
            for group in groups
        ]
        settings = recipe.model_dump(mode="json", include=set(TrainingSettings.model_fields))
        code = [code_digest(*_CODE), *(file_sha256(Path(f)) for f in (__file__, datasets.__file__))]
        return digest(settings, data, code, recipe.model.borrowed())

    def fit_folds(
        self, tasks: Sequence[tuple[TrainingSettings, Fold]], label: str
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
        networks = _has_network(recipes)
        errors = workers.map(self._fit_fold, list(todo.values()), label, networks=networks)
        failed = dict(zip(todo, errors, strict=True))
        return [failed.get(key) or _read_fold(self.cache.path("folds", key)) for key in keys]

    def fit_final(self, recipe: TrainingSettings, rounds: int) -> FinalFit:
        """Fit on every patient."""
        key = digest(self.key(recipe, [record.patient for record in self.records]), rounds)
        if not self.cache.has("models", key):
            fit, networks = partial(self._fit_final, recipe, rounds), _has_network([recipe])
            self.compute.map(fit, [key], "Training the final model", networks=networks)
        folder = self.cache.path("models", key)
        log = json.loads((folder / "fit.json").read_bytes())
        return FinalFit(folder / "weights", log, folder / "first", _read_mistakes(folder))

    def _workers(self, recipes: Sequence[TrainingSettings]) -> Compute:
        if self.compute.jobs or self.compute.scheduler or not _has_network(recipes):
            return self.compute
        from ictal.training.loop import pick_device

        if pick_device(self.compute.device) == "cpu":
            return self.compute
        return self.compute.model_copy(update={"jobs": 1})  # Workers would share one GPU.

    def _resumably(self, kind: str, key: str, fill: Callable[[Path, Iterator[Path]], None]) -> None:
        """Fill a cache entry, with checkpoints that last until it is there."""
        files = (self.cache.path(_CHECKPOINTS, key) / f"phase-{n}.pt" for n in count(1))
        self.cache.get(kind, key, lambda folder: fill(folder, files))
        self.cache.discard(_CHECKPOINTS, key)

    def _job(
        self, recipe: TrainingSettings, train: LabelledWindows, salt: Any, **options: Any
    ) -> Job:
        seed, options = seed_from(recipe.seed, salt), {"holdout": None, "rounds": None} | options
        return Job(recipe, train, seed=seed, device=self.compute.device, **options)

    def _fit_final(self, recipe: TrainingSettings, rounds: int, key: str) -> None:
        def fit(folder: Path, checkpoints: Iterator[Path]) -> None:
            windows = self.feed(recipe).windows(self.records)
            job = self._job(recipe, windows, "final", rounds=rounds, checkpoints=checkpoints)
            fitted = recipe.training.fit(job)
            (folder / "weights").mkdir()
            fitted.predictor.save(folder / "weights")
            if first := fitted.first_stage:
                (folder / "first").mkdir()
                first.predictor.save(folder / "first")
            _write_log(folder, replace(fitted, rounds=rounds), windows)

        self._resumably("models", key, fit)

    def _fit_fold(self, task: tuple[str, TrainingSettings, Fold]) -> TrainingError | None:
        key, recipe, fold = task
        feed, held, scored = self.feed(recipe), self.of(fold.holdout), self.of(fold.scored)

        def fit(folder: Path, checkpoints: Iterator[Path]) -> None:
            train, holdout = feed.windows(self.of(fold.fit)), None
            # Without patience, the holdout's windows only draw a curve.
            with nullcontext() if recipe.training.patience else suppress(TrainingError):
                holdout = feed.windows(held) if held else None
            job = self._job(recipe, train, fold.scored, holdout=holdout, checkpoints=checkpoints)
            first = final = recipe.training.fit(job)
            if recipe.training.refit:
                both = feed.windows(self.of(fold.fit + fold.holdout))
                final = recipe.training.fit(
                    replace(job, train=both, holdout=None, rounds=first.rounds)
                )
            _write_scores(folder / "holdout.npy", feed.score(first.predictor, held))
            _write_scores(folder / "scored.npy", feed.score(final.predictor, scored))
            _write_log(folder, first, train)

        try:
            self._resumably("folds", key, fit)
        except TrainingError as error:
            return error
        except (IctalError, OSError):  # The data or the machine is at fault, not the settings.
            raise
        except Exception as error:  # Such as a model that is too large for the memory.
            return _as_failure(error)
        return None


def _has_network(recipes: Sequence[TrainingSettings]) -> bool:
    return not all(isinstance(recipe.model, Estimator) for recipe in recipes)


def _as_failure(error: Exception) -> TrainingError:
    last, cause = traceback.extract_tb(error.__traceback__)[-1], str(error).partition("\n")[0]
    place = f"{Path(last.filename).name}, line {last.lineno}"
    return TrainingError(f"Training stopped at {place}, with {type(error).__name__}: {cause}")


def _write_scores(file: Path, scores: np.ndarray) -> None:
    np.save(buffer := io.BytesIO(), scores)  # To a file, NumPy would not say that a disk is full.
    file.write_bytes(buffer.getbuffer())


def _write_log(folder: Path, fitted: Fitted, train: LabelledWindows) -> None:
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
