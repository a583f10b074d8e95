"""These use the real weights, from the Hugging Face hub or its local cache."""

import numpy as np
import pytest
import torch
from helpers import TYPES, trainer_on
from matplotlib import cbook, image
from safetensors.torch import load_file, save_file

from ictal import IctalError
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.settings import Experiment
from ictal.models import resnet
from ictal.models.base import MODELS
from ictal.models.resnet import PUBLISHED_FILE, find_weights

RESNET = {"name": "resnet-50", "size": 32}


@pytest.fixture(scope="module")
def file():
    return find_weights("timm/resnet50.a1_in1k")


def test_every_trunk_tensor_is_used_and_the_network_knows_a_photograph(file):
    published, network = load_file(file), resnet.load_resnet50(file)
    own = network.state_dict()
    assert published.keys() - own.keys() == {"fc.weight", "fc.bias"}
    assert all(torch.equal(own[key], published[key]) for key in own)
    assert sum(weights.numel() for weights in network.parameters()) == 25_557_032 - 2_049_000
    photo = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))[:512:2, ::2]
    photo = (photo / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    codes = network(torch.tensor(photo, dtype=torch.float32).permute(2, 0, 1)[None])
    logits = codes[0] @ published["fc.weight"].T + published["fc.bias"]
    military_uniform, bow_tie = 652, 457
    assert logits.argmax() in (military_uniform, bow_tie)


def test_an_image_shows_amplitude_only_on_a_fixed_scale():
    windows = np.random.default_rng(0).normal(2, 0.3, (1, 1, 20, 24)).astype(np.float32)
    for options, sees_it in (({}, False), ({"black_and_white": [0, 4]}, True)):
        trunk = MODELS.create(RESNET | options).trunk("cpu")
        assert np.allclose(trunk(windows), trunk(windows + 1), atol=0.01) != sees_it


def test_weights_come_from_a_folder_too_and_wrong_ones_are_refused(file, tmp_path):
    def trunk(weights):
        return MODELS.create(RESNET | {"weights": str(weights)}).trunk("cpu")

    for absent in (tmp_path, tmp_path / "nowhere", "resnet50", "./weights"):
        with pytest.raises(IctalError, match=r"there is no .*model\.safetensors\. Give the folder"):
            trunk(absent)
    tensors = {key: value for key, value in load_file(file).items() if "fc." not in key}
    save_file(tensors, tmp_path / PUBLISHED_FILE)
    windows = np.random.default_rng(0).normal(size=(2, 1, 20, 24)).astype(np.float32)
    np.testing.assert_array_equal(trunk(tmp_path)(windows), trunk("timm/resnet50.a1_in1k")(windows))
    (tmp_path / "odd").mkdir()
    odd = {"conv1.weight": tensors["bn1.bias"].clone(), "head.bias": tensors["bn1.bias"]}
    save_file(odd, tmp_path / "odd" / PUBLISHED_FILE)
    with pytest.raises(IctalError, match=r"lacks bn1\.w.*also has head\.bias.*shape in conv1"):
        trunk(tmp_path / "odd")
    (tmp_path / "odd" / PUBLISHED_FILE).write_text("version https://git-lfs")
    with pytest.raises(IctalError, match="is damaged"):
        MODELS.create(RESNET | {"weights": str(tmp_path / "odd")}).external_digest()


def test_the_trunk_sees_a_window_once_whatever_the_epochs_folds_and_trials(
    corpus, tmp_path, monkeypatch
):
    seen, call = [], resnet._Trunk.__call__
    monkeypatch.setattr(
        resnet._Trunk, "__call__", lambda own, x: seen.append(len(x)) or call(own, x)
    )
    trainer = trainer_on(corpus, tmp_path)
    block = TYPES | {"model": RESNET, "overlap": 0, "window_s": 4}
    trials = [Experiment(**block, optimizer={"epochs": 3, "lr": lr}) for lr in (0.001, 0.002)]
    folds = trainer.folds(trials[0], split_patients(trainer.records, SplitSettings(folds=3)))
    fits = trainer.fit_folds([(trial, fold) for trial in trials for fold in folds], "")
    assert sum(seen) == sum(fit.held_out_scores[:, 1].sum() for fit in fits[:3]) > 100
    losses = [fit.summary.history["train_loss"] for fit in fits]
    assert all(curve[-1] < curve[0] for curve in losses)
    windows = trainer.dataset(trials[0]).windows(trainer.records)
    drawn = windows.labels[trials[0].sampler.draw(windows, np.random.default_rng(0))]
    assert np.bincount(drawn[3:17]).tolist() == [2] * 7
