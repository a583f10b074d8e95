"""The training loop for networks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ictal.core.errors import IctalError
from ictal.models.base import Fitted
from ictal.models.network import Network, ScaledNetwork
from ictal.scoring.ranking import Ranking
from ictal.training.descent import Descent
from ictal.training.job import Job

_SCALER_WINDOWS = 1024
_SCALER_VALUES = 2**25


def pick_device(wanted: str) -> str:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if wanted == "auto":
        return next((name for name, there in available.items() if there), "cpu")
    if not available.get(wanted, True):
        raise IctalError(f"compute.device is {wanted}, but torch finds none. Set it to auto.")
    return wanted


@contextmanager
def new_network(job: Job) -> Iterator[ScaledNetwork]:
    """Yield an untrained network with its scaler fitted.

    Meanwhile torch is seeded and held to one thread, since sums depend on how they are divided.
    """
    model, options = job.recipe.model, job.recipe.optimizer
    assert isinstance(model, Network)
    assert options is not None
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    threads, onednn = torch.get_num_threads(), torch.backends.mkldnn.enabled
    # On many processors oneDNN fails on an LSTM in half precision, where torch's own code works.
    torch.backends.mkldnn.enabled = onednn and options.precision == "float32"  # type: ignore[assignment]
    torch.set_num_threads(1)
    torch.manual_seed(job.seed)
    try:
        with torch.backends.cudnn.flags(enabled=True, deterministic=True):
            network = model.scaled(job.spec)
            sample = job.draw(job.rng(0))[: job.at_most(_SCALER_WINDOWS, _SCALER_VALUES)]
            network.fit_scaler(job.train.take(sample)[0], model.scaler == "by-feature")
            yield network.to(pick_device(job.device))
    finally:
        torch.set_num_threads(threads)
        torch.backends.mkldnn.enabled = onednn


def train_network(job: Job, network: ScaledNetwork) -> Fitted:
    """Train on the labels. With a holdout and patience, the best epoch's weights are kept."""
    recipe, options, loss = job.recipe, job.recipe.optimizer, job.recipe.loss
    assert options is not None
    assert loss is not None

    def loss_of(rng: np.random.Generator, batch: np.ndarray) -> Tensor:
        windows, classes = map(network.tensor, job.augmented(batch, rng))
        return loss(network(windows), classes)

    descent, holdout = Descent(job, network, options), job.holdout_sample()
    patience = recipe.training.patience if holdout else None

    def best() -> int:
        return int(np.argmax(descent.history["holdout_auroc"])) + 1

    for epoch in descent.epochs(job.rounds or options.epochs):
        if patience and epoch > 1 and epoch - best() > patience:
            break
        rng = job.rng(epoch)
        descent.run_epoch(epoch, job.draw(rng), partial(loss_of, rng))
        if holdout:
            windows, classes = holdout
            log_proba = network.predict_log_proba(windows)
            found = {
                "holdout_loss": float(loss(log_proba, torch.tensor(classes))),
                "holdout_auroc": Ranking(classes, log_proba[:, 1].numpy()).auroc,
            }
            for name, value in found.items():
                descent.history.setdefault(name, []).append(value)
        if patience and best() == epoch:
            descent.keep()
    if descent.kept:
        network.load_state_dict(descent.kept)
    rounds = best() if patience else len(descent.history["train_loss"])
    return Fitted(network, rounds, descent.history)
