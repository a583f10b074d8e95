"""The training loop for networks."""

import copy
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from ictal.core.errors import IctalError
from ictal.models.base import Fitted, TrainingError
from ictal.models.network import Network, ScaledNetwork
from ictal.scoring.ranking import Ranking
from ictal.training.recipe import Job, Optimizer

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


class Descent:
    """Adam on a module's weights, an epoch at a time."""

    def __init__(self, module: nn.Module, options: Optimizer, lr_key: str = "optimizer.lr") -> None:
        self._module, self._options, self._lr_key = module, options, lr_key
        self._device = next(module.parameters()).device.type
        self._adam = torch.optim.Adam(module.parameters(), weight_decay=options.weight_decay)
        self._scaler = torch.amp.GradScaler(self._device, enabled=options.precision == "float16")

    def run_epoch(
        self, epoch: int, picks: np.ndarray, loss_of: Callable[[np.ndarray], Tensor]
    ) -> float:
        """Step through `picks` in batches, and return their mean loss."""
        options, losses = self._options, []
        self._adam.param_groups[0]["lr"] = options.lr_in(epoch)
        self._module.train()
        # Batch normalisation cannot take a single window.
        steps = max(1, min(math.ceil(len(picks) / options.batch_size), len(picks) // 2))
        half = None if options.precision == "float32" else getattr(torch, options.precision)
        for batch in np.array_split(picks, steps):
            with torch.autocast(self._device, half, enabled=half is not None):
                loss = loss_of(batch)
            self._adam.zero_grad()
            self._scaler.scale(loss).backward()
            self._scaler.unscale_(self._adam)
            nn.utils.clip_grad_norm_(self._module.parameters(), options.clip_norm)
            self._scaler.step(self._adam)
            self._scaler.update()
            losses.append(loss.detach())
        mean = float(torch.stack(losses).mean())
        if not math.isfinite(mean):
            raise TrainingError(f"The loss became {mean} in epoch {epoch}. Lower {self._lr_key}.")
        return mean


def train_network(job: Job, network: ScaledNetwork) -> Fitted:
    """Train on the labels. With a holdout and patience, the best epoch's weights are kept."""
    recipe, options, loss = job.recipe, job.recipe.optimizer, job.recipe.loss
    assert options is not None
    assert loss is not None

    def loss_of(rng: np.random.Generator, batch: np.ndarray) -> Tensor:
        windows, classes = map(network.tensor, job.augmented(batch, rng))
        return loss(network(windows), classes)

    descent, patience = Descent(network, options), recipe.training.patience
    holdout = job.holdout_sample()
    history: dict[str, list[float]] = defaultdict(list)
    kept, weights = 0, None
    for epoch in range(1, (job.rounds or options.epochs) + 1):
        rng = job.rng(epoch)
        picks = job.draw(rng)
        history["train_loss"].append(descent.run_epoch(epoch, picks, partial(loss_of, rng)))
        if holdout:
            windows, classes = holdout
            log_proba = network.predict_log_proba(windows)
            history["holdout_loss"].append(float(loss(log_proba, torch.tensor(classes))))
            history["holdout_auroc"].append(Ranking(classes, log_proba[:, 1].numpy()).auroc)
        if not (holdout and patience):
            kept = epoch
        elif np.argmax(history["holdout_auroc"]) + 1 == epoch:
            kept, weights = epoch, copy.deepcopy(network.state_dict())
        elif epoch - kept >= patience:
            break
    if weights:
        network.load_state_dict(weights)
    return Fitted(network, kept, dict(history))
