"""Applying a trained model to a recording that is still being written."""

import time
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from ictal.api.corpora import ChannelMaps, checked, given_settings, limits_of
from ictal.api.detection import load_models, notes_on_unscored, output_kinds
from ictal.api.live import CHECK_AFTER_S, LiveOutput, OnAlarm, stoppable
from ictal.api.outputs import job_for
from ictal.core.files import as_paths
from ictal.core.messages import IctalError, say
from ictal.detector.stream import IncrementalDetector
from ictal.signals.edf import EdfRecording

_POLL_S = 0.25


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
    on_alarm: OnAlarm = None,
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
    on_alarm : callable, optional
        Is called with a dict when an event starts or ends, and when signal becomes unscored or is
        scored again.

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
    models = load_models(model, types, project, contributions=contributions)
    detector, kinds = models.detector, output_kinds(scores, contributions)
    files, incremental = {kind: job.outputs(kind)[0] for kind in kinds}, None
    is_checked = False
    for as_stored, ended in _growing(file, idle_s):
        recording = job.corrected(as_stored)
        if not is_checked and (is_checked := ended or recording.duration_s >= CHECK_AFTER_S):
            checked(recording, limits_of(project), detector._manifest.montage)
        if incremental is None:
            setup = detector._setup(recording)
            incremental, output = IncrementalDetector(setup), LiveOutput(files, str(file), on_alarm)
            say(
                f"Following {file} with {models.name}, trained on {detector.trained_on}. Scores "
                f"are at most {setup.delay_s:.0f} s behind the signal."
            )
        found = incremental.advance(recording, ended=ended)
        ends_s = [sum(segment) for segment in recording.segments[: None if ended else -1]]
        output.add(found, models.typed(recording, found.events), ends_s)
    for note in notes_on_unscored(recording, output.unscored):
        say(f"warning: {note}")
    return list(files.values())


def _growing(file: Path, idle_s: float) -> Iterator[tuple[EdfRecording, bool]]:
    """Yield the recording, and whether it has ended, whenever it grows and once at the end."""
    latest, seen, changed = None, None, time.monotonic()
    with stoppable() as stop:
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
