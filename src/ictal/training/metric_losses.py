"""Kee's losses on embeddings, each as a batch's mean. The arguments have shape (batch, size)."""

from torch import Tensor


def _distance(one: Tensor, other: Tensor) -> Tensor:
    return (one - other).square().sum(dim=1)


def inter_squared(ecg: tuple[Tensor, Tensor], eeg: tuple[Tensor, Tensor], margin: float) -> Tensor:
    """Draw a window's two embeddings together, and push those of unlike classes apart.

    Each signal gives its seizure windows and its background windows.
    """
    together = _distance(ecg[0], eeg[0]) + _distance(ecg[1], eeg[1])
    apart = intra_squared(eeg[0], ecg[1], margin) + intra_squared(ecg[0], eeg[1], margin)
    return together.mean() + apart


def intra_squared(seizure: Tensor, background: Tensor, margin: float) -> Tensor:
    return (margin - _distance(seizure, background)).relu().mean()


def intra_triplet(anchor: Tensor, same: Tensor, other: Tensor, margin: float) -> Tensor:
    return (margin + _distance(anchor, same) - _distance(anchor, other)).relu().mean()
