import numpy as np
import pytest
import torch
from helpers import NETWORK, bench_on, noise

from ictal import IctalError
from ictal.features.frontend import ComputedFrames, FrontEnd
from ictal.signals.channels import mirrored
from ictal.signals.montages import TEN_TWENTY
from ictal.signals.recording import ArrayRecording
from ictal.training.augment import AUGMENTATIONS
from ictal.training.loop import pick_device
from ictal.training.losses import LOSSES
from ictal.training.samplers import SAMPLERS
from ictal.training.windows import Windows

FRONT = FrontEnd(**{key: NETWORK[key] for key in ("montage", "features", "window_s")})
SIGNAL = noise(19, 192)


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


def test_cross_entropy_agrees_with_torch():
    logits, classes = torch.tensor([[1.0, 2], [3, -1]]), torch.tensor([0, 1])
    found = LOSSES.create("cross-entropy")(logits.log_softmax(1), classes)
    assert found == pytest.approx(float(torch.nn.functional.cross_entropy(logits, classes)))


def test_samplers(corpus, tmp_path):
    bench, rng = bench_on(corpus, tmp_path), np.random.default_rng(0)
    windows = Windows(bench.store(FRONT), bench.records[:4])
    balanced = SAMPLERS.create({"name": "balanced", "windows": 40}).draw(windows, rng)
    assert np.bincount(windows.take(balanced)[1]).tolist() == [20, 20]
    assert sorted(SAMPLERS.create("natural").draw(windows, rng)) == list(range(480))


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
