import pytest
from helpers import ALONE, NETWORK, TREES, once, tiny_corpus, trainer_on

from ictal import IctalError
from ictal.core.parallel import Compute
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.crossval import FoldTrainer
from ictal.experiments.runs import SearchResult
from ictal.experiments.settings import Experiment
from ictal.experiments.tuning import importances, tune
from ictal.models.estimators import BoostedTrees

SPACE = {
    "model.max_depth": {"low": 1, "high": 4},
    "model.learning_rate": {"low": 0.001, "high": 0.5, "log": True},
    "postprocess.smooth.window_s": {"choices": [1, 9]},
}


def searched(corpus, cache, compute=ALONE, base=TREES, **search):
    trainer = trainer_on(corpus, cache, compute)
    experiment = Experiment(**base, search={"trials": 9, "batch": 3, "space": SPACE, **search})
    return tune(trainer, experiment, split_patients(trainer.records, SplitSettings(folds=3)))


@once
def _unbroken(home):
    searched(tiny_corpus(), home / "cache").save(home / "tuning.json")
    return home / "tuning.json"


@pytest.fixture
def unbroken(corpus):
    return SearchResult.load(_unbroken())


def test_a_search_starts_from_the_settings_prunes_and_picks_the_best(unbroken):
    trials = unbroken.trials
    assert list(trials[0].values.values()) == [0.2, 4, 9]
    assert len({str(trial.values) for trial in trials}) == 9
    assert {trial.state for trial in trials[:3]} == {"complete"}
    assert any(trial.state == "pruned" and len(trial.after_fold) < 3 for trial in trials)
    finished = [trial for trial in trials if trial.state == "complete"]
    assert unbroken.values == max(finished, key=lambda trial: trial.objective).values
    assert unbroken.optimistic


def test_workers_do_not_change_it(corpus, tmp_path, unbroken):
    assert searched(corpus, tmp_path, Compute(jobs=2)).trials == unbroken.trials


def test_more_trials_carry_on_from_fewer(corpus, tmp_path, unbroken):
    searched(corpus, tmp_path, trials=4)
    assert searched(corpus, tmp_path).trials == unbroken.trials


def test_a_killed_search_resumes_with_the_same_trials_and_refits_nothing(
    corpus, tmp_path, unbroken, monkeypatch
):
    real, fits = FoldTrainer._fit_fold, []

    def dying(self, key, *job):
        fits.append(key)
        if len(fits) == 11:
            raise KeyboardInterrupt
        return real(self, key, *job)

    monkeypatch.setattr(FoldTrainer, "_fit_fold", dying)
    with pytest.raises(KeyboardInterrupt):
        searched(corpus, tmp_path)
    assert searched(corpus, tmp_path).trials == unbroken.trials
    assert fits[11] == fits[10]
    assert len(set(fits)) == len(fits) - 1


def test_a_failed_trial_does_not_end_a_search(corpus, tmp_path):
    space = {"features.f_min": {"choices": [1, 20]}, "features.f_max": {"choices": [24, 10]}}
    found = searched(
        corpus,
        tmp_path,
        base=NETWORK | {"optimizer": {"epochs": 1}},
        space=space,
        trials=12,
        batch=12,
    )
    assert {trial.state for trial in found.trials} == {"complete", "fail"}


@pytest.mark.parametrize(
    "fault", [MemoryError("Unable to allocate 9 TiB"), RuntimeError("can't allocate memory")]
)
def test_a_crash_fails_only_its_trial_and_the_next_run_tries_it_again(
    corpus, tmp_path, unbroken, monkeypatch, capsys, fault
):
    real = BoostedTrees.fit

    def greedy(self, *arguments, **options):
        if (self.max_depth, self.learning_rate) == (4, 0.2):
            raise fault
        return real(self, *arguments, **options)

    with monkeypatch.context() as short_of_memory:
        short_of_memory.setattr(BoostedTrees, "fit", greedy)
        found = searched(corpus, tmp_path, trials=3)
    assert [trial.state for trial in found.trials] == ["fail", "complete", "complete"]
    assert f"{type(fault).__name__}: {fault}" in found.trials[0].error
    assert "1 trial crashed" in capsys.readouterr().err
    assert searched(corpus, tmp_path, trials=3).trials == unbroken.trials[:3]


def test_a_failure_that_the_settings_cause_is_stored(corpus, tmp_path, monkeypatch):
    search = {"space": {"optimizer.lr": {"choices": [1e37]}}, "trials": 1}
    for _ in range(2):
        with pytest.raises(IctalError, match=r"Every trial failed.*optimizer\.lr"):
            searched(corpus, tmp_path, base=NETWORK, **search)
        monkeypatch.delattr(FoldTrainer, "fit_folds", raising=False)


def test_a_search_records_the_settings_that_it_trained(corpus, tmp_path, monkeypatch):
    real, trained = FoldTrainer.fit_folds, []

    def watching(self, jobs, *rest):
        trained.extend(experiment.model for experiment, _ in jobs[::3])
        return real(self, jobs, *rest)

    monkeypatch.setattr(FoldTrainer, "fit_folds", watching)
    space = {"model.name": {"choices": ["xgboost", "sgd"]}, "model.trees": {"low": 2, "high": 9}}
    found = searched(
        corpus, tmp_path, base=TREES | {"model": "xgboost"}, space=space, trials=5, batch=5
    )
    assert {model.name for model in trained} == {"xgboost", "sgd"}
    assert [trial.values for trial in found.trials] == [
        {f"model.{key}": value for key, value in model.dump().items() if key in ("name", "trees")}
        for model in trained
    ]
    assert importances(found).keys() == space.keys()


def test_nested_tuning_never_shows_a_fold_its_held_out_patients(corpus, tmp_path, monkeypatch):
    real, seen = FoldTrainer.fit_folds, []

    def watching(self, tasks, *rest):
        seen.extend(
            frozenset((fold.train | fold.validation | fold.held_out).ids) for _, fold in tasks
        )
        return real(self, tasks, *rest)

    monkeypatch.setattr(FoldTrainer, "fit_folds", watching)
    found = searched(corpus, tmp_path, trials=2, nested=True)
    everyone, *inner = dict.fromkeys(seen)
    folds = split_patients(trainer_on(corpus, tmp_path).records, SplitSettings(folds=3)).folds
    assert [everyone - patients for patients in inner] == [fold.held_out.ids for fold in folds]
    assert (len(found.fold_values), found.optimistic) == (3, False)


def test_an_edit_to_a_model_that_a_search_may_choose_is_noticed(tmp_path):
    source = "import ictal\nclass Own(ictal.Network):\n    def build(self, spec): return {}\n"
    search = {"space": {"model.name": {"choices": ["lstm", "own"]}}}
    digests = set()
    for number in range(2):
        (tmp_path / "own.py").write_text(source.format(number))
        experiment = Experiment.parse(NETWORK | {"search": search}, "params", tmp_path)
        digests.add(experiment.settings_digest())
    assert len(digests) == 2


def test_a_nested_search_on_folds_by_window_is_refused_with_the_params():
    search = {"nested": True, "space": {"model.hidden": {"choices": [4, 8]}}}
    with pytest.raises(IctalError, match="cannot be nested"):
        Experiment.parse(NETWORK | {"search": search, "leaky_split": {"by": "window"}}, "params")
