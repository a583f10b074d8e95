"""One conformance suite for every model."""

import numpy as np
import pytest
from helpers import NETWORK, TREES, bench_on

from ictal.experiments.experiment import Experiment
from ictal.models.base import MODELS
from ictal.scoring.ranking import Ranking
from ictal.training.recipe import Job
from ictal.training.windows import Windows

RECIPES = {"xgboost": TREES, "lstm": NETWORK}


@pytest.fixture(scope="module", params=MODELS.builtin)
def job(request, corpus, tmp_path_factory):
    bench = bench_on(corpus, tmp_path_factory.mktemp("cache"))
    recipe = Experiment(**RECIPES[request.param], training={"name": "supervised", "patience": 2})
    train, holdout = (
        Windows(bench.store(recipe), part) for part in (bench.records[:12], bench.records[12:])
    )
    return Job(recipe, train, holdout, None, 0, "cpu")


@pytest.fixture(scope="module")
def fitted(job):
    return job.recipe.training.fit(job)


def test_it_learns_and_keeps_its_best_round(job, fitted):
    windows, classes = job.holdout_sample()
    found, history = fitted.predictor.predict_proba(windows), fitted.history
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-5)
    assert history["train_loss"][-1] < history["train_loss"][0]
    assert Ranking(classes, found[:, 1]).auroc == pytest.approx(
        max(history["holdout_auroc"]), abs=1e-4
    )
    assert max(history["holdout_auroc"]) > 0.7


def test_the_seed_decides_the_weights_and_saving_keeps_them(job, fitted, tmp_path):
    windows = job.holdout_sample()[0]
    expected = fitted.predictor.predict_proba(windows)
    job.recipe.training.fit(job).predictor.save(tmp_path)
    np.testing.assert_array_equal(
        job.recipe.model.load(tmp_path, job.spec).predict_proba(windows), expected
    )
    assert {path.suffix for path in tmp_path.iterdir()} <= {".safetensors", ".ubj"}
    other = job.recipe.training.fit(Job(job.recipe, job.train, job.holdout, None, 1, "cpu"))
    assert not np.array_equal(other.predictor.predict_proba(windows), expected)


def test_a_window_scores_alike_alone_and_a_masked_channel_is_borne(job, fitted):
    windows = job.holdout_sample()[0][:9]
    together = fitted.predictor.predict_proba(windows)
    np.testing.assert_allclose(fitted.predictor.predict_proba(windows[:1]), together[:1], atol=1e-5)
    windows[:, :, 0] = np.nan
    assert np.isfinite(fitted.predictor.predict_proba(windows)).all()
