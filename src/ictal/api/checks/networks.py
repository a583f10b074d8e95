"""What every network must do. Each check seeds torch."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ictal.api.checks.base import alike, require
from ictal.models.base import InputSpec
from ictal.models.network import Network
from ictal.models.scaled import ScaledNetwork
from ictal.training.losses import labelled

_WINDOWS, _STEPS = 6, 400
_SURE = 0.6
_ROUNDING = 1e-4


def untrained(model: Network, spec: InputSpec, seed: int = 0) -> tuple[ScaledNetwork, Tensor]:
    """Return a new network, and some windows of noise."""
    torch.manual_seed(seed)
    return model.scaled(spec), torch.randn(_WINDOWS, spec.frames, spec.channels, spec.features)


def learns(
    network: ScaledNetwork, windows: Tensor, classes: Tensor, lr: float, spared: float = 0
) -> bool:
    """Train until all but the share `spared` of the true classes have a probability above 0.6.

    It stops there, since a network that is trained on can collapse again, and rounding decides
    whether it does.
    """

    def of_truth(log_proba: Tensor) -> Tensor:
        log_proba, truth = labelled(log_proba, classes)
        return log_proba[range(len(truth)), truth]

    adam = torch.optim.Adam(network.parameters(), lr, fused=True)
    for _ in range(_STEPS):
        log_proba = of_truth(network.train()(windows))
        adam.zero_grad()
        (-log_proba.mean()).backward()
        adam.step()
        if log_proba.exp().quantile(spared) > _SURE:
            # Batch normalisation's running statistics lag, and divide by n - 1 where training
            # divides by n. With a few windows, that adds up over a deep network.
            copies = min(32, max(1, 2**18 // windows.numel()))
            torch.optim.swa_utils.update_bn([windows.repeat(copies, 1, 1, 1)], network)
            if of_truth(network.predict_log_proba(windows.numpy())).exp().quantile(spared) > _SURE:
                return True
    return False


def gives_a_logit_for_each_class(model: Network, spec: InputSpec) -> None:
    network, windows = untrained(model, spec)
    found, steps = tuple(network(windows).shape), (spec.seconds,) * model.BY_SECOND
    require(
        found == (_WINDOWS, *steps, spec.classes),
        f"For {_WINDOWS} windows and {spec.classes} classes its scores have shape {found}. Return "
        "(batch, classes), or from a SequenceNetwork (batch, steps, classes).",
    )


def takes_masked_signal(model: Network, spec: InputSpec) -> None:
    network, windows = untrained(model, spec)
    windows[0], windows[1, 0], windows[2, -1, 0], windows[3, :, 0] = (np.nan,) * 4
    require(
        network(windows).isfinite().all(),
        "Its scores are not finite where a channel, a frame or a window is masked. The module gets "
        "0 there, so guard each division and logarithm.",
    )


def scores_each_window_by_itself(model: Network, spec: InputSpec) -> None:
    network, windows = untrained(model, spec)
    alone, together = (network.predict_log_proba(windows[:n].numpy()) for n in (1, _WINDOWS))
    require(
        alike(alone.exp().numpy(), together[:1].exp().numpy(), _ROUNDING),
        "A window's score depends on the rest of its batch, or on chance. Compute nothing across "
        "the first axis, set `batch_first` in a recurrent layer, and drop out only in training.",
    )


def has_a_gradient_for_every_parameter(model: Network, spec: InputSpec) -> None:
    network, windows = untrained(model, spec)
    network.eval()  # In training, batch normalisation cancels the bias before it.
    network(windows)[..., 1].sum().backward()
    idle = [
        key
        for key, weights in network.body.named_parameters()
        if weights.requires_grad
        and (weights.grad is None or not 0 < weights.grad.abs().max() < float("inf"))
    ]
    require(
        not idle,
        f"The gradient is 0 or not finite for {', '.join(idle)}. Use each layer in `forward`, or "
        "turn off its `requires_grad`.",
    )


def is_decided_by_the_seed_and_kept_by_saving(model: Network, spec: InputSpec) -> None:
    (network, windows), (again, _) = untrained(model, spec), untrained(model, spec)
    require(
        alike(again.predict_proba(windows.numpy()), network.predict_proba(windows.numpy())),
        "One seed gave two networks. Draw every random number from torch.",
    )
    network.train()(windows)  # Running statistics must be kept too.
    with tempfile.TemporaryDirectory() as folder:
        network.save(Path(folder))
        torch.manual_seed(1)
        if model.FROZEN:  # No trunk was built.
            loaded = Network.on_device(model, Path(folder), spec, "cpu")
        else:
            loaded = model.load(Path(folder), spec)
    found, wanted = (one.predict_proba(windows.numpy()) for one in (loaded, network))
    require(
        alike(found, wanted, 0 if isinstance(loaded, ScaledNetwork) else _ROUNDING),
        "Its scores change when it is saved and loaded. Hold layers in an `nn.ModuleList` rather "
        "than a list, and other tensors with `register_buffer`.",
    )


def learns_an_obvious_seizure(model: Network, spec: InputSpec) -> None:
    """The seizure is a large rhythm. For a `SequenceNetwork` it fills half of each window."""
    torch.manual_seed(0)
    classes = torch.arange(8) % 2
    if model.BY_SECOND:
        classes = (classes[:, None] + (torch.arange(spec.seconds) >= spec.seconds // 2)) % 2
    frames, by_second = torch.arange(spec.frames), classes.reshape(len(classes), -1)
    ictal = by_second[:, frames * by_second.shape[1] // spec.frames] * (2 + 2 * frames.cos())
    windows = torch.randn(*ictal.shape, spec.channels, spec.features) + ictal[..., None, None]
    spared = 0.2 * model.BY_SECOND  # Its steps may be too coarse for the seconds at the onset.
    require(
        any(learns(model.scaled(spec), windows, classes, lr, spared) for lr in (0.01, 0.001)),
        f"{_STEPS} steps did not teach it {len(classes)} windows. Return logits, with no softmax "
        "or sigmoid, and check the order of the axes.",
    )


CHECKS = (
    gives_a_logit_for_each_class,
    takes_masked_signal,
    scores_each_window_by_itself,
    has_a_gradient_for_every_parameter,
    is_decided_by_the_seed_and_kept_by_saving,
    learns_an_obvious_seizure,
)
