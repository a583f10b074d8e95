import math

import pytest
import torch

from ictal.models.base import MODELS, InputSpec
from ictal.models.lstm_modules import Plastic


def test_a_plastic_layer_follows_ojas_rule():
    layer = Plastic(2, 0.5)
    layer.load_state_dict({"fixed": torch.tensor([[0.0, 1], [0, 0]]), "share": torch.ones(2, 2)})
    out, trace = layer(torch.tensor([[1.0, 2]]), torch.tensor([[[0.0, 0], [0.25, 0]]]))
    a, b = math.tanh(2 * 0.25), math.tanh(1)
    assert out[0].tolist() == pytest.approx([a, b], rel=1e-5)
    expected = [0.5 * a, 0.5 * b, 0.25 + 0.5 * a * (2 - a * 0.25), 0.5 * b * 2]
    assert trace.flatten().tolist() == pytest.approx(expected, rel=1e-5)


def test_nothing_is_remembered_from_one_window_to_the_next_even_in_training():
    torch.manual_seed(0)
    body = MODELS.create({"name": "memory-lstm", "hidden": 8}).build(InputSpec(4, 2, 3)).train()
    windows = torch.randn(5, 4, 2, 3)
    apart = torch.cat([body(window[None]) for window in windows])
    torch.testing.assert_close(body(windows), apart)
    assert len(apart.unique()) == 5
