"""Cross-validation. Every fit is cached by a digest of its settings, data and code."""

import io
import json
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest, module_digest, seed_from
from ictal.core.files import rounded, write_json
from ictal.core.messages import IctalError, say
from ictal.core.parallel import Compute, pick_device
from ictal.core.progress import phase, reporting_to
from ictal.core.settings import components_digest, components_in
from ictal.dataset.records import Patients, Record, Selection, of_seizure_corpora
from ictal.dataset.splits import Fold, Split
from ictal.experiments.monitor import Listener, Place, watching
from ictal.experiments.parents import cached_parent
from ictal.experiments.runs import FitSummary, WindowCounts
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.models.base import Estimator, Fitted, TrainingError
from ictal.scoring.results import ChosenThreshold
from ictal.training.datasets import WindowDataset
from ictal.training.job import Job
from ictal.training.settings import TrainingSettings
from ictal.training.windows import LabelledWindows

_FOLDS, _MODELS, _CHECKPOINTS = "folds", "models", "checkpoints"
_PROGRESS = "progress"
_SUMMARY_FILE, _MISTAKES_FILE = "fit.json", "mistakes.parquet"

FoldJob = tuple[Experiment, Fold[Selection]]


class FitCrashed(TrainingError):
    """A fit stopped with an exception, such as a lack of memory, that may not happen again.

    Unlike another `TrainingError`, it says nothing of the settings, so it is never stored.
    """


@dataclass(frozen=True)
class FoldFit:
    """What is kept of one fold's model: its raw scores, and how training went."""

    validation_scores: np.ndarray
    held_out_scores: np.ndarray
    summary: FitSummary
    mistakes: pd.DataFrame | None
    """The training windows that its first stage got wrong, if it had a first stage."""


@dataclass(frozen=True)
class FinalFit:
    """The model that was fitted on all development patients."""

    weights: Path
    summary: FitSummary
    first_weights: Path
    """Those of its first stage. The folder is absent if `mistakes` is None."""
    mistakes: pd.DataFrame | None


class ScoredFold(NamedTuple):
    """A fold's model, its threshold, and its task's predictions for the held-out side."""

    fit: FoldFit
    threshold: ChosenThreshold | None
    predictions: Any


