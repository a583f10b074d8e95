import pytest
import torch
from torch import nn

from ictal.models.base import MODELS, InputSpec


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("resnet-18-1d", 11_689_512),
        ("densenet-169", 14_149_480),
        ("convnext", 28_589_128),
        # Its authors give the head's four convolutions a bias before their normalisation.
        ("hrnet-w30", 37_712_220 - (256 + 512 + 1024 + 2048)),
        # With normalisation in place of 5,504 biases, and a mean in place of 7 × 7 flattened.
        ("vgg-19", 143_678_248 - 5504 - 48 * 512 * 4096),
    ],
)
def test_with_square_kernels_a_backbone_has_the_picture_networks_parameters(name, published):
    with torch.device("meta"):
        encoder = MODELS.create({"name": name, "embedding": 1000}).build(InputSpec(224, 3, 1))
    count = sum(w.numel() for w in (*encoder.trunk.parameters(), *encoder.projection.parameters()))
    kernels = [layer.weight for layer in encoder.modules() if isinstance(layer, nn.Conv1d)]
    assert count + sum(w.numel() * (w.shape[2] - 1) for w in kernels) == published


def test_an_embedding_is_a_unit_vector():
    encoder = MODELS.create({"name": "vgg-19", "width": 0.05}).build(InputSpec(50, 2, 1))
    found = encoder.embed(torch.randn(3, 50, 2, 1))
    assert found.shape == (3, 128)
    assert found.norm(dim=1).tolist() == pytest.approx([1, 1, 1], abs=1e-5)
