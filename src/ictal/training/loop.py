"""The training loop for networks."""

import copy
import math
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from ictal.core.errors import IctalError
from ictal.models.base import Fitted, TrainingError
from ictal.models.network import Network, ScaledNetwork
from ictal.scoring.ranking import Ranking
from ictal.training.recipe import Job

_SCALER_WINDOWS = 1024


def pick_device(wanted: str) -> str:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if wanted == "auto":
        return next((name for name, there in available.items() if there), "cpu")
    if not available.get(wanted, True):
        raise IctalError(f"compute.device is {wanted}, but torch finds none. Set it to auto.")
    return wanted


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seed torch and hold it to one thread, since sums depend on how they are divided."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    try:
        with torch.backends.cudnn.flags(enabled=True, deterministic=True):
            yield
    finally:
        torch.set_num_threads(threads)


def train_network(job: Job, patience: int | None) -> Fitted:
    recipe, options = job.recipe, job.recipe.optimizer
    assert isinstance(recipe.model, Network)
    assert options is not None
    assert recipe.loss is not None
    with _repeatable(job.seed):
        network = ScaledNetwork(recipe.model.build(job.spec), job.spec)
        sample = recipe.sampler.draw(job.train, job.rng(0))[:_SCALER_WINDOWS]
        network.fit_scaler(job.train.take(sample)[0])
        network.to(pick_device(job.device))
        adam = torch.optim.Adam(network.parameters(), options.lr, weight_decay=options.weight_decay)
        holdout = job.holdout_sample()
        history: dict[str, list[float]] = defaultdict(list)
        kept, weights = 0, None
        for epoch in range(1, (job.rounds or options.epochs) + 1):
            history["train_loss"].append(_run_epoch(job, network, adam, epoch))
            if holdout:
                windows, classes = holdout
                log_proba = network.predict_log_proba(windows)
                history["holdout_loss"].append(float(recipe.loss(log_proba, torch.tensor(classes))))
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


def _run_epoch(job: Job, network: ScaledNetwork, adam: torch.optim.Adam, epoch: int) -> float:
    recipe, options, rng = job.recipe, job.recipe.optimizer, job.rng(epoch)
    assert options is not None
    assert recipe.loss is not None
    network.train()
    picks = recipe.sampler.draw(job.train, rng)
    losses = []
    for batch in np.array_split(picks, math.ceil(len(picks) / options.batch_size)):
        windows, classes = map(network.tensor, job.augmented(batch, rng))
        loss = recipe.loss(network(windows), classes)
        adam.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), options.clip_norm)
        adam.step()
        losses.append(loss.detach())
    mean = float(torch.stack(losses).mean())
    if not math.isfinite(mean):
        raise TrainingError(f"The loss became {mean} in epoch {epoch}. Lower optimizer.lr.")
    return mean
