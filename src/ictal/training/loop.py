"""The training loop for networks."""

import copy
import io
import math
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ictal.core.files import atomic
from ictal.core.parallel import pick_device
from ictal.core.progress import report_epoch
from ictal.features.store import Encoder
from ictal.models.base import Examples, Fitted, TrainingError
from ictal.models.network import Frozen, Network, Probe
from ictal.models.scaled import ScaledNetwork
from ictal.scoring.metrics import Ranking
from ictal.training.job import Job
from ictal.training.losses import labelled
from ictal.training.settings import Optimizer
from ictal.training.windows import LabelledWindows

_SCALER_WINDOWS = 1024
_SCALER_VALUES = 2**25


def fit_network(job: Job) -> Fitted:
    """Train a network on the labels. Of a frozen one, only the last layer is trained."""
    model = job.settings.model
    if not isinstance(model, Frozen):
        with new_network(job) as network:
            return train_network(job, network)
    device = pick_device(job.device)
    trunk = model.saved_trunk(job.parent, device) if job.parent else model.trunk(device)
    validation = None if job.validation is None else _Encoded(job.validation, trunk)
    job = replace(job, train=_Encoded(job.train, trunk), validation=validation, loaders=0)
    with new_network(job) as head:
        return replace(train_network(job, head), predictor=Probe(trunk, head))


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold torch to one thread, since sums depend on how they are divided."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def new_network(job: Job) -> Iterator[ScaledNetwork]:
    """Yield the parent, or an untrained network with its scaler fitted. Every fit starts here.

    Meanwhile torch is seeded and held to one thread.
    """
    model, options = job.settings.model, job.settings.optimizer
    assert isinstance(model, Network)
    assert options is not None
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    onednn = torch.backends.mkldnn.enabled
    # On many processors oneDNN fails on an LSTM in half precision, where torch's own code works.
    torch.backends.mkldnn.enabled = onednn and options.precision == "float32"  # type: ignore[assignment]
    torch.manual_seed(job.seed)
    try:
        with one_thread(), torch.backends.cudnn.flags(enabled=True, deterministic=True):
            network = model.scaled(job.spec)
            if parent := job.settings.parent:
                assert job.parent is not None
                network.load(job.parent)
                network.freeze(parent.freeze)
            else:
                sample = job.draw(job.rng(0))[: job.at_most(_SCALER_WINDOWS, _SCALER_VALUES)]
                network.fit_scaler(job.train.take(sample)[0], model.scaler == "by-feature")
            yield network.to(pick_device(job.device))
    finally:
        torch.backends.mkldnn.enabled = onednn


def train_network(job: Job, network: ScaledNetwork) -> Fitted:
    """Train on the labels. With validation windows and patience, the best epoch is kept."""
    settings, options, loss = job.settings, job.settings.optimizer, job.settings.loss
    assert options is not None
    assert loss is not None
    if settings.parent:
        options = options.model_copy(update={"lr": options.lr * settings.parent.lr_factor})

    descent, validation = Descent(job, network, options), job.validation_sample()
    patience = settings.training.patience if validation else None

    def best() -> int:
        return int(np.argmax(descent.history["holdout_auroc"])) + 1

    for epoch in descent.epochs(job.rounds or options.epochs):
        if patience and epoch > 1 and epoch - best() > patience:
            break
        rng = job.rng(epoch)
        for (batch,) in descent.batches(epoch, job.loaded(descent.split(job.draw(rng)), rng)):
            inputs, targets = map(network.tensor, batch)
            with descent.autocast():
                batch_loss = loss(*labelled(network(inputs), targets))
            descent.step(batch_loss)
        if validation:
            windows, classes = validation
            log_proba, truth = labelled(network.predict_log_proba(windows), torch.tensor(classes))
            found = {
                "holdout_loss": float(loss(log_proba, truth)),
                "holdout_auroc": Ranking(truth.numpy(), log_proba[:, 1].numpy()).auroc,
            }
            for name, value in found.items():
                descent.history.setdefault(name, []).append(value)
        if patience and best() == epoch:
            descent.keep()
    if descent.kept:
        network.load_state_dict(descent.kept)
    rounds = best() if patience else len(descent.history["train_loss"])
    return Fitted(network, rounds, descent.history)