@dataclass(frozen=True)
class FoldTrainer:
    """Trains and caches fold models and final models on the development patients.

    Test patients are never passed in, so nothing that is trained or tuned can see them.
    """

    records: Sequence[Record]
    data: Path
    """The folder that holds the corpora."""
    cache: Cache
    compute: Compute
    name: str = ""
    """That of the experiment which is being trained, for those who watch."""
    listener: Listener = field(default_factory=Listener)

    def dataset(self, experiment: Experiment) -> WindowDataset:
        return task_of(experiment).dataset(self.data, self.cache)

    def folds(self, experiment: Experiment, split: Split) -> Sequence[Fold[Selection]]:
        return task_of(experiment).folds(self.records, split)

    def key(self, experiment: Experiment, *sides: Selection) -> str:
        """Digest all that decides a fit: its settings, the data on each side, and its code."""
        data = [
            [
                (r.patient, r.digest, r.timed_types, r.window_groups and (r.id, names))
                for r in side.select(self.records)
            ]
            for side, names in ((side, side.names) for side in sides)
        ]
        settings = experiment.model_dump(mode="json", include=set(TrainingSettings.model_fields))
        roles = [(r.corpus, r.background) for side in sides for r in side.select(self.records)]
        return digest(settings, data, roles, training_code(experiment))

    def cross_validate(self, jobs: Sequence[FoldJob], *, repeat: bool = False) -> list[ScoredFold]:
        """Fit and score each experiment on its fold, or raise the first fit's error.

        A `repeat` is not the cross-validation that the run reports, so its folds get no runs.
        """
        places = [
            Place(self.name, "repeat" if repeat else "fold", at + 1, experiment.seed * repeat)
            for at, (experiment, _) in enumerate(jobs)
        ]
        scored = []
        for job, fit in zip(jobs, self.fit_folds(jobs, "Training folds", places), strict=True):
            if isinstance(fit, TrainingError):
                raise fit
            scored.append(self.score(*job, fit))
        return scored

    def score(self, experiment: Experiment, fold: Fold[Selection], fit: FoldFit) -> ScoredFold:
        """Choose a fold's threshold on its validation side, and predict its held-out side."""
        task = task_of(experiment)
        threshold = task.fold_threshold(fold.validation.select(self.records), fit.validation_scores)
        held_out = fold.held_out.select(self.records)
        return ScoredFold(fit, threshold, task.predict(held_out, fit.held_out_scores, threshold))

    def fit_folds(
        self, jobs: Sequence[FoldJob], label: str, places: Sequence[Place] = (), later: int = 0
    ) -> list[FoldFit | TrainingError]:
        """Fit each experiment on its fold, in parallel. One that fails does not stop the others.

        `places` says what each job is for, and `later` how many more fits may follow these.
        """
        keys = [self.key(experiment, *fold.sides) for experiment, fold in jobs]
        todo = {k: job for k, job in zip(keys, jobs, strict=True) if not self.cache.has(_FOLDS, k)}
        experiments = list({id(one): one for one, _ in todo.values()}.values())
        for dataset in {one.digest: one for one in map(self.dataset, experiments)}.values():
            dataset.fill([*self.records, *dataset.for_training(self.records)], self.compute)
        workers, networks = self.workers(experiments), _has_network(experiments)
        for frozen in (one for one in experiments if one.model.FROZEN):
            self.dataset(frozen).encode(self.records, workers)
        watched = {key: place for key, place in zip(keys, places, strict=False) if key in todo}
        with self._watching(label, watched, later):
            fit = self._for_workers._try_fold
            errors = workers.map(fit, list(todo.items()), "", networks=networks)
        failed = dict(zip(todo, errors, strict=True))
        return [failed.get(key) or _read_fold(self.cache.path(_FOLDS, key)) for key in keys]

    @property
    def _for_workers(self) -> "FoldTrainer":
        return replace(self, listener=Listener())

    def _watching(
        self, label: str, places: Mapping[str, Place], later: int = 0
    ) -> AbstractContextManager[None]:
        files = {self.cache.path(_PROGRESS, key): place for key, place in places.items()}
        return watching(label, files, self.listener, later) if files else nullcontext()

    def _try_fold(self, item: tuple[str, FoldJob]) -> TrainingError | None:
        key, (experiment, fold) = item
        try:
            self._fit_fold(key, experiment, fold)
        except TrainingError as error:
            return error
        except (IctalError, OSError):  # The data or the disk is at fault, so no other fit can work.
            raise
        except Exception as error:
            return _crash(error)
        return None

    def _fit_fold(self, key: str, experiment: Experiment, fold: Fold[Selection]) -> None:
        dataset, strategy = self.dataset(experiment), experiment.training
        train, validation, held_out = (side.select(self.records) for side in fold.sides)
        with self._resumable(_FOLDS, key) as (folder, checkpoints):
            job = Job(
                experiment,
                train=dataset.windows(dataset.for_training(train)),
                validation=None,
                rounds=None,
                seed=seed_from(experiment.seed, fold.held_out.names),
                device=self.compute.device,
                checkpoints=checkpoints,
                parent=cached_parent(self.cache, experiment),
                loaders=self.compute.loaders,
            )
            # Without patience, validation windows only draw a curve, so there need not be any.
            with nullcontext() if strategy.patience else suppress(TrainingError):
                hard = of_seizure_corpora(validation)
                job = replace(job, validation=dataset.windows(hard) if hard else None)
            with phase("", 0, 0.5 if strategy.refit else 1):
                first = final = job.run()
            if strategy.refit:
                both = dataset.for_training((fold.train | fold.validation).select(self.records))
                with phase("refit_", 0.5, 1):
                    final = replace(
                        job, train=dataset.windows(both), validation=None, rounds=first.rounds
                    ).run()
            _write_scores(folder / "validation.npy", dataset.score(first.predictor, validation))
            _write_scores(folder / "held_out.npy", dataset.score(final.predictor, held_out))
            _write_summary(folder, first, job.train)

    def fit_final(self, experiment: Experiment, rounds: int) -> FinalFit:
        """Fit on every development patient, for this many epochs or trees."""
        key = digest(self.key(experiment, Patients(r.patient for r in self.records)), rounds)
        if not self.cache.has(_MODELS, key):
            if experiment.learns:
                say("Training the final model.")
            fit = partial(self._for_workers._fit_final, experiment, rounds)
            with self._watching("Training", {key: Place(self.name, "final")}):
                self.compute.map(fit, [key], "", networks=_has_network([experiment]))
        folder = self.cache.path(_MODELS, key)
        summary, mistakes = _read_summary(folder)
        return FinalFit(folder / "weights", summary, folder / "first", mistakes)

    def _fit_final(self, experiment: Experiment, rounds: int, key: str) -> None:
        dataset = self.dataset(experiment)
        with self._resumable(_MODELS, key) as (folder, checkpoints):
            job = Job(
                experiment,
                train=dataset.windows(dataset.for_training(self.records)),
                validation=None,
                rounds=rounds,
                seed=seed_from(experiment.seed, "final"),
                device=self.compute.device,
                checkpoints=checkpoints,
                parent=cached_parent(self.cache, experiment),
                loaders=self.compute.loaders,
            )
            fitted = job.run()
            (folder / "weights").mkdir()
            fitted.predictor.save(folder / "weights")
            if first := fitted.first_stage:
                (folder / "first").mkdir()
                first.predictor.save(folder / "first")
            _write_summary(folder, replace(fitted, rounds=rounds), job.train)

    @contextmanager
    def _resumable(self, kind: str, key: str) -> Iterator[tuple[Path, Iterator[Path]]]:
        """Yield a cache entry's folder to fill, and checkpoint files that last until it is full."""
        checkpoints = (self.cache.path(_CHECKPOINTS, key) / f"phase-{n}.pt" for n in count(1))
        with reporting_to(self.cache.path(_PROGRESS, key)), self.cache.writing(kind, key) as folder:
            yield folder, checkpoints
        self.cache.discard(_CHECKPOINTS, key)

    def workers(self, experiments: Sequence[Experiment]) -> Compute:
        """Return where the fits of these experiments run."""
        if self.compute.jobs or self.compute.scheduler or not _has_network(experiments):
            return self.compute
        if pick_device(self.compute.device) == "cpu":
            return self.compute
        return self.compute.model_copy(update={"jobs": 1})  # Workers would share one GPU.


