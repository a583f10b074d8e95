import os
import sys
from importlib.metadata import PackageNotFoundError
from importlib.util import find_spec

import pytest
import torch
from helpers import trainer_on

from ictal import IctalError
from ictal.api.checks import networks
from ictal.experiments.settings import Experiment
from ictal.models import braindecode
from ictal.scoring.metrics import Ranking
from ictal.training.job import Job

pytestmark = pytest.mark.filterwarnings("ignore:Parameter 'final_layer_with_constraint=False'")
BLOCK = {"montage": "double-banana", "window_s": 2}
BLOCK |= {"features": {"name": "waveform", "sfreq": 64, "f_max": 30, "knee_uv": 100}}


@pytest.fixture
def installed():
    if not (find_spec("braindecode") or os.environ.get("CI")):
        pytest.skip("the extra braindecode is not installed")


def experiment(model, **keys):
    return Experiment.parse(BLOCK | {"model": {"name": "braindecode"} | model} | keys, "params")


def built(**model):
    found = experiment(model)
    return found.model.build(found.spec)[1]


@pytest.mark.slow
@pytest.mark.parametrize("check", networks.CHECKS)
@pytest.mark.parametrize("architecture", ["EEGNet", "ShallowFBCSPNet", "EEGSimpleConv"])
def test_it_conforms(installed, architecture, check):
    """EEGSimpleConv needs the sampling rate, and resamples with torchaudio."""
    found = experiment({"architecture": architecture})
    check(found.model, found.spec)


def test_it_learns_from_a_corpus(installed, corpus, tmp_path):
    few = {"sampler": {"name": "balanced", "windows": 400}, "optimizer": {"epochs": 4, "lr": 0.01}}
    found, trainer = experiment({}, **few), trainer_on(corpus, tmp_path)
    sides = map(trainer.dataset(found).windows, (trainer.records[:12], trainer.records[12:]))
    job = Job(found, *sides, None, 0, "cpu")
    windows, classes = job.validation_sample()
    assert Ranking(classes, job.run().predictor.predict_proba(windows)[:, 1]).auroc > 0.7


@pytest.mark.slow
def test_it_is_given_its_options_and_the_windows_shape(installed):
    module = built(options={"F1": 3, "activation": "Tanh"})
    assert (module.F1, module.n_chans, module.n_times, module.sfreq) == (3, 18, 128, 64)
    assert any(isinstance(layer, torch.nn.Tanh) for layer in module.modules())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"architecture": "os.system"}, "braindecode has no 'os.system'.*EEGNet"),
        ({"options": {"drop_pro": 0}}, "EEGNet has no 'drop_pro'. Did you mean 'drop_prob'"),
        ({"options": {"activation": "init"}}, "found 'init'. Name a layer of torch.nn"),
        ({"architecture": "DGCNN"}, "DGCNN does not work on 18 channels of 128 samples.*chs_info"),
    ],
)
def test_what_braindecode_cannot_build_is_explained(installed, model, message):
    with pytest.raises(IctalError, match=message):
        built(**model)


def test_other_features_and_a_given_shape_are_refused():
    with pytest.raises(IctalError, match="Use the features waveform"):
        experiment({}, features="log-spectra")
    with pytest.raises(IctalError, match="found n_times, which ictal sets"):
        experiment({"options": {"n_times": 9}})


def test_without_the_extra_params_are_read_and_training_says_what_to_install(monkeypatch):
    def absent(name):
        raise PackageNotFoundError(name)

    monkeypatch.setattr(braindecode, "version", absent)
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    braindecode._architectures.cache_clear()
    for use in (experiment({}).model.external_digest, built):
        with pytest.raises(IctalError, match="Install ictal with its extra `braindecode`"):
            use()
