"""What detection on a growing file and on a stream share: output files, alarms and stopping."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, TypedDict

import numpy as np
import pandas as pd

from ictal.core.files import rounded
from ictal.core.messages import say
from ictal.detector.detection import Detection, spans_in, write_events, write_rows
from ictal.signals.timeline import merge

FORMAT = 1
CHECK_AFTER_S = 10
"""The channels are checked once there is this much signal."""

Kind = Literal["start", "end", "unscored", "scored", "lost", "back"]
_WORDS: dict[Kind, str] = {
    "start": "a seizure begins",
    "end": "it has ended",
    "unscored": "the signal is unscored",
    "scored": "the signal is scored again",
    "lost": "the signal is lost",
    "back": "the signal is back",
}


class Alarm(TypedDict):
    """Something that another program may act on. docs/live.md explains each key."""

    format: int
    kind: Kind
    source: str
    time_s: float
    event: dict[str, object] | None


OnAlarm = Callable[[Alarm], None] | None


@contextmanager
def stoppable() -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C and SIGTERM set, so that following can end between two reads."""
    stop, main = threading.Event(), threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = [signal.signal(number, lambda *_: stop.set()) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


class LiveOutput:
    """Output files that are kept up to date. Rows are appended, and the events are replaced."""

    def __init__(self, files: dict[str, Path], source: str, on_alarm: OnAlarm) -> None:
        self._files, self._source, self._on_alarm = files, source, on_alarm
        self._events, self._any_scored, self._in_unscored = pd.DataFrame(), False, False
        self._since_s: float | None = None
        """The onset of the event that is going on."""
        self.unscored, self.lost = np.empty((0, 2)), np.empty((0, 2))
        files["events"].parent.mkdir(parents=True, exist_ok=True)
        for file in files.values():
            file.unlink(missing_ok=True)

    def add(self, found: Detection, events: pd.DataFrame, ends_s: Sequence[float] = ()) -> None:
        """Write the seconds in `found`, and its `events`, which may have seizure types.

        `ends_s` are the times at which the signal breaks off, and so cuts off any event.
        """
        tables = {"scores": found.scores.drop(columns="event")}
        if found.contributions is not None:
            tables["shares"] = found.contributions.round(4)
        for kind in tables.keys() & self._files.keys():
            write_rows(self._files[kind], tables[kind], append=self._files[kind].exists())
        if found.scores.empty and events.empty:
            return
        alarms = [*self._of_events(found.scores, events, ends_s), *self._of_unscored(found.scores)]
        self._events = events if self._events.empty else pd.concat([self._events, events])
        self.unscored = merge(np.vstack([self.unscored, spans_in(found.unscored)]))
        self._any_scored |= bool(found.scores["score"].notna().any())
        if self._any_scored:  # An event that is still going on is in no row, and is not background.
            unfinished = [] if self._since_s is None else [[self._since_s, found._end_s]]
            left_out = merge(np.vstack([self.unscored, self.lost, *unfinished]))
            write_events(self._files["events"], self._events, left_out, found._end_s, found._start)
        for alarm in sorted(alarms, key=lambda alarm: alarm["time_s"]):
            self.announce(alarm)

    def alarm(self, kind: Kind, time_s: float, event: dict[str, object] | None = None) -> Alarm:
        time_s = round(float(time_s), 6)
        return Alarm(format=FORMAT, kind=kind, source=self._source, time_s=time_s, event=event)

    def announce(self, alarm: Alarm) -> None:
        is_cut_off = alarm["event"] and alarm["event"]["cut_off"]
        words = "the signal ends before the seizure does" if is_cut_off else _WORDS[alarm["kind"]]
        say(f"{alarm['time_s']:g} s: {words}.")
        if self._on_alarm:
            self._on_alarm(alarm)

    def _of_events(
        self, scores: pd.DataFrame, events: pd.DataFrame, ends_s: Sequence[float]
    ) -> Iterator[Alarm]:
        stop_s = 0.0
        for event in events.to_dict("records"):
            if self._since_s is None:
                yield self.alarm("start", event["onset"])
            self._since_s, stop_s = None, event["onset"] + event["duration"]
            is_cut_off = any(abs(stop_s - end_s) < 1e-3 for end_s in ends_s)
            yield self.alarm("end", stop_s, rounded(event, 12) | {"cut_off": is_cut_off})
        going = scores["onset"][scores["event"] & (scores["onset"] > stop_s - 1e-6)]
        if len(going) and self._since_s is None:
            self._since_s = float(going.iloc[0])
            yield self.alarm("start", self._since_s)

    def _of_unscored(self, scores: pd.DataFrame) -> Iterator[Alarm]:
        for onset_s, unscored in zip(scores["onset"], scores["score"].isna(), strict=True):
            if unscored != self._in_unscored:
                yield self.alarm("unscored" if unscored else "scored", onset_s)
            self._in_unscored = unscored
