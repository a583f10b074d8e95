"""Optuna searches that give the same trials however often they are stopped and resumed.

Optuna does not store its sampler's state. So trials are asked for in fixed batches, each with a
sampler seeded by its number, and only finished batches are stored or pruned against. A batch that
was killed is asked for again, gets the same values, and finds its finished folds in the cache.
"""

import copy
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest, seed_from
from ictal.core.files import sqlite_uri
from ictal.core.messages import IctalError, counted, say, without_logins
from ictal.dataset.records import Selection
from ictal.dataset.splits import Fold, Split
from ictal.experiments.crossval import FitCrashed, FoldFit, FoldTrainer, training_code
from ictal.experiments.monitor import Listener, Place
from ictal.experiments.runs import SearchResult, Trial
from ictal.experiments.settings import Dimension, Experiment, Value
from ictal.experiments.tasks import task_of
from ictal.models.base import TrainingError
from ictal.scoring.metrics import sign_of

if TYPE_CHECKING:
    import optuna
    from optuna import Study
    from optuna.trial import FrozenTrial

T = TypeVar("T")
_SETTING = "OPTUNA_STORAGE"
_PLACE = "place"
_ATTEMPTS = 3
_FEWEST_TRIALS = 3


def tune(trainer: FoldTrainer, experiment: Experiment, split: Split) -> SearchResult:
    """Run an experiment's search, if it has one. A nested search is run again within each fold."""
    if not (experiment.search and experiment.space):
        return SearchResult.untuned()
    task, folds = task_of(experiment), trainer.folds(experiment, split)
    outer = folds if experiment.search.nested else ()
    inner = [task.inner_folds(trainer.records, fold, len(folds)) for fold in outer]
    found = _Search(trainer, experiment, folds).run()
    if not inner:
        return found
    fold_values = [
        _Search(trainer, experiment, within, inner=True).run().values for within in inner
    ]
    return found.replace(fold_values=fold_values, optimistic=False)


@dataclass
class _Attempt:
    """A trial of the current batch."""

    trial: "optuna.Trial"
    experiment: Experiment
    predictions: list[Any] = field(default_factory=list)
    """Those of each fold so far."""
    value: float | None = None
    state: str = "COMPLETE"
    crashed: bool = False
    """Whether it failed for a reason other than its settings."""

    def fail(self, error: Exception | str) -> None:
        self.state, self.crashed = "FAIL", self.crashed or isinstance(error, FitCrashed)
        self.trial.set_user_attr("error", str(error))


