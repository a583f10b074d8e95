import pytest
from helpers import ALONE, NETWORK, TREES, trainer_on

from ictal import IctalError
from ictal.core.parallel import Compute
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.crossval import FoldTrainer
from ictal.experiments.settings import Experiment
from ictal.experiments.tuning import tune
from ictal.models.base import MODELS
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


@pytest.fixture(scope="module")
def unbroken(corpus, tmp_path_factory):
    return searched(corpus, tmp_path_factory.mktemp("cache"))


def test_a_search_starts_from_the_settings_prunes_and_picks_the_best(unbroken):
    trials = unbroken["trials"]
    assert list(trials[0]["values"].values()) == [0.2, 4, 9]
    assert len({str(trial["values"]) for trial in trials}) == 9
    assert {trial["state"] for trial in trials[:3]} == {"complete"}
    assert any(trial["state"] == "pruned" and len(trial["after_fold"]) < 3 for trial in trials)
    assert (
        unbroken["values"]
        == max((t for t in trials if t["state"] == "complete"), key=lambda t: t["objective"])[
            "values"
        ]
    )
    assert unbroken["optimistic"]


def test_workers_do_not_change_it(corpus, tmp_path, unbroken):
    assert searched(corpus, tmp_path, Compute(jobs=2)) == unbroken


def test_more_trials_carry_on_from_fewer(corpus, tmp_path, unbroken):
    searched(corpus, tmp_path, trials=4)
    assert searched(corpus, tmp_path) == unbroken


def test_a_killed_search_resumes_with_the_same_trials_and_refits_nothing(
    corpus, tmp_path, unbroken, monkeypatch
):
    real, fits = FoldTrainer._fit_fold, []

    def dying(self, task):
        fits.append(task[0])
        if len(fits) == 11:
            raise KeyboardInterrupt
        return real(self, task)

    monkeypatch.setattr(FoldTrainer, "_fit_fold", dying)
    with pytest.raises(KeyboardInterrupt):
        searched(corpus, tmp_path)
    assert searched(corpus, tmp_path) == unbroken
    assert fits[11] == fits[10]
    assert len(set(fits)) == len(fits) - 1


def test_a_failed_trial_does_not_end_a_search_but_all_failing_does(corpus, tmp_path):
    space = {"features.f_min": {"choices": [1, 20]}, "features.f_max": {"choices": [24, 10]}}
    found = searched(
        corpus,
        tmp_path,
        base=NETWORK | {"optimizer": {"epochs": 1}},
        space=space,
        trials=12,
        batch=12,
    )
    assert {trial["state"] for trial in found["trials"]} == {"complete", "fail"}
    with pytest.raises(IctalError, match=r"Every trial failed.*optimizer\.lr"):
        searched(
            corpus, tmp_path, base=NETWORK, space={"optimizer.lr": {"choices": [1e37]}}, trials=1
        )


def test_a_model_that_crashes_fails_only_its_trial(corpus, tmp_path, monkeypatch):
    real = BoostedTrees.fit

    def greedy(self, *arguments, **options):
        if self.max_depth == 4:
            raise MemoryError("Unable to allocate 9 TiB")
        return real(self, *arguments, **options)

    monkeypatch.setattr(BoostedTrees, "fit", greedy)
    found = searched(corpus, tmp_path, trials=3)
    assert "MemoryError: Unable to allocate" in found["trials"][0]["error"]
    assert found["values"]["model.max_depth"] < 4


def test_nested_tuning_never_shows_a_fold_its_scored_patients(corpus, tmp_path, monkeypatch):
    real, seen = FoldTrainer.fit_folds, []

    def watching(self, tasks, label):
        seen.extend(frozenset(fold.fit + fold.holdout + fold.scored) for _, fold in tasks)
        return real(self, tasks, label)

    monkeypatch.setattr(FoldTrainer, "fit_folds", watching)
    found = searched(corpus, tmp_path, trials=2, nested=True)
    everyone, *inner = dict.fromkeys(seen)
    folds = split_patients(trainer_on(corpus, tmp_path).records, SplitSettings(folds=3)).folds
    assert [everyone - patients for patients in inner] == [set(fold.scored) for fold in folds]
    assert (len(found["fold_values"]), found["optimistic"]) == (3, False)


def test_an_edit_to_a_model_that_a_search_may_choose_is_noticed(tmp_path):
    source = "import ictal\nclass Own(ictal.Network):\n    def build(self, spec): return {}\n"
    search = {"space": {"model.name": {"choices": ["lstm", "own"]}}}
    digests = set()
    for number in range(2):
        (tmp_path / "own.py").write_text(source.format(number))
        with MODELS.looking_in(tmp_path):
            digests |= set(Experiment(**NETWORK, search=search).own_code)
    assert len(digests) == 2


def test_a_nested_search_on_folds_by_window_is_refused_with_the_params():
    search = {"nested": True, "space": {"model.hidden": {"choices": [4, 8]}}}
    with pytest.raises(IctalError, match="cannot be nested"):
        Experiment.parse(NETWORK | {"search": search, "leaky_split": {"by": "window"}}, "params")
