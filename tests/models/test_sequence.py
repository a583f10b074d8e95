import numpy as np
import pytest
import torch
from helpers import record, trainer_on
from manual import write_plugins

from ictal import IctalError, SequenceNetwork
from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import IGNORED
from ictal.dataset.records import NO_LABEL
from ictal.experiments.settings import Experiment
from ictal.models.base import InputSpec
from ictal.models.runtime import raw_scores
from ictal.scoring.metrics import Ranking
from ictal.training.job import Job
from ictal.training.losses import labelled

BLOCK = {"montage": {"name": "custom", "channels": ["C3"]}, "features": "line_length"}
BLOCK |= {"model": "tcn", "window_s": 8}
SEGMENTS = ((0, 30.4), (100, 5), (200, 21))


class Echo(SequenceNetwork):
    """Each frame's logit is its first feature."""

    def build(self, spec):
        module = torch.nn.Module()
        module.forward = lambda windows: windows[:, :, 0, :1]
        return module


@pytest.fixture
def experiment(tmp_path):
    plugins = write_plugins("docs/extending.md", tmp_path)
    return lambda **keys: Experiment.parse(BLOCK | keys, "params.yaml", plugins)


@pytest.mark.parametrize(
    ("steps", "expected"), [([1, 3, 5, 7], [2, 6]), ([3, 6, 9], [4, 8]), ([5], [5, 5])]
)
def test_steps_are_averaged_within_each_second(steps, expected):
    network = Echo(name="echo").scaled(InputSpec(len(steps), 1, 1, window_s=2))
    found = network.logits(torch.tensor(steps).float().view(1, -1, 1, 1))
    assert found.ravel().tolist() == pytest.approx(expected)


@pytest.mark.parametrize("hop_s", [1, 0.2])
@pytest.mark.parametrize("stride_s", [2, 4, 8])
def test_each_second_is_scored_and_labelled_from_its_own_frames(experiment, hop_s, stride_s):
    own = experiment(features={"name": "line_length", "hop_s": hop_s}, stride_s=stride_s)
    recording = record(spans=[(11, 14), (205, 212)], segments=((0, 30), *SEGMENTS[1:]))
    timeline, labels, each = recording.timeline, recording.labels(), round(1 / hop_s)
    logits = np.random.default_rng(0).normal(size=len(timeline)).astype(np.float32)
    frames = np.tile(logits.repeat(each)[:, None, None], 3)
    found = raw_scores(Echo(name="echo").scaled(own.spec), own, frames, timeline)
    np.testing.assert_allclose(found, 1 / (1 + np.exp(-logits)), atol=1e-6)

    cuts = own.cut(recording)
    kept = cuts.labels != NO_LABEL
    expected = labels[cuts.first[kept, None] // each + np.arange(8)]
    np.testing.assert_array_equal(cuts.by_second[kept], expected)
    assert 0 < expected.mean() < 1


def test_it_learns_from_the_label_of_each_second(experiment, corpus, tmp_path):
    few = {"sampler": {"name": "balanced", "windows": 400}, "optimizer": {"epochs": 3, "lr": 0.01}}
    own = experiment(montage="double-banana", features="rhythms", **few)
    trainer = trainer_on(corpus, tmp_path / "cache")
    sides = map(trainer.dataset(own).windows, (trainer.records[:12], trainer.records[12:]))
    job = Job(own, *sides, None, 0, "cpu")
    fitted, (windows, classes) = job.run(), job.validation_sample()
    assert np.ptp(classes, axis=1).any()  # Some windows hold an onset or an end.
    auroc = Ranking(classes.ravel(), fitted.predictor.predict_seconds(windows).ravel()).auroc
    assert 0.8 < auroc == pytest.approx(fitted.history["holdout_auroc"][-1], abs=1e-3)


def test_a_second_that_is_ignored_is_not_learnt_from(experiment):
    recording = record(spans=[(2, 4)], segments=SEGMENTS)
    recording.events.append(Event(4, 3, IGNORED, "artefact"))
    classes = torch.tensor(experiment().cut(recording).by_second[:1])
    rows, truth = labelled(torch.arange(8).view(1, 8, 1), classes)
    assert (rows.ravel().tolist(), truth.tolist()) == ([0, 1, 2, 3, 7], [0, 0, 1, 1, 0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"window_s": None}, "Set window_s to 2 or more"),
        ({"augment": ["flip"]}, "`flip` moves frames away from their labels"),
        ({"task": "seizure-type"}, "'tcn' scores each second, so it is for detection"),
        ({"leaky_split": {"by": "window"}}, "Remove `leaky_split`"),
    ],
)
def test_what_needs_one_label_for_a_window_is_refused(experiment, keys, message):
    with pytest.raises(IctalError, match=message):
        experiment(**keys)