class _Encoded(LabelledWindows):
    """Some windows as an encoder sees them. Each is worked out when first taken, and then kept."""

    def __init__(self, windows: LabelledWindows, encoder: Encoder) -> None:
        self._windows, self._encoder = windows, encoder
        self.shape, self.labels = (1, 1, encoder.width), windows.labels
        self.rejected = windows.rejected
        self.patient, self.corpus, self.corpora = windows.patient, windows.corpus, windows.corpora
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places = np.full(len(windows), -1)
        """Where in the file each window's code is, once it is known."""

    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        out = np.empty((len(picks), *self.shape), np.float32)
        if len(new := np.unique(picks[self._places[picks] < 0])):
            codes = np.ascontiguousarray(self._windows.encode(self._encoder, new), np.float32)
            self._places[new] = self._file.seek(0, os.SEEK_END) + out[0].nbytes * np.arange(
                len(new)
            )
            self._file.write(codes.data)
        for row, place in zip(out, self._places[picks].tolist(), strict=True):
            self._file.seek(place)
            self._file.readinto(row.data)
        return out, self.labels[picks].astype(np.int64)


class Descent:
    """One phase of gradient descent with Adam. A killed process resumes at its last whole epoch."""

    def __init__(
        self, job: Job, module: nn.Module, options: Optimizer, lr_key: str = "optimizer.lr"
    ) -> None:
        self._module, self._options, self._lr_key = module, options, lr_key
        self._checkpoint = next(job.checkpoints) if job.checkpoints else None
        self._device = next(module.parameters()).device.type
        self._adam = torch.optim.Adam(module.parameters(), weight_decay=options.weight_decay)
        self._scaler = torch.amp.GradScaler(self._device, enabled=options.precision == "float16")
        self._losses: list[Tensor] = []
        self.history: dict[str, list[float]] = {"train_loss": []}
        """Curves with a value for each epoch. Those that a caller adds are saved too."""
        self.kept: dict[str, Tensor] | None = None
        """The weights at the last call of `keep`."""

    def epochs(self, count: int) -> Iterator[int]:
        """Yield the numbers, from 1, of the epochs that are still to run, and save each at its end.

        Every epoch of every strategy passes through here.
        """
        if self._checkpoint:
            self._restore(self._checkpoint)
        report_epoch(len(self.history["train_loss"]), count, self.history)
        for epoch in range(len(self.history["train_loss"]) + 1, count + 1):
            yield epoch
            if self._checkpoint:
                self._save(self._checkpoint)
            report_epoch(epoch, count, self.history)

    def keep(self) -> None:
        self.kept = copy.deepcopy(self._module.state_dict())

    def split(self, picks: np.ndarray) -> list[np.ndarray]:
        """Split an epoch's windows into batches."""
        # Batch normalisation cannot take a single window.
        steps = max(1, min(math.ceil(len(picks) / self._options.batch_size), len(picks) // 2))
        return np.array_split(picks, steps)

    def batches(self, epoch: int, loaded: Iterable[list[Examples]]) -> Iterator[list[Examples]]:
        """Yield an epoch's batches. The caller takes a `step` on each."""
        self._adam.param_groups[0]["lr"] = self._options.lr_in(epoch)
        self._module.train()
        self._losses.clear()
        yield from loaded
        mean = float(torch.stack(self._losses).mean())
        if not math.isfinite(mean):
            raise TrainingError(f"The loss became {mean} in epoch {epoch}. Lower {self._lr_key}.")
        self.history["train_loss"].append(mean)

    def autocast(self) -> torch.autocast:
        """Return the context in which to compute a loss, for mixed precision."""
        precision = self._options.precision
        half = None if precision == "float32" else getattr(torch, precision)
        return torch.autocast(self._device, half, enabled=half is not None)

    def step(self, loss: Tensor) -> None:
        """Update the weights from one batch's loss."""
        self._adam.zero_grad()
        self._scaler.scale(loss).backward()
        self._scaler.unscale_(self._adam)
        nn.utils.clip_grad_norm_(self._module.parameters(), self._options.clip_norm)
        self._scaler.step(self._adam)
        self._scaler.update()
        self._losses.append(loss.detach())

    @property
    def _stateful(self) -> list[Any]:
        return [self._module, self._adam, self._scaler]

    @property
    def _generator(self) -> Any:
        """What dropout draws from. NumPy's generators are seeded anew for each epoch."""
        return torch if self._device == "cpu" else torch.get_device_module(self._device)

    def _save(self, file: Path) -> None:
        parts, buffer = [part.state_dict() for part in self._stateful], io.BytesIO()
        random = self._generator.get_rng_state()
        torch.save([self._device, parts, random, self.history, self.kept], buffer)
        # Another process may have finished the same fit, and cleared its checkpoints away.
        with suppress(FileNotFoundError), atomic(file) as draft:
            draft.write_bytes(buffer.getbuffer())

    def _restore(self, file: Path) -> None:
        try:
            device, parts, random, history, kept = torch.load(file, "cpu", weights_only=True)
        except Exception:  # Whatever is wrong with it, starting afresh gives the same weights.
            return
        if device == self._device:
            for part, state in zip(self._stateful, parts, strict=True):
                part.load_state_dict(state)
            self._generator.set_rng_state(random)
            self.history, self.kept = history, kept