@dataclass(frozen=True)
class Cohort:
    """A dataset's patients: the development set within a trainer, and the test set apart."""

    split: Split
    trainer: FoldTrainer
    test: list[Record]


def training_code(experiment: Experiment) -> str:
    """Digest the code that trains an experiment: its components', and what runs them.

    Post-processing and metrics come after the cached scores, so a change to them retrains nothing.
    """
    chosen = components_in(experiment)
    used = [one.component for path, one in chosen.items() if path[0] != "postprocess"]
    shared = module_digest(__name__), code_digest(WindowDataset.__module__, Job.__module__)
    # A plugin may override the method by either name, and the former one calls the present one.
    return digest(shared, components_digest(*used), experiment.model.borrowed())


def _has_network(experiments: Sequence[Experiment]) -> bool:
    return not all(isinstance(one.model, Estimator) for one in experiments)


def _crash(error: Exception) -> FitCrashed:
    last, cause = traceback.extract_tb(error.__traceback__)[-1], str(error).partition("\n")[0]
    place = f"{Path(last.filename).name}, line {last.lineno}"
    return FitCrashed(f"Training stopped at {place}, with {type(error).__name__}: {cause}")


def _write_scores(file: Path, scores: np.ndarray) -> None:
    np.save(buffer := io.BytesIO(), scores)  # To a file, NumPy would not say that a disk is full.
    file.write_bytes(buffer.getbuffer())


def _write_summary(folder: Path, fitted: Fitted, train: LabelledWindows) -> None:
    windows = WindowCounts(available=len(train), drawn=fitted.drawn, too_short=train.too_short)
    if first := fitted.first_stage:
        first.mistakes.to_parquet(folder / _MISTAKES_FILE, index=False)
        missed = int(first.mistakes["label"].sum())
        windows = windows.replace(false_alarms=len(first.mistakes) - missed, missed=missed)
    summary = FitSummary(rounds=fitted.rounds, history=rounded(fitted.history), windows=windows)
    if fitted.embedding:
        summary = summary.replace(embedding=fitted.embedding)
    write_json(folder / _SUMMARY_FILE, summary.dump())


def _read_summary(folder: Path) -> tuple[FitSummary, pd.DataFrame | None]:
    summary = FitSummary.parse(json.loads((folder / _SUMMARY_FILE).read_bytes()), folder)
    file = folder / _MISTAKES_FILE
    return summary, pd.read_parquet(file) if file.is_file() else None


def _read_fold(folder: Path) -> FoldFit:
    validation, held_out = (np.load(folder / f"{side}.npy") for side in ("validation", "held_out"))
    return FoldFit(validation, held_out, *_read_summary(folder))
