"""Applying trained models to recordings."""

import shutil
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ictal.api.corpora import ChannelMaps, cautions_about, given_settings, limits_of
from ictal.api.journal import Finished, Journal, stamps
from ictal.api.models import TYPES_CHAMPION, find_bundle
from ictal.api.outputs import Job, plan_jobs
from ictal.core.digest import digest, package_digest
from ictal.core.files import Paths, as_paths, atomic
from ictal.core.messages import IctalError, counted, progress, say, some
from ictal.core.settings import plugins_in
from ictal.core.threads import Threads, cores, on_cores, threads
from ictal.dataset.limits import Validation
from ictal.detector.bundle import bundle_digest
from ictal.detector.classifier import Classifier
from ictal.detector.detection import Detection, spans_in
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

    It uses every core, or as many as the variable `OMP_NUM_THREADS` says. If a run is stopped, the
    same call again keeps what was finished.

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
    models = load_models(model, types, project, contributions=contributions)
    kinds = output_kinds(scores, contributions)
    run, failures = _Run(models, limits, kinds, folder), list[IctalError]()
    written, found, resumed = [], 0, 0
    with closing(run.outcomes(jobs)) as outcomes:
        for job, outcome in zip(jobs, outcomes, strict=True):
            for warning in outcome.warnings:
                say(f"warning: {warning}")
            failures += filter(None, [outcome.error])
            written += [job.outputs(kind)[0] for kind in kinds]
            found, resumed = found + outcome.events, resumed + outcome.is_resumed
    if resumed:
        say(f"Kept the results for {counted(resumed, 'recording')} from a run that was stopped.")
    if done := len(jobs) - len(failures):
        summary = f"{counted(found, 'event')} in {counted(done, 'recording')}"
        say(f"{models.name}, trained on {models.detector.trained_on}: {summary}.")
        if models.classifier:
            typed_by = TYPES_CHAMPION if types is True else types
            say(f"Types are from {typed_by}, trained on {models.classifier.trained_on}.")
    if len(jobs) == len(failures) == 1:
        raise failures[0]
    if failures:
        count = f"{len(failures)} of {len(jobs)} recordings were not scored."
        raise IctalError(f"{count}\n  {some(failures, separator=chr(10) + '  ')}")
    return written


def output_kinds(scores: bool, contributions: bool) -> list[str]:
    """Return the last words of the names of a recording's output files."""
    return ["events", *["scores"] * scores, *["shares"] * contributions]


class Models(NamedTuple):
    name: str
    """What messages call the detector."""
    detector: Detector
    classifier: Classifier | None
    digest: str
    """That of both bundles."""

    def typed(self, recording: Recording, events: pd.DataFrame) -> pd.DataFrame:
        """Give events their seizure types, if there is a classifier."""
        return self.classifier.classify(recording, events) if self.classifier else events


def load_models(
    model: str | PathLike[str] | None,
    types: bool | str | PathLike[str],
    project: str | PathLike[str],
    *,
    contributions: bool,
) -> Models:
    found = find_bundle(model, project)
    detector = found.detector()
    if contributions and not detector.gives_contributions:
        raise IctalError(f"{found.name} gives no channel contributions. Try --model pretrained.")
    typer = find_bundle(TYPES_CHAMPION if types is True else types, project) if types else None
    digests = [bundle_digest(one.folder) for one in (found, typer) if one]
    return Models(found.name, detector, typer.classifier() if typer else None, digest(digests))


class _Outcome(NamedTuple):
    events: int
    warnings: list[str]
    error: IctalError | None = None
    is_resumed: bool = False


class _Run:
    """Scores several recordings at once. The blocks of all of them share a thread for each core."""

    def __init__(self, models: Models, limits: Validation, kinds: list[str], out: Path) -> None:
        self._models, self._limits, self._kinds = models, limits, kinds
        self._journal, self._typing = Journal(out), threading.Lock()
        self._digest = digest(models.digest, limits.dump(), kinds, package_digest())

    def outcomes(self, jobs: Sequence[Job]) -> Generator[_Outcome, None, None]:
        """Write each job's outputs, and yield what became of it, in order."""
        count = cores()
        has_plugins = plugins_in(self._models.detector._manifest)  # They may keep state.
        at_once = 0 if has_plugins or min(count, len(jobs)) == 1 else count
        # Left in the reverse order, so that after Ctrl-C no recording gets another block.
        with (
            progress(len(jobs), "Detecting") as advance,
            threads(at_once) as by_recording,
            on_cores(count) as by_block,
        ):
            yield from by_recording.map(partial(self._outcome, by_block, advance), jobs)
        self._journal.discard()

    def _outcome(self, by_block: Threads, advance: Callable[[float], None], job: Job) -> _Outcome:
        detector, warnings = self._models.detector, list[str]()
        outputs = [file for kind in self._kinds for file in job.outputs(kind)]
        try:
            recording = job.corrected(opened := open_recording(*job.files))
            sides = [job.files[0].parent / name for name in opened.side_files]
            files = stamps([*job.files, *sides])
            key = digest(self._digest, files, job.settings.dump(), repr(recording.channels))
            if finished := self._journal.find(key, outputs):
                advance(1)
                return _Outcome(*finished, is_resumed=True)
            cautions = cautions_about(recording, self._limits, detector._manifest.montage)
            warnings += [f"{recording.name}: {caution}" for caution in cautions]
            found = detector._detect(recording, by_block, advance)
            with self._typing:
                found = replace(found, events=self._models.typed(recording, found.events))
            self._write(job, found, self._kinds[1:])
            warnings += notes_on_unscored(recording, spans_in(found.unscored))
        except IctalError as error:
            job.discard_events()
            return _Outcome(0, warnings, error)
        if masked := [f"{name} for {time_s:g} s" for name, time_s in found._masked_s.items()]:
            warnings.append(f"{recording.name}: masked as flat or not EEG: {some(masked)}.")
        self._write(job, found, ["events"])
        self._journal.add(key, outputs, Finished(len(found.events), warnings))
        return _Outcome(len(found.events), warnings)

    def _write(self, job: Job, found: Detection, kinds: Sequence[str]) -> None:
        writers = {"events": found.write_events, "scores": found.write_scores}
        for kind in kinds:
            first, *copies = job.outputs(kind)
            writers.get(kind, found.write_contributions)(first)
            for copy in copies:
                with atomic(copy) as draft:
                    shutil.copyfile(first, draft)


def notes_on_unscored(recording: Recording, spans: np.ndarray) -> list[str]:
    """Describe its gaps and the unscored `spans`, or raise if the whole recording is unscored."""
    lost_s, cause, notes = float(np.diff(spans).sum()), "is flat, too short or not EEG", []
    if lost_s >= recording.duration_s - 1e-3:
        raise IctalError(f"{recording.name} is unscored: all of its signal {cause}.")
    if lost_s:
        where = some((f"{low:g} to {high:g} s" for low, high in spans), 4)
        notes.append(f"{lost_s:g} s are unscored (n/a), as the signal {cause}: {where}.")
    if (gaps_s := recording.end_s - recording.duration_s) > 1e-3:
        notes.append(f"{gaps_s:g} s lie in gaps, and have no scores.")
    return [f"{recording.name}: {note}" for note in notes]
