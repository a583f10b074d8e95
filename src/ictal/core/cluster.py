"""Running tasks on the workers of a Dask scheduler."""

import pickle
import platform
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

from ictal.core.digest import code_digest
from ictal.core.errors import IctalError
from ictal.core.progress import say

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
        shared = {"function": pickle.dumps(function), "code": code_digest("."), "here": Path.cwd()}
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


def _run(task: bytes, function: bytes, code: str, here: Path) -> Any:
    from threadpoolctl import threadpool_limits

    host = platform.node()
    if code != code_digest("."):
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
