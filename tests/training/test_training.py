from collections import Counter

import numpy as np
import pytest
import torch
from helpers import NETWORK, eeg_like, trainer_on

from ictal import IctalError
from ictal.core.parallel import pick_device
from ictal.experiments.settings import Experiment
from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.signals.channels import mirrored
from ictal.signals.montages import TEN_TWENTY
from ictal.signals.recording import ArrayRecording
from ictal.training.augment import AUGMENTATIONS
from ictal.training.samplers import SAMPLERS
from ictal.training.settings import Optimizer

FRONT = Preprocessing(**{key: NETWORK[key] for key in ("montage", "features", "window_s")})
SIGNAL = eeg_like(19, 192)


def window(signal, names=TEN_TWENTY):
    return ComputedFrames(ArrayRecording(signal, 64, names), FRONT)[0:3][None]


def augmented(**augmentation):
    windows = window(SIGNAL)
    AUGMENTATIONS.create(augmentation).bind(FRONT)(windows, np.random.default_rng(0))
    return windows


def test_mirroring_features_equals_mirroring_the_head():
    expected = window(SIGNAL, [mirrored(name) for name in TEN_TWENTY])
    np.testing.assert_allclose(augmented(name="mirror", p=1), expected, atol=1e-4)


def test_scaling_features_equals_scaling_the_signal():
    gain = np.random.default_rng(0).uniform(0.5, 1.5)
    np.testing.assert_allclose(
        augmented(name="scale", spread=0.5), window(SIGNAL * gain), atol=1e-3
    )


def test_flipping_wavelet_power_equals_reversing_the_signal():
    preprocessing = Preprocessing(
        montage="referential", features={"name": "wavelets", "decimation": 1}, window_s=2
    )
    signal = eeg_like(19, 256)

    def power(signal):
        return preprocessing.finish(
            ComputedFrames(ArrayRecording(signal, 128, TEN_TWENTY), preprocessing)[0:2][None]
        )

    found = power(signal)
    AUGMENTATIONS.create({"name": "flip", "p": 1}).bind(preprocessing)(
        found, np.random.default_rng(0)
    )
    np.testing.assert_allclose(found, power(signal[:, ::-1]), atol=0.02)


def test_spec_augment_hides_one_band_and_one_stretch_of_a_channel_behind_the_mean():
    before = np.random.default_rng(0).normal(5, 1, (200, 50, 6, 40)).astype(np.float32)
    before[:, :, 5] = np.nan
    after = before.copy()
    AUGMENTATIONS.create("spec-augment").bind(FRONT)(after, np.random.default_rng(1))
    assert np.isnan(after[:, :, 5]).all()
    hidden = (after != before)[:, :, :5]
    means = np.nanmean(before, axis=(1, 2, 3))
    np.testing.assert_allclose(after[:, :, :5][hidden], means[np.nonzero(hidden)[0]], rtol=1e-4)
    stretches, bands = hidden.all(axis=3), hidden.all(axis=1)
    assert (hidden == stretches[..., None] | bands[:, None]).all()
    assert (stretches.sum(axis=1).max(), bands.sum(axis=2).max()) == (5, 4)
    assert hidden.any(axis=(1, 2, 3)).mean() == pytest.approx(0.5, abs=0.1)
    assert bands.any(axis=2).mean() == pytest.approx(0.5 * 0.5 * 0.8, abs=0.05)


def test_the_cosine_schedule_agrees_with_torch():
    options = Optimizer(epochs=7, lr=0.1, schedule="cosine")
    sgd = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(sgd, 7)
    for epoch in range(1, 8):
        assert options.lr_in(epoch) == pytest.approx(schedule.get_last_lr()[0])
        sgd.step()
        schedule.step()
    assert Optimizer(lr=0.1).lr_in(9) == 0.1


def test_samplers(corpus, tmp_path):
    trainer, rng = trainer_on(corpus, tmp_path), np.random.default_rng(0)
    windows = trainer.dataset(Experiment(**NETWORK)).windows(trainer.records[:4])
    balanced = SAMPLERS.create({"name": "balanced", "windows": 40}).draw(windows, rng)
    assert np.bincount(windows.take(balanced)[1]).tolist() == [20, 20]
    again = SAMPLERS.create({"name": "balanced", "min_windows": 1000}).draw(windows, rng)
    assert np.bincount(windows.labels[again]).tolist() == [500, 500]
    assert np.ptp(np.bincount(again, minlength=480)[windows.labels == 1]) <= 1
    assert sorted(SAMPLERS.create("natural").draw(windows, rng)) == list(range(480))
    each = SAMPLERS.create({"name": "per-patient", "windows": 300}).draw(windows, rng)
    patients = np.array([record.patient for record in trainer.records[:4]]).repeat(120)
    assert (
        list(Counter(zip(patients[each], windows.labels[each], strict=True)).values()) == [150] * 4
    )


@pytest.mark.parametrize(
    ("cuda", "mps", "device"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")]
)
def test_a_gpu_is_taken_where_there_is_one(monkeypatch, cuda, mps, device):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert pick_device("auto") == device
    if not cuda:
        with pytest.raises(IctalError, match="finds none"):
            pick_device("cuda")