class _Search:
    """One search on one set of folds."""

    def __init__(
        self,
        trainer: FoldTrainer,
        experiment: Experiment,
        folds: Sequence[Fold[Selection]],
        *,
        inner: bool = False,
    ) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        assert experiment.search is not None
        self.trainer, self.experiment, self.folds = trainer, experiment, folds
        self.kind: Literal["trial", "inner trial"] = "inner trial" if inner else "trial"
        self.listener = Listener() if inner else trainer.listener
        self.search = search = experiment.search
        self.space = {k: _distribution(d, experiment, k) for k, d in sorted(search.space.items())}
        direction: Any = "maximize" if sign_of(search.metric) > 0 else "minimize"
        pruner = optuna.pruners.MedianPruner(n_startup_trials=2)
        self.study = optuna.create_study(direction=direction, pruner=pruner)
        key = digest(
            experiment.model_dump(
                mode="json", exclude={"search": {"trials", "nested"}, "repeats": True}
            ),
            trainer.key(experiment, *(side for fold in folds for side in fold.sides)),
            [code_digest(__name__), *map(training_code, experiment.variants())],
        )
        self.stored = TrialStore(trainer.cache, key, direction)

    def run(self) -> SearchResult:
        search, crashes = self.search, 0
        done = self.stored.load()[: search.trials]
        kept = len(done) if len(done) == search.trials else len(done) - len(done) % search.batch
        self.study.add_trials(done[:kept])
        for first in range(kept, search.trials, search.batch):
            attempts = self._run_batch(range(first, min(first + search.batch, search.trials)))
            # Later batches were sampled as if a crashed trial had failed, so they wait with it.
            if not (crashes := crashes + sum(attempt.crashed for attempt in attempts)):
                self.stored.save(self.study.trials)
        trials = [self._describe(trial) for trial in self.study.trials]
        if not any(trial.state == "complete" for trial in trials):
            error = FitCrashed if crashes else TrainingError
            raise error(f"Every trial failed. The first: {trials[0].error}")
        if crashes:
            say(
                f"warning: {counted(crashes, 'trial')} crashed, perhaps for lack of memory. That "
                "is not stored, so the next run of this stage tries again. To run it now, use "
                "`dvc repro --force --downstream` with the stage's name."
            )
        best = self.study.best_trial.number
        return SearchResult(
            values=trials[best].values,
            metric=search.metric,
            best=best,
            trials=trials,
            fold_values=None,
            optimistic=len(trials) > 1,
        )

    def _values_of(self, trial: "FrozenTrial | optuna.Trial") -> dict[str, Value]:
        values: dict[str, Value] = dict(sorted(trial.params.items()))
        with suppress(IctalError):  # Values that do not go together are shown as they were drawn.
            values = self.experiment.values_in(self.experiment.with_values(values))
        return values

    def _describe(self, trial: "FrozenTrial") -> Trial:
        state: Any = trial.state.name.lower()
        return Trial(
            state=state,
            values=self._values_of(trial),
            objective=trial.value,
            after_fold={str(k + 1): v for k, v in sorted(trial.intermediate_values.items())},
            error=trial.user_attrs.get("error"),
        )

    def _run_batch(self, numbers: range) -> list[_Attempt]:
        from optuna.trial import TrialState

        label = f"Trials {numbers[0] + 1} to {numbers[-1] + 1} of {self.search.trials}"
        attempts = [self._ask(number) for number in numbers]
        pruning = self.search.prune and numbers[0] > 0
        name, every = self.trainer.name, list(enumerate(self.folds, start=1))
        for attempt in attempts:
            self.listener.trial_began(
                name, attempt.trial.number + 1, self._values_of(attempt.trial)
            )
        for folds in [[fold] for fold in every] if pruning else [every]:
            alive = [attempt for attempt in attempts if attempt.state == "COMPLETE"]
            pairs = [(a, fold) for a in alive for _, fold in folds]
            places = [
                Place(name, self.kind, k, a.trial.number + 1) for a in alive for k, _ in folds
            ]
            later = (self.search.trials - numbers.stop) * len(every)
            later += len(alive) * (len(every) - folds[-1][0])
            jobs = [(a.experiment, fold) for a, fold in pairs]
            fits = self.trainer.fit_folds(jobs, label, places, later)
            for (attempt, fold), fit in zip(pairs, fits, strict=True):
                if isinstance(fit, TrainingError):
                    attempt.fail(fit)
                elif attempt.state == "COMPLETE":
                    self._report(attempt, fold, fit)
        for attempt in attempts:
            if attempt.state == "COMPLETE" and attempt.value is None:
                attempt.fail(f"{self.search.metric} is undefined.")
            value = attempt.value if attempt.state == "COMPLETE" else None
            told = self.study.tell(attempt.trial, value, TrialState[attempt.state])
            self.listener.trial_ended(name, told.number + 1, self._describe(told))
            done = len(attempt.predictions)
            score = f"{self.search.metric} {told.value or 0:.4f} after fold {done}"
            outcome = told.user_attrs.get("error") or score
            say(f"Trial {told.number + 1}: {told.state.name.lower()}, {outcome}")
        return attempts

    def _ask(self, number: int) -> _Attempt:
        import optuna

        seed = seed_from(self.experiment.seed, "trial", number)
        self.study.sampler = optuna.samplers.TPESampler(
            seed=seed, n_startup_trials=self.search.batch
        )
        if number == 0:
            own = {key: self.experiment.value(key) for key in self.space}
            self.study.enqueue_trial(
                {k: v for k, v in own.items() if _holds(self.search.space[k], v)}
            )
        attempt = _Attempt(self.study.ask(self.space), self.experiment)
        try:
            attempt.experiment = self.experiment.with_values(attempt.trial.params)
        except IctalError as error:  # Values that are each allowed may not go together.
            attempt.fail(error)
        return attempt

    def _report(self, attempt: _Attempt, fold: Fold[Selection], fit: FoldFit) -> None:
        task = task_of(attempt.experiment)
        attempt.predictions.append(self.trainer.score(attempt.experiment, fold, fit).predictions)
        attempt.value = task.pool(task.join(attempt.predictions)).metrics[self.search.metric]
        if attempt.value is not None:
            step = len(attempt.predictions) - 1
            attempt.trial.report(attempt.value, step)
            unfinished = len(attempt.predictions) < len(self.folds)
            if self.search.prune and unfinished and self._is_behind(step, attempt.value):
                attempt.state = "PRUNED"

    def _is_behind(self, step: int, value: float) -> bool:
        """Compare this fold's value alone: the pruner would take a trial's best over all folds."""
        import optuna

        latest = optuna.trial.create_trial(
            state=optuna.trial.TrialState.RUNNING, intermediate_values={step: value}
        )
        return self.study.pruner.prune(self.study, latest)


