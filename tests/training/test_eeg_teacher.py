from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import TAUGHT, trainer_on

from ictal import IctalError
from ictal.experiments.settings import Experiment
from ictal.models.base import TrainingError
from ictal.training.job import Job
from ictal.training.settings import STRATEGIES

# Two seizure windows, then two of background.
ECG = torch.tensor([[1, 0], [0.6, 0.8], [0.8, 0.6], [0, 1]])
EEG = torch.tensor([[1, 0], [0, 1], [0.6, 0.8], [-1, 0]])
# Between unit vectors a squared distance is 2 - 2 cos. For the two pairs:
#   D(c+, e+) = 0, 0.4   D(c-, e-) = 0.08, 2   D(e+, c-) = 0.4, 0   D(c+, e-) = 0.8, 3.2
#   D(c+, c-) = 0.4, 0.4   D(e+, e-) = 0.8, 2
# Within a class, ECG has 0.8 (seizure) and 0.8 (background), and EEG 2 and 3.2.
INTER = ((0 + 0.08 + 0.6 + 0.2) + (0.4 + 2 + 1 + 0)) / 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"intra": "none"}, INTER),
        ({"intra": "none", "inter_margin": 0.5}, ((0.08 + 0.1) + (2.4 + 0.5)) / 2),
        ({"intra": "squared"}, INTER + (0.6 + 0.6) / 2 + (0.2 + 0) / 2),
        ({"intra": "squared", "intra_margin": 3}, INTER + 2.6 + (2.2 + 1) / 2),
        ({"intra": "triplet"}, INTER + 0.6 + (1.4 + 0.2 + 2.6 + 1.4) / 4),
        ({"intra": "triplet", "intra_margin": 0}, INTER + 0.4 + (1.2 + 0 + 2.4 + 1.2) / 4),
    ],
)
def test_the_losses_match_values_worked_out_by_hand(options, expected):
    strategy = STRATEGIES.create({"name": "eeg-teacher"} | options)
    assert float(strategy.loss(ECG, EEG)) == pytest.approx(expected, rel=1e-5)


@pytest.fixture(scope="module")
def trainer(corpus, tmp_path_factory):
    return trainer_on(corpus, tmp_path_factory.mktemp("cache"))


def test_both_signals_of_a_window_are_of_the_same_moment(trainer):
    experiment = Experiment(**TAUGHT)
    records = trainer.records[:3]
    own, theirs = (
        trainer.dataset(experiment)
        .windows(records)
        .paired_with(experiment.training.teacher(experiment))
    )
    picks = np.arange(0, len(own), 7)
    for windows, montage in ((own, "ecg"), (theirs, TAUGHT["training"]["montage"])):
        alone = Experiment(**TAUGHT | {"montage": montage, "training": "supervised"})
        for found, expected in zip(
            windows.take(picks), trainer.dataset(alone).windows(records).take(picks), strict=True
        ):
            np.testing.assert_array_equal(found, expected)


def test_the_first_phase_learns_and_shapes_the_model(trainer):
    def fit(**training):
        experiment = Experiment(**TAUGHT | {"training": TAUGHT["training"] | training})
        train, validation = map(
            trainer.dataset(experiment).windows, (trainer.records[:8], trainer.records[8:12])
        )
        return Job(experiment, train, validation, None, 0, "cpu").run()

    long, short = fit(epochs=8), fit(epochs=1)
    assert long.history["pretrain_loss"][-1] < 0.8 * long.history["pretrain_loss"][0]
    assert long.history["train_loss"] != short.history["train_loss"]
    assert np.shape(long.embedding.ecg) == (2, len(long.embedding.labels))
    assert long.predictor.body.trunk.conv1.in_channels == 1


def test_a_recording_with_no_eeg_is_left_out_of_the_pairs_only(trainer):
    experiment = Experiment(**TAUGHT)
    first, *rest = trainer.records[:3]
    trainer.dataset(experiment).fill([first], trainer.compute)
    first = replace(first, channels=[c for c in first.channels if c.kind == "ecg"])
    windows = trainer.dataset(experiment).windows([first, *rest])
    own, theirs = windows.paired_with(experiment.training.teacher(experiment))
    assert (len(windows), len(own), len(theirs)) == (180, 120, 120)
    with pytest.raises(TrainingError, match="teacher's montage"):
        trainer.dataset(experiment).windows([first]).paired_with(
            experiment.training.teacher(experiment)
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "lstm"}, "has no embedding"),
        ({"training": {"name": "eeg-teacher", "montage": "any"}}, "need fixed channels"),
        ({"augment": ["mirror"]}, "no channel opposite"),
        ({"leaky_split": {"by": "seizure"}}, "Set `by` to window"),
        ({"leaky_split": {"by": "window"}, "train_stride_s": 1}, "step by stride_s"),
    ],
)
def test_what_cannot_be_taught_is_named(change, message):
    with pytest.raises(IctalError, match=message):
        Experiment.parse(TAUGHT | change, "params")
