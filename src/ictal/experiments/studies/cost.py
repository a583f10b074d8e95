"""What a study will cost: its fits, and their time, memory and disk from a few measured steps."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from functools import partial
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest
from ictal.core.files import write_text
from ictal.core.messages import counted, duration, some, track
from ictal.core.parallel import Compute, pick_device
from ictal.core.progress import reason_of
from ictal.dataset.records import Record, data_digest, totals
from ictal.experiments.crossval import Cohort
from ictal.experiments.settings import Experiment
from ictal.experiments.studies.settings import Study
from ictal.experiments.studies.smoke import pieces
from ictal.experiments.tasks import task_of
from ictal.models.base import Predictor
from ictal.training.job import Job, Strategy
from ictal.training.samplers import Balanced
from ictal.training.settings import STRATEGIES, TrainingSettings
from ictal.training.windows import LabelledWindows

if TYPE_CHECKING:
    from ictal.models.scaled import ScaledNetwork

T = TypeVar("T")
_SHORT_CORPUS_S = 2 * 3600
_PATIENTS = 3
_SETTINGS_A_MODEL = 16
_ENOUGH_S = 0.3
_MOST_WINDOWS = 2048
_SAME_PACE = ("loss", "augment", "optimizer", "sampler", "training", "seed")
"""Settings that change neither the windows nor, by much, the time that one of them takes."""
_FORWARD_SHARE = 1 / 3  # Of a training step.
_COPIES_OF_WINDOWS = 3  # An estimator's windows: as read, as standardised, and the library's own.
_COPIES_OF_WEIGHTS = 5  # The weights, their gradients, Adam's two moments, and the best epoch's.
_COPIES_ON_DISK = 4  # Of a bundle or a table: in ictal's cache, in `build`, in DVC's, in MLflow.
_BYTES_A_SECOND = 8  # In a table of scores.


class Fits(NamedTuple):
    """The fits that share one set of training settings. Pruning may spare some."""

    experiment: Experiment
    folds: int
    finals: int


def fits_of(study: Study, folds: int) -> list[Fits]:
    """Count a study's fits. A table of the best rows is counted as if its first rows won."""
    found: dict[str, Fits] = {}
    for cell in study.second_step(lambda *_: 0).cells:
        if not (experiment := cell.experiment):
            continue
        own = experiment.leaky_split.folds if experiment.leaky_split else folds
        count = own * experiment.repeats
        if experiment.search and experiment.space:
            searches = 1 + own * experiment.search.nested
            count += own * (experiment.search.trials * searches - (searches == 1))
        key = _digest_of(experiment, "leaky_split", "repeats", *["search"] * bool(experiment.space))
        found[key] = Fits(experiment, count, int(study.bundles == "all"))
    first, *rest = found.values()
    return [first._replace(finals=1), *rest]


def _digest_of(experiment: Experiment, *keys: str, without: Sequence[str] = ()) -> str:
    wanted = {*TrainingSettings.model_fields, *keys} - set(without)
    return digest(experiment.model_dump(mode="json", include=wanted))


def describe_cost(study: Study, cohort: Cohort) -> str:
    """Say how many fits a study has. Unless the corpus is tiny, also estimate what they take."""
    fits, trainer = fits_of(study, len(cohort.split.folds)), cohort.trainer
    count = sum(one.folds + one.finals for one in fits)
    opening = f"The study {study.name} takes up to {count:,} fits."
    if totals(trainer.records)["duration_s"] < _SHORT_CORPUS_S:
        return opening

    def write(folder: Path) -> None:
        sample = pieces(trainer.records, study.representative, _PATIENTS)
        write_text(folder / "cost.txt", str(estimate(fits, cohort, sample)))

    settings = [(one.experiment.dump(), *one[1:]) for one in fits], trainer.compute.dump()
    key = digest(settings, data_digest(trainer.records), code_digest(__name__))
    return f"{opening} {(trainer.cache.get('costs', key, write) / 'cost.txt').read_text()}"


@dataclass
class Cost:
    """An estimate for a whole study, with nothing yet in the cache."""

    where: str
    workers: int
    work_s: float = 0
    """The time that one worker would take."""
    memory: float = 0
    """The most bytes that one worker holds."""
    disk: float = 0
    failures: Sequence[str] = ()
    """Why some settings could not be measured, and are left out."""

    def __str__(self) -> str:
        failed = f" Some cells could not be measured: {some(self.failures, 1)}"
        return (
            f"With {counted(self.workers, 'worker')} on {self.where}, expect about "
            f"{duration(self.work_s / self.workers)}, {self.memory / 1e9:.1f} GB of memory for "
            f"each worker, and {self.disk / 1e9:.1f} GB of disk. That is from a few measured "
            "steps, and allows for no early stopping, pruning or cached work."
        ) + failed * bool(self.failures)


