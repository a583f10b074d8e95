import pytest
import torch

from ictal.models.base import MODELS, InputSpec
from ictal.models.dense_inception import NarrowConv


@pytest.mark.parametrize(("frames", "expected"), [(12, 10_926_763), (60, 17_055_403)])
def test_the_parameters_are_as_many_as_tangs_code_declares(frames, expected):
    with torch.device("meta"):
        body = MODELS.create("dense-inception").build(InputSpec(frames, 19, 100))
    assert sum(weights.numel() for weights in body.parameters()) == expected


@pytest.mark.parametrize("kernel", [1, 3, 7, 9, 21])
@pytest.mark.parametrize(("planes", "length"), [(4, 24), (4, 4), (5, 9), (8, 6), (1, 32), (4, 7)])
def test_folding_changes_nothing(kernel, planes, length):
    torch.manual_seed(0)
    layer, image = NarrowConv(3, planes, kernel), torch.randn(2, 3, 5, length)
    plain = torch.nn.functional.conv2d(image, layer.weight, layer.bias, padding="same").relu()
    torch.testing.assert_close(layer(image), plain)
