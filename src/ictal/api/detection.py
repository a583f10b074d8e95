"""Applying trained models to recordings that are complete or still growing."""

import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.api.models import TYPES_CHAMPION, find_bundle, load_classifier
from ictal.core.files import Paths, as_paths
from ictal.core.messages import IctalError, counted, say, some, track
from ictal.corpora.bids import bids_stem, is_wanted
from ictal.corpora.corpus import list_files
from ictal.detector.classifier import Classifier
from ictal.detector.detection import Detection, spans_in, write_events, write_rows
from ictal.detector.detector import Detector
from ictal.detector.stream import IncrementalDetector
from ictal.signals.edf import EdfRecording
from ictal.signals.formats import open_recording
from ictal.signals.recording import Recording
from ictal.signals.timeline import merge

_POLL_S = 0.25


def detect(
    paths: Paths,
    out: str | PathLike[str],
    *,
    model: str | PathLike[str] | None = None,
    scores: bool = False,
    contributions: bool = False,
    types: bool | str | PathLike[str] = False,
    project: str | PathLike[str] = ".",
    shares: bool = False,
) -> list[Path]:
    """Find the seizures in recordings, and write a `<stem>_events.tsv` for each.

    The events files are in SzCORE's format, with times in seconds from the start of the recording.

    Parameters
    ----------
    paths : str, path-like, or a sequence of them
        The recordings. A folder stands for all the recordings in it.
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
    project : str or path-like, default "."
        The project in which models are looked up by name, and whose `plugins` folder may define a
        model. A bundle of a built-in model needs no project.
    shares : bool, default False
        The former name of `contributions`.

    Returns
    -------
    list of Path
        The output files.

    Raises
    ------
    IctalError
        If a model cannot be loaded, or an output would replace another or a recording's labels. If
        some recordings cannot be scored, the rest still are, and then the error names those that
        failed.
    """
    contributions = contributions or shares
    recordings, (folder,) = _by_stem(as_paths(paths)), as_paths(out)
    for stem, files in recordings.items():
        _check_out(stem, files, folder)
    name, detector, classifier = _load_models(model, types, project, contributions=contributions)
    written, failures, found = [], [], 0
    for stem, files in track(recordings.items(), len(recordings), "Detecting"):
        try:
            detection = detector.detect(recording := open_recording(*files))
            if classifier:
                classified = classifier.classify(recording, detection.events)
                detection = replace(detection, events=classified)
        except IctalError as error:
            failures.append(error)
            continue
        writers = {"events": detection.write_events}
        writers |= {"scores": detection.write_scores} if scores else {}
        writers |= {"shares": detection.write_contributions} if contributions else {}
        try:
            _report_unscored(recording, spans_in(detection.unscored))
        except IctalError as error:
            failures.append(error)
            del writers["events"]
            (folder / f"{stem}_events.tsv").unlink(missing_ok=True)
        if masked := [f"{name} for {time_s:g} s" for name, time_s in detection._masked_s.items()]:
            say(f"warning: {recording.name}: masked as flat or not EEG: {some(masked)}.")
        found += len(detection.events)
        for kind, write in writers.items():
            written.append(folder / f"{stem}_{kind}.tsv")
            write(written[-1])
    if done := len(recordings) - len(failures):
        outcome = f"{counted(found, 'event')} in {counted(done, 'recording')}"
        say(f"{name}, trained on {detector.trained_on}: {outcome}.")
        if classifier:
            typed_by = TYPES_CHAMPION if types is True else types
            say(f"Types are from {typed_by}, trained on {classifier.trained_on}.")
    if failures:
        count = f"{len(failures)} of {len(recordings)} recordings were not scored."
        raise IctalError(f"{count}\n  {some(failures, separator=chr(10) + '  ')}")
    return written


def _check_out(stem: str, files: Sequence[Path], folder: Path) -> None:
    """Refuse to replace an events file beside a recording, and warn before writing one there."""
    beside = any(file.parent.resolve() == folder.resolve() for file in files)
    if beside and (labels := folder / f"{stem}_events.tsv").exists():
        raise IctalError(f"{labels} may hold the recording's labels. Give --out another folder.")
    if beside:
        say(f"warning: {labels} lies beside its recording, so it will be read as its labels.")


def _load_models(
    model: str | PathLike[str] | None,
    types: bool | str | PathLike[str],
    project: str | PathLike[str],
    *,
    contributions: bool,
) -> tuple[str, Detector, Classifier | None]:
    """Return the detector's name for messages, the detector, and any classifier."""
    found = find_bundle(model, project)
    detector = found.detector()
    if contributions and not detector.gives_contributions:
        raise IctalError(f"{found.name} gives no channel contributions. Try --model pretrained.")
    types = TYPES_CHAMPION if types is True else types
    return found.name, detector, load_classifier(types, project=project) if types else None


def _report_unscored(recording: Recording, spans: np.ndarray) -> None:
    """Warn of gaps and of the unscored `spans`, or raise if the whole recording is unscored."""
    lost_s, cause = float(np.diff(spans).sum()), "is flat, too short or not EEG"
    if lost_s >= recording.duration_s - 1e-3:
        raise IctalError(f"{recording.name} is unscored: all of its signal {cause}.")
    if lost_s:
        where = some((f"{low:g} to {high:g} s" for low, high in spans), 4)
        say(
            f"warning: {recording.name}: {lost_s:g} s are unscored (n/a), as the signal {cause}: "
            f"{where}."
        )
    if (gaps_s := recording.end_s - recording.duration_s) > 1e-3:
        say(f"warning: {recording.name}: {gaps_s:g} s lie in gaps, and have no scores.")


def _by_stem(paths: list[Path]) -> dict[str, list[Path]]:
    """Group the files by the name of their output. A BIDS run's EEG and ECG go together."""
    groups: dict[str, list[Path]] = {}
    for path in paths:
        if not path.exists():
            raise IctalError(f"{path} does not exist. Give a recording, or a folder of them.")
        found = [path / f for f in list_files(path) if is_wanted(f)] if path.is_dir() else [path]
        if not found:
            raise IctalError(f"{path} holds no recordings.")
        for file in found:
            group = groups.setdefault(bids_stem(file), [])
            group += [] if file in group else [file]
    for stem, group in groups.items():
        group.sort(key=lambda file: file.stem.endswith("_ecg"))
        if len(group) > 1 and [file.stem for file in group] != [f"{stem}_eeg", f"{stem}_ecg"]:
            raise IctalError(
                f"{some(group)} would all be written to {stem}_events.tsv. Rename them, or run "
                "each with its own --out."
            )
    return groups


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
        model. A bundle of a built-in model needs no project.
    shares : bool, default False
        The former name of `contributions`.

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
    _check_out(stem := bids_stem(file), [file], folder)
    name, detector, classifier = _load_models(model, types, project, contributions=contributions)
    kinds = ["events", *["scores"] * scores, *["shares"] * contributions]
    files, incremental = {kind: folder / f"{stem}_{kind}.tsv" for kind in kinds}, None
    for recording, ended in _growing(file, idle_s):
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
    _report_unscored(recording, output.unscored)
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
