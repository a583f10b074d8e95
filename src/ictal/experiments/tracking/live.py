"""A stage's side of live logging: what it tells the relay of its experiments, folds and trials."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import NamedTuple

from ictal.core.messages import say
from ictal.core.progress import Progress, reason_of
from ictal.experiments.monitor import Listener, Place
from ictal.experiments.runs import Trial
from ictal.experiments.settings import Experiment, Value, dotted
from ictal.experiments.tracking import relay
from ictal.experiments.tracking.relay import REASON, WAITING, Update
from ictal.experiments.tracking.store import TrackingStore
from ictal.experiments.tracking.tracker import TRIAL_STATUS, Origin, tags_of

_START_AFTER_S = 3
"""The relay takes about this long to start, so a stage that trains for less does without it."""
_LAST_WAIT_S = 20
_FIT_STATUS = {"running": "RUNNING", "done": "FINISHED", "failed": "FAILED"}


class Planned(NamedTuple):
    """An experiment or a study's cell that a stage may train."""

    experiment: Experiment
    origin: Origin
    data: str
    """Its corpora, in words."""
    kind: str = "experiment"


class LiveRuns(Listener):
    """Keeps the state of each run that has begun to train, and sends each change to the relay."""

    def __init__(self, store: TrackingStore, planned: Callable[[str], Planned]) -> None:
        self._store, self._planned = store, planned
        self._runs: dict[tuple[str, str], Update] = {}
        self._relay: subprocess.Popen[str] | None = None
        self._began: float | None = None

    def trial_began(self, experiment: str, number: int, values: Mapping[str, Value]) -> None:
        run = self._run(experiment, "trial", number)
        run.params = {key: str(value) for key, value in values.items()}
        self._send(run)

    def trial_ended(self, experiment: str, number: int, trial: Trial) -> None:
        run = self._run(experiment, "trial", number)
        run.status = TRIAL_STATUS[trial.state]
        run.tags |= {"state": trial.state} | ({REASON: trial.error} if trial.error else {})
        run.metrics["objective"] = trial.objective
        self._send(run)

    def progressed(self, place: Place, progress: Progress) -> None:
        self._began = self._began or time.monotonic()
        run = self._run(place.experiment)
        if place.kind == "trial":
            run = self._run(place.experiment, "trial", place.number)
            run.metrics |= {f"fold{place.fold}_{k}": own for k, own in progress.curves.items()}
        elif place.kind == "fold":
            run = self._run(place.experiment, "fold", place.fold)
            run.metrics |= progress.curves
            run.status = _FIT_STATUS[progress.state]
            run.tags |= {REASON: progress.error} if progress.error else {}
        elif place.kind == "final":
            run.metrics |= progress.curves
        self._send(run)

    def waited(self) -> None:
        if self._began and time.monotonic() - self._began > _START_AFTER_S:
            self._start()

    def fail(self, experiment: str, reason: str, status: str = "FAILED") -> None:
        """End an experiment's run, and those of its folds and trials that are still going."""
        self._run(experiment).status = "RUNNING"
        for (name, _), run in self._runs.items():
            if name == experiment and run.status == "RUNNING":
                run.status, run.tags[REASON] = status, reason
                self._send(run)
        self._start()

    def flush(self) -> None:
        """Leave the runs waiting for what comes next, and wait until MLflow has them."""
        for run in (run for run in self._runs.values() if run.status == "RUNNING"):
            run.status = WAITING
            self._send(run)
        process, self._relay, self._runs, self._began = self._relay, None, {}, None
        if not process:
            return
        try:
            process.communicate(timeout=_LAST_WAIT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.communicate()
        if process.returncode:
            say("warning: MLflow did not take the curves as they grew. Training was not affected.")

    @property
    def unfinished(self) -> list[str]:
        """The experiments that have begun to train, and have not ended."""
        going = (key for key, run in self._runs.items() if run.status == "RUNNING")
        return [name for name, child in going if not child]

    def _run(self, name: str, kind: str = "", number: int = 0) -> Update:
        child = f"{kind} {number}" if kind else ""
        if (name, child) not in self._runs:
            if child:
                self._run(name)
            experiment, origin, data, own_kind = self._planned(name)
            tags = tags_of(name, experiment, origin) | {"data": data, "kind": kind or own_kind}
            # MLflow never changes a param, so those that a search may change wait for its end.
            searched = {key.partition(".")[0] for key in experiment.space}
            params = dotted({k: v for k, v in experiment.dump().items() if k not in searched})
            self._runs[name, child] = run = Update(
                origin.live or "",
                child,
                f"{name} {child or f'on {data}'}",
                tags | ({kind: str(number)} if kind else {}),
                {key: str(value) for key, value in params.items() if not key.startswith("search.")},
            )
            self._send(run)
        return self._runs[name, child]

    def _start(self) -> None:
        if self._relay:
            return
        # In a session of its own, it outlives a kill of the stage's whole process group.
        self._relay = subprocess.Popen(
            [sys.executable, "-m", relay.__name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            text=True,
            start_new_session=True,
        )
        self._write([str(self._store.database), str(self._store.artifacts)])
        for run in self._runs.values():
            self._send(run)

    def _send(self, run: Update) -> None:
        if self._relay:
            self._write(asdict(run))

    def _write(self, message: object) -> None:
        assert self._relay
        assert self._relay.stdin
        with suppress(OSError):  # `flush` says so if the relay has died.
            print(json.dumps(message), file=self._relay.stdin, flush=True)


@contextmanager
def live_runs(
    store: TrackingStore, planned: Callable[[str], Planned], name: str | None = None
) -> Iterator[LiveRuns]:
    """Show what trains in this block. An error fails those runs, and the experiment `name`."""
    runs = LiveRuns(store, planned)
    try:
        yield runs
    except BaseException as error:
        status = "FAILED" if isinstance(error, Exception) else "KILLED"
        for own in [name] if name else runs.unfinished:
            runs.fail(own, reason_of(error), status)
        raise
    finally:
        runs.flush()