def estimate(fits: Sequence[Fits], cohort: Cohort, sample: Sequence[Record]) -> Cost:
    """Time each kind of model on the recordings `sample`, and scale that up to the cohort.

    Each search is taken at its experiment's own settings. Computing features is not counted.
    """
    import joblib
    import psutil
    from threadpoolctl import threadpool_limits

    compute = cohort.trainer.workers([one.experiment for one in fits])
    uses_torch = any(one.experiment.optimizer for one in fits)
    device = pick_device(compute.device) if uses_torch and not compute.scheduler else "cpu"
    workers = 1 if compute.scheduler else compute.jobs or joblib.cpu_count()
    cost = Cost(f"this machine's {device.upper()}", workers)
    held = psutil.Process().memory_info().rss
    with tempfile.TemporaryDirectory() as scratch:
        meter = _Meter(cohort, sample, Cache(Path(scratch)), device)
        for one in track(few := _representatives(fits), len(few), "Estimating the study's cost"):
            try:
                with redirect_stderr(StringIO()), threadpool_limits(1):
                    meter.add(cost, one)
            except Exception as error:  # The cell itself will say more, and stop no other.
                cost.failures = [*cost.failures, reason_of(error)]
    cost.memory += held
    return cost


def _representatives(fits: Sequence[Fits]) -> list[Fits]:
    """In a large grid, let a few of each model's settings take on the fits of all of them."""
    found = []
    for name in dict.fromkeys(one.experiment.model.name for one in fits):
        own = [one for one in fits if one.experiment.model.name == name]
        rows = np.random.default_rng(0).permutation(len(own))[:_SETTINGS_A_MODEL]
        few = [own[row] for row in sorted(rows)]
        scale = sum(one.folds for one in own) / sum(one.folds for one in few)
        finals = round(sum(one.finals for one in own) / len(few))
        found += [
            Fits(one.experiment, round(one.folds * scale), finals if scale > 1 else one.finals)
            for one in few
        ]
    return found


class _Pace(NamedTuple):
    """What one kind of model was measured to take."""

    window_s: float
    """To train on one window."""
    scoring_s: float
    """To score one second of signal."""
    windows: int
    """How many windows the model that scored had been trained on."""
    weights: int
    """The bytes of that model, as it is saved."""
    activations: float
    """The bytes that a network holds for each window of a batch."""


