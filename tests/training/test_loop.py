from contextlib import suppress
from itertools import count

import pytest
import torch
from helpers import NETWORK, TAUGHT, trainer_on

from ictal.experiments.settings import Experiment
from ictal.training.job import Job
from ictal.training.loop import Descent

FEW = {"sampler": {"name": "balanced", "windows": 32}, "optimizer": {"epochs": 3, "lr": 0.01}}
DROPPING = NETWORK | FEW | {"model": {"name": "lstm", "hidden": 8, "dropout": 0.3}}
EXPERIMENTS = {
    "patience": DROPPING
    | {"optimizer": {"epochs": 30, "lr": 0.3}, "training": {"name": "supervised", "patience": 2}},
    "half precision": DROPPING | {"optimizer": {"epochs": 3, "precision": "float16"}},
    "error-aware": DROPPING | {"training": "error-aware"},
    "eeg-teacher": TAUGHT | FEW | {"training": TAUGHT["training"] | {"epochs": 2}},
    "next-clip": NETWORK
    | FEW
    | {"model": {"name": "dcrnn", "hidden": 4, "layers": 1}}
    | {"training": {"name": "next-clip", "epochs": 2, "windows": 16}},
}


@pytest.fixture(scope="module")
def trainer(corpus, tmp_path_factory):
    return trainer_on(corpus, tmp_path_factory.mktemp("cache"))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_stop_after_every_epoch_changes_nothing(name, trainer, tmp_path, monkeypatch):
    experiment = Experiment(**EXPERIMENTS[name])
    train, validation = map(
        trainer.dataset(experiment).windows, (trainer.records[:2], trainer.records[2:3])
    )

    def fit(checkpoints):
        return Job(experiment, train, validation, None, 0, "cpu", None, checkpoints).run()

    unbroken, resumed, real, epochs = fit(None), None, Descent.batches, []

    def dying(self, *arguments):
        if len(epochs) > before:
            raise KeyboardInterrupt
        epochs.append(arguments)
        return real(self, *arguments)

    monkeypatch.setattr(Descent, "batches", dying)
    (tmp_path / "0").write_bytes(b"damaged")
    while resumed is None:
        before = len(epochs)
        assert before < 40
        with suppress(KeyboardInterrupt):
            resumed = fit(tmp_path / str(n) for n in count())
    assert (resumed.history, resumed.rounds) == (unbroken.history, unbroken.rounds)
    torch.testing.assert_close(
        *(f.predictor.state_dict() for f in (resumed, unbroken)), rtol=0, atol=0
    )
    curves = [curve for key, curve in unbroken.history.items() if key.endswith("train_loss")]
    assert len(epochs) == sum(map(len, curves))
    assert name != "patience" or len(epochs) == unbroken.rounds + 2 < 30


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_weights_do_not_depend_on_the_number_of_loaders(name, trainer):
    experiment = Experiment(**EXPERIMENTS[name])
    train = trainer.dataset(experiment).windows(trainer.records[:2])
    alone, ahead = (Job(experiment, train, None, 2, 0, "cpu", loaders=n).run() for n in (0, 3))
    torch.testing.assert_close(*(f.predictor.state_dict() for f in (alone, ahead)), rtol=0, atol=0)
