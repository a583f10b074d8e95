"""Applying a trained model to a recording that is still being written."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.api.corpora import ChannelMaps, checked, given_settings, limits_of
from ictal.api.detection import load_models, report_unscored
from ictal.api.outputs import job_for
from ictal.core.files import as_paths
from ictal.core.messages import IctalError, say
from ictal.detector.detection import Detection, spans_in, write_events, write_rows
from ictal.detector.stream import IncrementalDetector
from ictal.signals.edf import EdfRecording
from ictal.signals.timeline import merge

_POLL_S = 0.25
_CHECK_AFTER_S = 10


def follow(
    path: str | PathLike[str],
    out: str | PathLike[str],
    *,
    model: str | PathLike[str] | None = None,
    scores: bool = False,
    contributions: bool = False,
    types: bool | str | PathLike[str] = False,
    idle_s: float = 60,
    project: str | PathLike[str] = ".",
    shares: bool = False,
    channel_map: ChannelMaps = None,
    unit: str | None = None,
) -> list[Path]:
    """Find the seizures in an EDF or BDF file while it is being written.

    The output files are those of `detect`, and are kept up to date as the recording grows. The
    function scores the last seconds and returns on Ctrl-C, or once the file has stopped growing.

    Parameters
    ----------
    path : str or path-like
        The recording. It need not exist yet.
    out : str or path-like
        The folder to write to. It is made if need be.
    model : str or path-like, optional
        The detector, named as for `load_detector`. The default is the project's champion, or
        "pretrained" outside a project.
    scores : bool, default False
        Also write each second's score, to `<stem>_scores.tsv`.
    contributions : bool, default False
        Also write each channel's contribution to each second's score, to `<stem>_shares.tsv`. The
        model must give channel contributions.
    types : bool, str or path-like, default False
        A classifier that gives each event a seizure type, named as for `load_classifier`. True
        stands for "seizure-type@champion".
    idle_s : float, default 60
        Stop once the file has not grown for this many seconds.
    project : str or path-like, default "."
        The project in which models are looked up by name, and whose `plugins` folder may define a
        model or its features. A bundle with only built-in ones needs no project.
    shares : bool, default False
        The former name of `contributions`.
    channel_map : str, path-like, mapping, or a list of them, optional
        The electrode of each label: a ready map such as "biosemi-64", a mapping such as
        `{"E1": "Fp1"}`, or a YAML or CSV file with one.
    unit : str, optional
        The unit of the channels for which the file gives none, such as "mV".

    Returns
    -------
    list of Path
        The output files.

    Raises
    ------
    IctalError
        If a model cannot be loaded, the file cannot be read or is cut or replaced meanwhile, or all
        of its signal is unscored.
    """
    contributions = contributions or shares
    (file,), (folder,) = as_paths(path), as_paths(out)
    if file.suffix.lower() not in (".edf", ".bdf"):
        raise IctalError(f"{file} is not an EDF or BDF file, and only those can be followed.")
    job = job_for(file, folder, project, given_settings(channel_map, unit))
    name, detector, classifier = load_models(model, types, project, contributions=contributions)
    kinds = ["events", *["scores"] * scores, *["shares"] * contributions]
    files, incremental = {kind: job.outputs(kind)[0] for kind in kinds}, None
    is_checked = False
    for as_stored, ended in _growing(file, idle_s):
        recording = job.corrected(as_stored)
        if not is_checked and (is_checked := ended or recording.duration_s >= _CHECK_AFTER_S):
            checked(recording, limits_of(project), detector._manifest.montage)
        if incremental is None:
            setup = detector._setup(recording)
            incremental, output = IncrementalDetector(setup), _LiveOutput(files)
            say(
                f"Following {file} with {name}, trained on {detector.trained_on}. Scores are at "
                f"most {setup.delay_s:.0f} s behind the signal."
            )
        found = incremental.advance(recording, ended=ended)
        classified = classifier.classify(recording, found.events) if classifier else found.events
        output.add(found, classified)
    report_unscored(recording, output.unscored)
    return list(files.values())


def _growing(file: Path, idle_s: float) -> Iterator[tuple[EdfRecording, bool]]:
    """Yield the recording, and whether it has ended, whenever it grows and once at the end."""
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
    """Yield an event that Ctrl-C and SIGTERM set, so that following can end between two reads."""
    stop, main = threading.Event(), threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = [signal.signal(number, lambda *_: stop.set()) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


class _LiveOutput:
    """The output files of `follow`. Rows are appended, and the events file is replaced whole."""

    def __init__(self, files: dict[str, Path]) -> None:
        self._files, self._events = files, pd.DataFrame()
        self._any_scored = self._in_event = self._in_unscored = False
        self.unscored = np.empty((0, 2))
        files["events"].parent.mkdir(parents=True, exist_ok=True)
        for file in files.values():
            file.unlink(missing_ok=True)

    def add(self, found: Detection, events: pd.DataFrame) -> None:
        """Write the seconds in `found`, and its `events`, which may have seizure types."""
        tables = {"scores": found.scores.drop(columns="event")}
        if found.contributions is not None:
            tables["shares"] = found.contributions.round(4)
        for kind in tables.keys() & self._files.keys():
            write_rows(self._files[kind], tables[kind], append=self._files[kind].exists())
        self._announce(found.scores)
        self._events = events if self._events.empty else pd.concat([self._events, events])
        self.unscored = merge(np.vstack([self.unscored, spans_in(found.unscored)]))
        self._any_scored |= bool(found.scores["score"].notna().any())
        if self._any_scored:  # An event that is still going on is in no row, and is not background.
            unfinished = [[self._since_s, found._end_s]] if self._in_event else []
            left_out = merge(np.vstack([self.unscored, *unfinished]))
            write_events(self._files["events"], self._events, left_out, found._end_s, found._start)

    def _announce(self, scores: pd.DataFrame) -> None:
        rows = zip(scores["onset"], scores["score"].isna(), scores["event"], strict=True)
        for onset_s, unscored, in_event in rows:
            if in_event != self._in_event:
                self._since_s = onset_s
                say(f"{onset_s:g} s: {'a seizure begins' if in_event else 'it has ended'}.")
            if unscored != self._in_unscored:
                say(
                    f"{onset_s:g} s: the signal {'is unscored' if unscored else 'is scored again'}."
                )
            self._in_event, self._in_unscored = in_event, unscored