@dataclass
class _Meter:
    cohort: Cohort
    sample: Sequence[Record]
    cache: Cache
    device: str

    def __post_init__(self) -> None:
        self._paces: dict[str, _Pace] = {}
        self._jobs: dict[str, Job] = {}

    def add(self, cost: Cost, fits: Fits) -> None:
        """Add some fits to the cost. What their settings share with earlier ones counts once."""
        experiment, trainer = fits.experiment, self.cohort.trainer
        strategy, options = cast(Strategy, experiment.training), experiment.optimizer
        folds = trainer.folds(experiment, self.cohort.split)
        whole_s, test_s = (_signal_s(experiment, r) for r in (trainer.records, self.cohort.test))
        self._store(cost, experiment, whole_s + test_s)
        job = self._job(experiment, folds[0].train.select(trainer.records))
        pace, passes = self._pace(experiment), strategy.passes(job)

        trained_s, validation_s, held_out_s = (
            _signal_s(experiment, side.select(trainer.records)) for side in folds[0].sides
        )
        scored_s = validation_s + held_out_s
        mined_s = trained_s * (strategy.first_stage_threshold() is not None)
        held = passes / pace.windows if experiment.model.HOLDS_PATIENT_DATA else 1
        fit_s = passes * pace.window_s * (1 + strategy.refit) + mined_s * pace.scoring_s
        if options and folds[0].validation:
            # The validation sample is balanced, and its classes are about as rare as in training.
            balanced = 2 * np.bincount(job.train.labels).min() * validation_s / trained_s
            watched = min(job.most_for_validation, balanced)
            fit_s += options.epochs * watched * pace.window_s * _FORWARD_SHARE
        cost.work_s += fits.folds * (fit_s + scored_s * pace.scoring_s * held)
        cost.work_s += fits.finals * (fit_s * len(folds) / (len(folds) - 1))
        cost.work_s += fits.finals * test_s * pace.scoring_s * held

        if options:
            step = _COPIES_OF_WEIGHTS * pace.weights + options.batch_size * pace.activations
            cost.memory = max(cost.memory, strategy.NETWORKS * step)
        else:
            windows = _COPIES_OF_WINDOWS * passes * 4 * math.prod(job.train.shape)
            cost.memory = max(cost.memory, windows)
        cost.disk += _COPIES_ON_DISK * fits.finals * pace.weights * held
        if experiment.task_spec.has_threshold:
            cost.disk += 4 * scored_s * fits.folds + _COPIES_ON_DISK * _BYTES_A_SECOND * whole_s

    def _timed(self, call: Callable[[], T]) -> tuple[float, T]:
        """On a CPU, count this process's time alone, so that other work does not lengthen it."""
        clock = time.process_time if self.device == "cpu" else time.perf_counter
        began, result = clock(), call()
        return clock() - began, result

    def _store(self, cost: Cost, experiment: Experiment, signal_s: float) -> None:
        """Count the features that are not stored yet, and the time of any frozen trunk."""
        dataset = task_of(experiment).dataset(self.cohort.trainer.data, self.cache)
        before, here = self.cache.size, Compute(jobs=1, device=self.device)
        scale = signal_s / _signal_s(experiment, self.sample)
        dataset.fill([*self.sample, *dataset.for_training(self.sample)], here)
        if experiment.model.FROZEN:
            experiment.model.external_digest()
            cost.work_s += scale * self._timed(partial(dataset.encode, self.sample, here))[0]
        cost.disk += scale * (self.cache.size - before)

    def _job(self, experiment: Experiment, train: Sequence[Record]) -> Job:
        """Describe a fold's fit, whose windows are counted but never read."""
        key = _digest_of(experiment, "leaky_split", without=_SAME_PACE)
        if key not in self._jobs:
            dataset = self.cohort.trainer.dataset(experiment)
            windows = dataset.windows(dataset.for_training(train))
            self._jobs = {key: Job(experiment, windows, None, None, 0, self.device)}
        return replace(self._jobs[key], settings=experiment)

    def _pace(self, experiment: Experiment) -> _Pace:
        if (key := _digest_of(experiment, without=_SAME_PACE)) not in self._paces:
            self._paces[key] = self._measure(experiment)
        return self._paces[key]

    def _measure(self, experiment: Experiment) -> _Pace:
        """Train on more and more windows, until that takes measurably longer than starting."""
        dataset = task_of(experiment).dataset(self.cohort.trainer.data, self.cache)
        windows = dataset.windows(dataset.for_training(self.sample))

        def fit(count: int) -> Predictor:
            sampler = Balanced(name="balanced", windows=count, min_windows=count)
            plain = {"sampler": sampler, "training": STRATEGIES.create("supervised")}
            rounds = 1 if experiment.optimizer else None
            job = Job(experiment.model_copy(update=plain), windows, None, rounds, 0, self.device)
            return job.run().predictor

        fewest = max(2, len(set(windows.labels.tolist())))
        start_s = min(
            self._timed(partial(fit, fewest))[0] for _ in range(2)
        )  # The first one warms up.
        for count in _growing(3 * fewest):
            taken_s, predictor = self._timed(partial(fit, count))
            if taken_s - start_s > _ENOUGH_S:
                break
        first = experiment.usable(self.sample)[:1]
        scoring_s = self._timed(partial(dataset.score, predictor, first))[0]
        with tempfile.TemporaryDirectory() as folder:
            predictor.save(Path(folder))
            weights = sum(file.stat().st_size for file in Path(folder).iterdir())
        activations = 0.0
        if experiment.optimizer and not experiment.model.FROZEN:
            activations = _saved_bytes(cast("ScaledNetwork", predictor), windows) / 2
        window_s = max(taken_s - start_s, 0) / (count - fewest)
        return _Pace(
            window_s, scoring_s / _signal_s(experiment, first), count, weights, activations
        )


def _growing(count: int) -> Iterator[int]:
    while count < _MOST_WINDOWS:
        yield count
        count *= 4
    yield _MOST_WINDOWS


def _signal_s(experiment: Experiment, records: Sequence[Record]) -> float:
    """The seconds that a model reads: all of them, or for a classifier those of the seizures."""
    found = totals(experiment.usable(records))
    return found["duration_s"] if experiment.task_spec.has_threshold else found["seizure_s"]


def _saved_bytes(network: "ScaledNetwork", windows: LabelledWindows) -> int:
    """Count what a batch of two windows leaves in memory for the backward pass."""
    import torch

    saved: dict[int, torch.UntypedStorage] = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        network.train()(network.tensor(windows.take(np.arange(2))[0]))
    weights = {weight.untyped_storage().data_ptr() for weight in network.parameters()}
    return sum(storage.nbytes() for address, storage in saved.items() if address not in weights)
