import numpy as np
import pytest
import torch
from helpers import NETWORK, trainer_on

from ictal import IctalError
from ictal.experiments.settings import Experiment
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
def trainer(corpus, tmp_path_factory):
    return trainer_on(corpus, tmp_path_factory.mktemp("cache"))


def job_on(trainer, validation=None, **changes):
    experiment = Experiment(**PRETRAINED | changes)
    train, held = (
        part and trainer.dataset(experiment).windows(part)
        for part in (trainer.records[:4], validation)
    )
    return Job(experiment, train, held, None, 0, "cpu")


def test_the_encoder_learns_from_the_training_patients_alone_and_is_kept(trainer):
    job, other = job_on(trainer, trainer.records[4:8]), job_on(trainer, trainer.records[8:12])
    fitted = job.run()
    assert fitted.history["pretrain_loss"][-1] < 0.95 * fitted.history["pretrain_loss"][0]
    found = fitted.predictor.state_dict()
    torch.testing.assert_close(other.run().predictor.state_dict(), found)
    with new_network(job) as fresh:
        start = fresh.state_dict()
    moved = {key for key in found if not torch.allclose(found[key], start[key], atol=1e-5)}
    assert moved == {key for key in start if ".encoder." in key}


def test_the_target_is_the_next_clip_under_the_same_augmentation(trainer):
    job = job_on(trainer, stride_s=3, augment=["scale", {"name": "mirror", "p": 1}])
    pair = job.augmented(np.array([5]), np.random.default_rng(0), 2)[0][0]
    plain = np.concatenate(job.train.take(np.array([5, 6]))[0])
    shift = pair - plain[:, job.settings.montage.mirror_order()]
    assert np.ptp(shift) < 1e-4 < abs(shift.mean())


def test_a_masked_channel_is_no_target(trainer):
    montage = {"name": "custom", "channels": ["C3", "C4", "FC1", "FC2"], "min_channels": 2}
    job = job_on(trainer, montage=montage)
    assert 0 < job.run().history["pretrain_loss"][-1] < 1.5


def test_it_says_what_it_needs(trainer):
    with pytest.raises(IctalError, match="'lstm' cannot predict the next clip"):
        Experiment.parse(PRETRAINED | {"model": "lstm"}, "params")
    job = job_on(trainer, window_s=100)
    with pytest.raises(TrainingError, match="a clip that follows another"):
        job.run()
