import numpy as np
import pytest
import torch
from helpers import NETWORK, bench_on

from ictal import IctalError
from ictal.experiments.experiment import Experiment
from ictal.models.base import TrainingError
from ictal.training.job import Job
from ictal.training.loop import new_network

PRETRAINED = NETWORK | {
    "model": {"name": "dcrnn", "hidden": 8, "layers": 2},
    "sampler": {"name": "balanced", "windows": 64},
    "optimizer": {"epochs": 1, "lr": 1e-9},
    "training": {"name": "next-clip", "epochs": 6, "lr": 0.02, "windows": 256},
}


@pytest.fixture(scope="module")
def bench(corpus, tmp_path_factory):
    return bench_on(corpus, tmp_path_factory.mktemp("cache"))


def job_on(bench, holdout=None, **changes):
    recipe = Experiment(**PRETRAINED | changes)
    train, held = (
        part and bench.feed(recipe).windows(part) for part in (bench.records[:4], holdout)
    )
    return Job(recipe, train, held, None, 0, "cpu")


def test_the_encoder_learns_from_the_training_patients_alone_and_is_kept(bench):
    job, other = job_on(bench, bench.records[4:8]), job_on(bench, bench.records[8:12])
    fitted = job.recipe.training.fit(job)
    assert fitted.history["pretrain_loss"][-1] < 0.95 * fitted.history["pretrain_loss"][0]
    found = fitted.predictor.state_dict()
    torch.testing.assert_close(other.recipe.training.fit(other).predictor.state_dict(), found)
    with new_network(job) as fresh:
        start = fresh.state_dict()
    moved = {key for key in found if not torch.allclose(found[key], start[key], atol=1e-5)}
    assert moved == {key for key in start if ".encoder." in key}


def test_the_target_is_the_next_clip_under_the_same_augmentation(bench):
    job = job_on(bench, stride_s=3, augment=["scale", {"name": "mirror", "p": 1}])
    pair = job.augmented(np.array([5]), np.random.default_rng(0), 2)[0][0]
    plain = np.concatenate(job.train.take(np.array([5, 6]))[0])
    shift = pair - plain[:, job.recipe.montage.mirror_order()]
    assert np.ptp(shift) < 1e-4 < abs(shift.mean())


def test_a_masked_channel_is_no_target(bench):
    montage = {"name": "custom", "channels": ["C3", "C4", "FC1", "FC2"], "min_channels": 2}
    job = job_on(bench, montage=montage)
    assert 0 < job.recipe.training.fit(job).history["pretrain_loss"][-1] < 1.5


def test_it_says_what_it_needs(bench):
    with pytest.raises(IctalError, match="'lstm' cannot predict the next clip"):
        Experiment.parse(PRETRAINED | {"model": "lstm"}, "params")
    job = job_on(bench, window_s=100)
    with pytest.raises(TrainingError, match="a clip that follows another"):
        job.recipe.training.fit(job)
