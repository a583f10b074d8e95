"""The process that shows a stage's runs in MLflow while they train.

It reads JSON lines from the stage: first the store's two paths, then an `Update` for each change.
Training never waits for it, whether MLflow is slow or down. If its input ends while a run is still
going, the stage was killed, and it says so in MLflow.
"""

import json
import queue
import sys
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock

from ictal.experiments.tracking.store import PARENT, Series, TrackingStore

LIVE = "live"
"""The tag by which a run is found again, to be resumed or finished."""
REASON = "error"
WAITING = "SCHEDULED"
"""The status of a run whose stage has ended, and which waits for the next."""
_BATCH_S = 1
_RETRY_S = 30


@dataclass
class Update:
    """The present state of an experiment's run, or of one of its folds or trials."""

    live: str
    child: str
    """Such as `fold 2`. It is empty for the experiment's own run."""
    name: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float | list[float | None] | None] = field(default_factory=dict)
    status: str = "RUNNING"


class _Sender:
    def __init__(self, store: TrackingStore) -> None:
        self._store = store
        self._lock = FileLock(store.database.parent / ".ictal/live.lock")
        self._ids: dict[tuple[str, str], str] = {}
        self._steps: dict[str, dict[str, int]] = {}
        self._states: dict[str, tuple[str, dict[str, str]]] = {}

    def send(self, update: Update) -> None:
        store, run_id = self._store, self._run_of(update)
        metrics: Series = update.metrics
        is_new = self._states.get(run_id) != (update.status, update.tags)
        tags, params = (update.tags, update.params) if is_new else ({}, {})
        store.extend(run_id, tags, params, metrics, self._steps.setdefault(run_id, {}))
        if is_new:
            store.set_status(run_id, update.status, update.tags.get(REASON))
        self._states[run_id] = update.status, update.tags

    def _run_of(self, update: Update) -> str:
        """Find the run that an earlier or a simultaneous stage made, or else make one."""
        if (key := (update.live, update.child)) in self._ids:
            return self._ids[key]
        with self._lock:
            found = self._store.unfinished(update.live)
            self._ids |= {(update.live, child): run_id for child, run_id in found.items()}
            if key not in self._ids:
                parent = {PARENT: self._ids[update.live, ""]} if update.child else {}
                tags = update.tags | parent | {LIVE: update.live, "child": update.child}
                self._ids[key] = self._store.create(update.name, tags)
        return self._ids[key]


def relay(lines: Iterable[str]) -> bool:
    """Send the updates until the input ends. Return whether MLflow then has them all."""
    waiting: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def read() -> None:
        for line in lines:
            waiting.put(line if line.endswith("\n") else None)
        waiting.put(None)

    threading.Thread(target=read, daemon=True).start()
    sender = _Sender(TrackingStore(*map(Path, json.loads(waiting.get() or "[]"))))
    latest: dict[tuple[str, str], Update] = {}
    unsent: dict[tuple[str, str], Update] = {}
    ended, retry_at = False, 0.0
    while not ended:
        deadline = time.monotonic() + _BATCH_S
        while not ended and (wait_s := deadline - time.monotonic()) > 0:
            try:
                line = waiting.get(timeout=wait_s)
            except queue.Empty:
                break
            if not (ended := line is None):
                update = Update(**json.loads(line or ""))
                latest[update.live, update.child] = unsent[update.live, update.child] = update
        for key, update in latest.items():
            if ended and update.status == "RUNNING":
                update.status, unsent[key] = "KILLED", update
                update.tags = update.tags | {REASON: "Its process was killed."}
        try:
            for key in list(unsent) if ended or time.monotonic() > retry_at else ():
                sender.send(unsent[key])
                del unsent[key]
        except Exception:  # Whatever it is, the finished run is logged whole later.
            retry_at = time.monotonic() + _RETRY_S
    return not unsent


if __name__ == "__main__":
    sys.exit(not relay(sys.stdin))
