from dataclasses import replace

import numpy as np
import pytest
from helpers import NETWORK, TREES, TYPES, trainer_on

from ictal import IctalError
from ictal.experiments.settings import Experiment
from ictal.training.job import Job

WEAK = TREES | {"model": {"name": "xgboost", "trees": 3, "max_depth": 1, "learning_rate": 1}}
STRATEGY = {"name": "error-aware", "false_above": 0.5, "missed_up_to": 0.5, "holdout_windows": 20}
PLAIN = {"name": "supervised", "holdout_windows": 20}
FEW = {"sampler": {"name": "per-patient", "windows": 20}, "optimizer": {"epochs": 1}}
EXPERIMENTS = {
    "trees": WEAK,
    "network": NETWORK | FEW,
    "frozen": NETWORK | FEW | {"model": {"name": "resnet-50", "size": 32}, "augment": []},
    "sliding": NETWORK | FEW | {"model": {"name": "tdnn-lstm", "width": 4}, "window_s": 8},
}


@pytest.fixture(scope="module")
def trainer(corpus, tmp_path_factory):
    return trainer_on(corpus, tmp_path_factory.mktemp("cache"))


def job_on(trainer, block, count=6):
    experiment = Experiment(**{"training": STRATEGY} | block)
    parts = trainer.records[:count], trainer.records[6:8]
    train, held = map(trainer.dataset(experiment).windows, parts)
    return Job(experiment, train, held, None, 0, "cpu")


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_half_of_the_second_draws_are_the_first_models_mistakes(name, trainer, monkeypatch):
    records = trainer.records[: 2 if name == "frozen" else 6]  # Its trunk is slow.
    job, draws, draw = job_on(trainer, EXPERIMENTS[name], len(records)), [], Job.draw
    monkeypatch.setattr(Job, "draw", lambda own, rng: draws.append(draw(own, rng)) or draws[-1])
    fitted = job.run()
    first, mistakes = fitted.first_stage.predictor, fitted.first_stage.mistakes
    ordinary, mixed = draws[len(draws) // 2 - 1], draws[-1]

    cuts = [job.settings.cut(record) for record in records]
    dataset, pairs = trainer.dataset(job.settings), zip(trainer.records, cuts, strict=False)
    scores = np.concatenate([dataset.score(first, [record])[cut.second] for record, cut in pairs])
    wrong = (scores > 0.5) != job.train.labels
    assert mistakes["score"].tolist() == scores[wrong].tolist() != []
    assert set(mistakes["patient"]) <= {record.patient for record in records}
    added = np.bincount(mixed, minlength=len(wrong)) - np.bincount(ordinary, minlength=len(wrong))
    assert (added[wrong].sum(), np.abs(added[~wrong]).sum()) == (len(ordinary), 0)

    plain = replace(job, settings=Experiment(**EXPERIMENTS[name], training=PLAIN))
    baseline, windows = plain.run(), job.validation_sample()[0][:20]
    expected = baseline.predictor.predict_proba(windows)
    np.testing.assert_array_equal(first.predict_proba(windows), expected)
    assert fitted.history["first_train_loss"] == baseline.history["train_loss"]
    assert not np.array_equal(fitted.predictor.predict_proba(windows), expected)


def test_a_mistake_is_a_scored_segment_or_lies_within_a_second_of_one(trainer):
    job = job_on(trainer, WEAK | {"window_s": 10, "stride_s": 10, "train_stride_s": 1})
    mistakes = job.run().first_stage.mistakes
    assert set(mistakes["onset"] % 10) == {9, 0, 1}
    assert set(mistakes["duration"]) == {10}


def test_a_segment_that_holds_any_seizure_is_no_false_alarm(trainer):
    strides = {"window_s": 10, "stride_s": 10, "train_stride_s": 1}
    job = job_on(trainer, WEAK | strides | {"training": STRATEGY | {"false_above": 0}})
    false = job.run().first_stage.mistakes.query("label == 0")
    for record in trainer.records[:6]:
        background = np.flatnonzero(~record.labels().reshape(-1, 10).any(axis=1))
        onsets = false["onset"][false["recording"] == record.id]
        assert set((onsets / 10).round()) == set(background)


def test_a_first_model_with_no_mistakes_is_kept(trainer):
    sure = {"name": "xgboost", "min_child_weight": 0, "learning_rate": 0.5, "subsample": 1}
    job = job_on(trainer, TREES | {"model": sure, "sampler": "natural"})
    fitted = job.run()
    assert fitted.first_stage.mistakes.empty
    assert fitted.predictor is fitted.first_stage.predictor


def test_it_is_for_detection():
    with pytest.raises(IctalError, match="'error-aware' is for detection"):
        Experiment.parse(TYPES | {"training": "error-aware"}, "params")
