"""Where work runs: worker processes here or on a Dask cluster, and the torch device."""

import math
import pickle
import platform
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import Field, field_validator

from ictal.core.digest import package_digest
from ictal.core.messages import IctalError, say, track
from ictal.core.settings import Settings
from ictal.core.threads import cores

GPU = "GPU"
_CONNECT_S = 15
_ONE_AT_A_TIME = threading.Lock()


def results_from(
    address: str, function: Callable[[Any], Any], items: Sequence[Any], *, gpu: bool
) -> Iterator[Any]:
    """Yield the function's result for each item, in order. Dask reruns a dead worker's tasks."""
    resources = {GPU: 1} if gpu else None
    with _connected(address) as client:
        _look_at_workers(client.scheduler_info(-1)["workers"].values(), gpu=gpu)
        # As bytes, so that a worker compares its code before it unpickles anything.
        shared = {"function": pickle.dumps(function), "code": package_digest(), "here": Path.cwd()}
        tasks = [pickle.dumps(item) for item in items]
        for future in client.map(_run, tasks, pure=False, resources=resources, **shared):
            yield future.result()


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise IctalError(
            "compute.scheduler is set, but Dask is not installed. Install ictal with its extra "
            "`cluster`."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, TimeoutError):
        raise IctalError(
            f"compute.scheduler is {address}, but no Dask scheduler answers there. Start it, or "
            "remove the key to run on this machine."
        ) from None
    try:
        with warnings.catch_warnings():
            # Each task carries the catalog's rows. Scattered data would die with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            yield client
    except KilledWorker as error:
        raise IctalError(
            f"One task killed {error.allowed_failures + 1} Dask workers in turn, most often a sign "
            "of too little memory. Give the workers more, and run again. Finished work is kept."
        ) from None
    except CancelledError:
        raise IctalError(
            f"The Dask scheduler at {address} went away. Start it and run again. Finished work is "
            "kept."
        ) from None
    finally:
        client.close()


def _look_at_workers(workers: Any, *, gpu: bool) -> None:
    if not any(GPU in worker["resources"] or not gpu for worker in workers):
        say(f"Waiting for a Dask worker{f' started with --resources {GPU}=1' * gpu}.")
    if any(worker["nthreads"] > 1 for worker in workers):
        say("warning: a Dask worker runs one task at a time. Start more, with --nthreads 1.")


def is_dask_task() -> bool:
    """Return whether this process is a Dask worker in the middle of a task."""
    return _ONE_AT_A_TIME.locked()


def _run(task: bytes, function: bytes, code: str, here: Path) -> Any:
    from threadpoolctl import threadpool_limits

    host = platform.node()
    if code != package_digest():
        raise IctalError(
            f"The Dask worker on {host} has another version of ictal, or of a library under it. "
            "Restart the workers from this environment."
        )
    if not here.is_dir():
        raise IctalError(
            f"The Dask worker on {host} cannot see {here}. Put the project on storage that every "
            "worker has at the same path."
        )
    # Torch's seed and the current folder belong to the process, so its threads must take turns.
    with _ONE_AT_A_TIME, chdir(here):
        call, item = pickle.loads(function), pickle.loads(task)
        with threadpool_limits(1):
            return call(item)


T = TypeVar("T")
R = TypeVar("R")
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}")


def pick_device(wanted: str, key: str = "compute.device") -> str:
    """Turn the value of the setting `key` into a torch device that this machine has."""
    import torch

    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if wanted == "auto":
        return next((name for name, there in available.items() if there), "cpu")
    available |= {f"cuda:{number}": True for number in range(torch.cuda.device_count())}
    if not available.get(wanted, wanted == "cpu"):
        raise IctalError(f"{key} is {wanted}, but torch finds none. Set it to auto.")
    return wanted


class Compute(Settings):
    """Where the work runs. Changing it reruns nothing."""

    jobs: int | None = Field(None, ge=1)
    """Worker processes on this machine, each with one thread. The default is one a core."""
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """Where networks train. `auto` takes CUDA or MPS if there is one. With a scheduler, `cuda`
    sends them to the workers that have the resource `GPU`."""
    loaders: int | None = Field(None, ge=0)
    """Threads that read a network's next batches while it trains. One more augments them, in
    order, so results do not depend on this. The default is 2 for a GPU, and 0 for the CPU."""
    scheduler: str | None = None
    """A Dask scheduler, such as `tcp://head-node:8786`. Its workers then take the recordings, folds
    and trials."""

    @field_validator("scheduler")
    @classmethod
    def _check_address(cls, address: str | None) -> str | None:
        if address is None or _ADDRESS.fullmatch(address := address.strip().rstrip("/")):
            return address
        found = "a login, which must stay out of params" if "@" in address else repr(address)
        raise ValueError(f"found {found}. Give a host and port, as in tcp://head-node:8786.")

    @property
    def cores(self) -> int:
        return self.jobs or cores()

    def long_ones_apart(
        self, items: Sequence[T], size: Callable[[T], float]
    ) -> tuple[list[T], list[T]]:
        """Return the items that are best spread over all of this machine's cores, and the rest.

        Such an item is more than one core's share of the work, so the others would wait for it.
        """
        share = math.inf if self.scheduler else sum(map(size, items)) / self.cores
        return [i for i in items if size(i) > share], [i for i in items if size(i) <= share]

    def map(
        self, function: Callable[[T], R], items: Sequence[T], label: str, *, networks: bool = False
    ) -> list[R]:
        """Apply `function` to each item in parallel, and return the results in order.

        With `networks`, the tasks run on `device`. With no `label`, no progress is shown.
        """
        if self.scheduler and items:
            gpu = networks and self.device == "cuda"
            results = results_from(self.scheduler, function, items, gpu=gpu)
        else:
            results = self._here(function, items)
        return list(track(results, len(items), label) if label else results)

    def _here(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        import joblib
        from threadpoolctl import threadpool_limits

        if len(items) < 2 or (jobs := self.jobs or joblib.cpu_count()) == 1:
            with threadpool_limits(1):  # As a worker would, since sums depend on their division.
                yield from map(function, items)
            return
        with joblib.parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
            # joblib takes a worker's import of torch for a leak, and replaces it. Nothing is lost.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
            run = joblib.Parallel(jobs, return_as="generator", max_nbytes=None)
            try:
                yield from run(joblib.delayed(function)(x) for x in items)
            except BrokenExecutor:
                raise IctalError(
                    "A worker process died, most often a sign of too little memory. Lower "
                    "compute.jobs and run again. Finished work is kept."
                ) from None
