"""What every loss must do."""

import torch
from torch import Tensor

from ictal.api.checks.base import require
from ictal.training.losses import Loss


def _value_and_gradient(loss: Loss, logits: Tensor, classes: list[int]) -> tuple[float, Tensor]:
    logits = logits.clone().requires_grad_()
    value = loss(logits.log_softmax(dim=1), torch.tensor(classes))
    require(
        isinstance(value, Tensor) and value.ndim == 0 and value.requires_grad,
        "It does not return a scalar tensor with a gradient. Use only torch's operations, and "
        "take the mean over the batch.",
    )
    value.backward()
    assert logits.grad is not None
    return value.item(), logits.grad


def _stays_finite(loss: Loss, logits: Tensor, classes: list[int]) -> bool:
    value, gradient = _value_and_gradient(loss, logits, classes)
    return abs(value) < float("inf") and bool(gradient.isfinite().all())


def favours_the_true_class(loss: Loss) -> None:
    for count in (2,) if loss.BINARY else (2, 4):
        classes, logits = list(range(count)), 2 * torch.eye(count)
        right, wrong = (_value_and_gradient(loss, x, classes)[0] for x in (logits, -logits))
        _, gradient = _value_and_gradient(loss, 0 * logits, classes)
        advice = "Check its sign." if count == 2 else "If it is only for detection, set BINARY."
        require(
            right < wrong and (gradient.diag() < 0).all(),
            f"With {count} classes, it does not fall as each true class gains. {advice}",
        )


def takes_a_batch_of_one_class(loss: Loss) -> None:
    require(
        all(_stays_finite(loss, torch.eye(2), [only, only]) for only in (0, 1)),
        "It or its gradient is not finite for a batch of one class. Guard each division by a "
        "class's count.",
    )


def takes_extreme_logits(loss: Loss) -> None:
    for size in (20, 200, 1e30):
        logits = torch.tensor([[0.0, size], [0, -size]])
        require(
            all(_stays_finite(loss, logits, classes) for classes in ([1, 0], [0, 1])),
            f"It or its gradient is not finite for logits of {size:g}. Work with the log "
            "probabilities as given, or clamp a probability before a logarithm or power.",
        )


CHECKS = (favours_the_true_class, takes_a_batch_of_one_class, takes_extreme_logits)