def _holds(dimension: Dimension, value: Any) -> bool:
    if dimension.low is None or dimension.high is None:
        return value in dimension.choices
    return value is not None and dimension.low <= value <= dimension.high


def _distribution(dimension: Dimension, experiment: Experiment, key: str) -> Any:
    from optuna import distributions

    if dimension.low is None or dimension.high is None:
        return distributions.CategoricalDistribution(dimension.choices)
    if isinstance(experiment.with_values({key: dimension.low}).value(key), int):
        return distributions.IntDistribution(int(dimension.low), int(dimension.high), dimension.log)
    return distributions.FloatDistribution(dimension.low, dimension.high, dimension.log)


class TrialStore:
    """Stores finished trials by their number, in the cache or in `OPTUNA_STORAGE`.

    If two processes store the same number, the first is used.
    """

    def __init__(self, cache: Cache, key: str, direction: Any) -> None:
        self._cache, self._key, self._direction = cache, key, direction

    def load(self) -> list["FrozenTrial"]:
        """Return the trials from the first up to any that is missing."""
        found = self._with_study(_by_place)
        return [found[place] for place in takewhile(found.__contains__, count())]

    def save(self, trials: Sequence["FrozenTrial"]) -> None:
        """Store those of a search's trials that are not stored yet."""

        def add(study: "Study") -> None:
            known = _by_place(study)
            for trial in (copy.deepcopy(one) for one in trials if one.number not in known):
                trial.set_user_attr(_PLACE, trial.number)
                study.add_trial(trial)

        self._with_study(add)

    def _with_study(self, action: Callable[["Study"], T]) -> T:
        """Connect anew each time, since hours may pass between two batches."""
        from alembic.util import CommandError
        from optuna.exceptions import StorageInternalError
        from sqlalchemy.exc import SQLAlchemyError

        failures = SQLAlchemyError, StorageInternalError, CommandError, ImportError, ValueError
        url, advice = self._address()
        for attempt in range(_ATTEMPTS):  # Another process may be making the same tables.
            time.sleep(attempt)
            try:
                with ExitStack() as stack:
                    return action(self._open(url, stack))
            except (*failures, RuntimeError) as error:
                cause = without_logins(error.__cause__ or error, url)
        raise IctalError(f"Optuna's storage cannot be used ({cause}). {advice}")

    def _address(self) -> tuple[str, str]:
        if url := os.environ.get(_SETTING, "").strip():
            return url, (
                f"Check {_SETTING} and its server, and that ictal has its extra `team`. Or unset "
                "it, to keep the trials in this project."
            )
        file = self._cache.get("studies", self._key, lambda new: None) / "study.db"
        return sqlite_uri(file), f"Free some disk, or delete {file}: its trials are made again."

    def _open(self, url: str, stack: ExitStack) -> "Study":
        import optuna

        storage = optuna.storages.RDBStorage(url)
        stack.callback(storage.engine.dispose)
        stack.callback(storage.remove_session)
        name = f"ictal-{self._key}"
        with suppress(KeyError):  # Creating it first would put an error in the server's log.
            return optuna.load_study(storage=storage, study_name=name)
        return optuna.create_study(
            storage=storage, study_name=name, direction=self._direction, load_if_exists=True
        )


def _by_place(study: "Study") -> dict[int, "FrozenTrial"]:
    placed = (trial for trial in reversed(study.trials) if _PLACE in trial.user_attrs)
    return {trial.user_attrs[_PLACE]: trial for trial in placed}


def importances(search: SearchResult) -> dict[str, float]:
    """Return each setting's share of the variance by fANOVA, largest first.

    It is empty if the finished trials are too few or all alike. A number enters by its rank among
    those tried, so its scale does not matter.
    """
    trials = [trial for trial in search.trials if trial.state == "complete"]
    if len(trials) < _FEWEST_TRIALS or len({trial.objective for trial in trials}) < 2:
        return {}
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space: dict[str, BaseDistribution] = {}
    levels: dict[str, list[Any]] = {}
    for key in search.keys:
        tried: list[Any] = list(dict.fromkeys(trial.values.get(key) for trial in trials))
        ordered = all(isinstance(value, int | float) for value in tried)
        levels[key] = sorted(tried) if ordered else tried
        ranks = range(len(tried))
        space[key] = IntDistribution(0, ranks[-1]) if ordered else CategoricalDistribution(ranks)
    study = optuna.create_study()
    study.add_trials(
        optuna.trial.create_trial(
            params={key: levels[key].index(trial.values.get(key)) for key in space},
            distributions=space,
            value=trial.objective,
        )
        for trial in trials
    )
    evaluator = optuna.importance.FanovaImportanceEvaluator(seed=0)
    return optuna.importance.get_param_importances(study, evaluator=evaluator)
