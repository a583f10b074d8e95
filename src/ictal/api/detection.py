"""Applying trained models to recordings."""

import shutil
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from ictal.api.corpora import ChannelMaps, checked, given_settings, limits_of
from ictal.api.models import TYPES_CHAMPION, find_bundle, load_classifier
from ictal.api.outputs import plan_jobs
from ictal.core.files import Paths, as_paths, atomic
from ictal.core.messages import IctalError, counted, say, some, track
from ictal.detector.classifier import Classifier
from ictal.detector.detection import spans_in
from ictal.detector.detector import Detector
from ictal.signals.formats import open_recording
from ictal.signals.recording import Recording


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
    channel_map: ChannelMaps = None,
    unit: str | None = None,
) -> list[Path]:
    """Find the seizures in recordings, and write a `<stem>_events.tsv` for each.

    The events files are in SzCORE's format, with times in seconds from the start of the recording.
    Those of a folder go into the same subfolders of `out` as their recordings are in. If no other
    recording has the same name, they are also written at the top of `out`.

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
        The output files. Of one that is written twice, it is the one at the top of `out`.

    Raises
    ------
    IctalError
        If a model cannot be loaded, or an output would replace another or a recording's labels. If
        some recordings cannot be scored, the rest still are, and then the error names those that
        failed.
    """
    contributions = contributions or shares
    (folder,), limits = as_paths(out), limits_of(project)
    jobs = plan_jobs(as_paths(paths), folder, project, given_settings(channel_map, unit))
    name, detector, classifier = load_models(model, types, project, contributions=contributions)
    written, failures, found = [], [], 0
    for job in track(jobs, len(jobs), "Detecting"):
        try:
            recording = job.corrected(open_recording(*job.files))
            checked(recording, limits, detector._manifest.montage)
            detection = detector.detect(recording)
            if classifier:
                classified = classifier.classify(recording, detection.events)
                detection = replace(detection, events=classified)
        except IctalError as error:
            failures.append(error)
            job.discard_events()
            continue
        writers = {"events": detection.write_events}
        writers |= {"scores": detection.write_scores} if scores else {}
        writers |= {"shares": detection.write_contributions} if contributions else {}
        try:
            report_unscored(recording, spans_in(detection.unscored))
        except IctalError as error:
            failures.append(error)
            del writers["events"]
            job.discard_events()
        if masked := [f"{name} for {time_s:g} s" for name, time_s in detection._masked_s.items()]:
            say(f"warning: {recording.name}: masked as flat or not EEG: {some(masked)}.")
        found += len(detection.events)
        for kind, write in writers.items():
            first, *copies = job.outputs(kind)
            write(first)
            written.append(first)
            for copy in copies:
                with atomic(copy) as draft:
                    shutil.copyfile(first, draft)
    if done := len(jobs) - len(failures):
        outcome = f"{counted(found, 'event')} in {counted(done, 'recording')}"
        say(f"{name}, trained on {detector.trained_on}: {outcome}.")
        if classifier:
            typed_by = TYPES_CHAMPION if types is True else types
            say(f"Types are from {typed_by}, trained on {classifier.trained_on}.")
    if len(jobs) == len(failures) == 1:
        raise failures[0]
    if failures:
        count = f"{len(failures)} of {len(jobs)} recordings were not scored."
        raise IctalError(f"{count}\n  {some(failures, separator=chr(10) + '  ')}")
    return written


def load_models(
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


def report_unscored(recording: Recording, spans: np.ndarray) -> None:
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
