"""Where work runs: worker processes here or on a cluster, their threads, and the torch device."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Literal, TypeVar

from pydantic import Field, field_validator

from ictal.core.cluster import results_from
from ictal.core.errors import IctalError
from ictal.core.progress import track
from ictal.core.settings import Settings

T = TypeVar("T")
R = TypeVar("R")
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}")


class Compute(Settings):
    """Where the work runs. Changing it reruns nothing."""

    jobs: int | None = Field(None, ge=1)
    """Worker processes on this machine, each with one thread. The default is one a core."""
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """Where networks train. `auto` takes CUDA or MPS if there is one. With a scheduler, `cuda`
    sends them to the workers that have the resource `GPU`."""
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

    def map(
        self, function: Callable[[T], R], items: Sequence[T], label: str, *, networks: bool = False
    ) -> list[R]:
        """Apply `function` to each item in parallel, and return the results in order.

        With `networks`, the tasks run on `device`.
        """
        if self.scheduler and items:
            gpu = networks and self.device == "cuda"
            results = results_from(self.scheduler, function, items, gpu=gpu)
        else:
            results = self._here(function, items)
        return list(track(results, len(items), label))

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
