"""Where work runs: worker processes, their threads, and the torch device."""

import warnings
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

from pydantic import Field

from ictal.core.progress import track
from ictal.core.settings import Settings

T = TypeVar("T")
R = TypeVar("R")


class Compute(Settings):
    """How much of the machine to use. Changing it reruns nothing."""

    jobs: int | None = Field(None, ge=1)
    """Worker processes, each with one thread. The default is one a core."""
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """Where networks train. `auto` takes CUDA or MPS if there is one."""

    def map(self, function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
        """Apply `function` to each item in parallel, and return the results in order."""
        import joblib

        jobs = (self.jobs or joblib.cpu_count()) if len(items) > 1 else 1
        with joblib.parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
            # joblib takes a worker's import of torch for a leak, and replaces it. Nothing is lost.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
            run = joblib.Parallel(jobs, return_as="generator", max_nbytes=None)
            return list(track(run(joblib.delayed(function)(x) for x in items), len(items), label))
