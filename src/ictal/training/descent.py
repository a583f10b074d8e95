"""One phase of gradient descent, which a killed process takes up at its last finished epoch."""

import copy
import io
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ictal.core.files import atomic
from ictal.models.base import TrainingError
from ictal.training.job import Job
from ictal.training.recipe import Optimizer


class Descent:
    """Adam on a module's weights, an epoch at a time."""

    def __init__(
        self, job: Job, module: nn.Module, options: Optimizer, lr_key: str = "optimizer.lr"
    ) -> None:
        self._module, self._options, self._lr_key = module, options, lr_key
        self._checkpoint = next(job.checkpoints) if job.checkpoints else None
        self._device = next(module.parameters()).device.type
        self._adam = torch.optim.Adam(module.parameters(), weight_decay=options.weight_decay)
        self._scaler = torch.amp.GradScaler(self._device, enabled=options.precision == "float16")
        self.history: dict[str, list[float]] = {"train_loss": []}
        """Curves with a value for each epoch. Those that a caller adds are saved too."""
        self.kept: dict[str, Any] | None = None
        """The weights at the last call of `keep`."""

    def epochs(self, count: int) -> Iterator[int]:
        """Yield the numbers, from 1, of the epochs that are still to run. Each is then saved."""
        if self._checkpoint:
            self._restore(self._checkpoint)
        for epoch in range(len(self.history["train_loss"]) + 1, count + 1):
            yield epoch
            if self._checkpoint:
                self._save(self._checkpoint)

    def keep(self) -> None:
        self.kept = copy.deepcopy(self._module.state_dict())

    def run_epoch(
        self, epoch: int, picks: np.ndarray, loss_of: Callable[[np.ndarray], Tensor]
    ) -> None:
        """Step through `picks` in batches, and note their mean loss."""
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
        self.history["train_loss"].append(mean)

    @property
    def _parts(self) -> list[Any]:
        return [self._module, self._adam, self._scaler]

    @property
    def _generator(self) -> Any:
        """What dropout draws from. NumPy's generators are seeded anew for each epoch."""
        return torch if self._device == "cpu" else torch.get_device_module(self._device)

    def _save(self, file: Path) -> None:
        parts, buffer = [part.state_dict() for part in self._parts], io.BytesIO()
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
            for part, state in zip(self._parts, parts, strict=True):
                part.load_state_dict(state)
            self._generator.set_rng_state(random)
            self.history, self.kept = history, kept
