"""Detecting in an EDF that is still being written."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.api.arguments import as_paths
from ictal.api.detection import CHAMPION, check_out, load_models, report_unjudged
from ictal.core.errors import IctalError
from ictal.core.progress import say
from ictal.corpora.events_tsv import bids_stem
from ictal.detector.findings import Detection, spans_in, write_events, write_rows
from ictal.detector.stream import Watch
from ictal.signals.edf import EdfRecording
from ictal.signals.spans import merge

_POLL_S = 0.25


def follow(
    path: str | PathLike[str],
    out: str | PathLike[str],
    *,
    model: str | PathLike[str] = CHAMPION,
    scores: bool = False,
    shares: bool = False,
    types: bool | str | PathLike[str] = False,
    idle_s: float = 60,
    project: str | PathLike[str] = ".",
) -> list[Path]:
    """As `detect`, for one EDF or BDF that grows. The files are kept up to date meanwhile.

    It ends, and scores the last seconds, on Ctrl-C or once the file has not grown for `idle_s`.
    """
    (file,), (folder,) = as_paths(path), as_paths(out)
    if file.suffix.lower() not in (".edf", ".bdf"):
        raise IctalError(f"{file} is not an EDF or BDF file, and only those can be followed.")
    check_out(stem := bids_stem(file), [file], folder)
    detector, classifier = load_models(model, types, project, shares=shares)
    kinds = ["events", *["scores"] * scores, *["shares"] * shares]
    files, watch = {kind: folder / f"{stem}_{kind}.tsv" for kind in kinds}, None
    for recording, ended in _growing(file, idle_s):
        if watch is None:
            setup = detector._setup(recording)
            watch, diary = Watch(setup), _Diary(files)
            say(f"Following {file}. Scores are at most {setup.delay_s:.0f} s behind the signal.")
        found = watch.advance(recording, ended=ended)
        typed = classifier.classify(recording, found.events) if classifier else found.events
        diary.add(found, typed)
    report_unjudged(recording, diary.unjudged)
    return list(files.values())


def _growing(file: Path, idle_s: float) -> Iterator[tuple[EdfRecording, bool]]:
    """Open the file whenever it has grown, and once more when it has ended."""
    latest, seen, changed = None, None, time.monotonic()
    with _stoppable() as stop:
        while True:
            ended = stop.is_set() or time.monotonic() - changed > idle_s
            state = file.is_file() and (file.stat().st_size, file.stat().st_mtime_ns)
            if state != seen or ended:
                seen, ended = state, ended and (stop.is_set() or state == seen)
                try:
                    recording = EdfRecording(file, growing=True)
                except IctalError:  # Its header or a record may be half written.
                    if ended:
                        raise
                else:
                    if latest:
                        _check_same(latest, recording)
                    yield (latest := recording), ended
                if ended:
                    return
                changed = time.monotonic()
            stop.wait(_POLL_S)


def _check_same(old: EdfRecording, new: EdfRecording) -> None:
    if (old.channels, old.start) != (new.channels, new.start) or new.duration_s < old.duration_s:
        raise IctalError(f"{new.name} was cut or replaced while it was followed. Start again.")


@contextmanager
def _stoppable() -> Iterator[threading.Event]:
    """Let Ctrl-C and a request to terminate end the watch between two reads."""
    stop, main = threading.Event(), threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = [signal.signal(number, lambda *_: stop.set()) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


class _Diary:
    """The files of a watch. Rows are appended, and the events file is replaced whole."""

    def __init__(self, files: dict[str, Path]) -> None:
        self._files, self._events = files, pd.DataFrame()
        self._judged = self._alarmed = self._blind = False
        self.unjudged = np.empty((0, 2))
        files["events"].parent.mkdir(parents=True, exist_ok=True)
        for file in files.values():
            file.unlink(missing_ok=True)

    def add(self, found: Detection, events: pd.DataFrame) -> None:
        tables = {"scores": found.scores.drop(columns="event")}
        tables |= {} if found.shares is None else {"shares": found.shares.round(4)}
        for kind in tables.keys() & self._files.keys():
            write_rows(self._files[kind], tables[kind], append=self._files[kind].exists())
        self._announce(found.scores)
        self._events = events if self._events.empty else pd.concat([self._events, events])
        self.unjudged = merge(np.vstack([self.unjudged, spans_in(found.unjudged)]))
        self._judged |= bool(found.scores["score"].notna().any())
        if self._judged:  # An event that is still going on is in no row, and is not background.
            going_on = [[self._since_s, found._end_s]] if self._alarmed else []
            left_out = merge(np.vstack([self.unjudged, *going_on]))
            write_events(self._files["events"], self._events, left_out, found._end_s, found._start)

    def _announce(self, scores: pd.DataFrame) -> None:
        rows = zip(scores["onset"], scores["score"].isna(), scores["event"], strict=True)
        for onset_s, blind, alarmed in rows:
            if alarmed != self._alarmed:
                self._since_s = onset_s
                say(f"{onset_s:g} s: {'a seizure begins' if alarmed else 'it has ended'}.")
            if blind != self._blind:
                say(f"{onset_s:g} s: the signal {'cannot be judged' if blind else 'is back'}.")
            self._alarmed, self._blind = alarmed, blind
