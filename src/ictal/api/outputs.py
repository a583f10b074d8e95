"""What `ictal detect` is to score among the paths that it is given, and where each output goes."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from ictal.api.corpora import corpus_settings
from ictal.core.messages import IctalError, counted, say, some
from ictal.corpora import bids
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.layouts import with_own_settings
from ictal.corpora.listing import IGNORED, harmless, may_be_signal, survey
from ictal.corpora.sidecars import Sidecars
from ictal.signals.channel_map import Corrections
from ictal.signals.edf import EdfRecording
from ictal.signals.formats import is_recording, why_not_read
from ictal.signals.recording import Recording


@dataclass
class Job:
    """One recording to score. A BIDS run's EEG and ECG are one recording."""

    files: list[Path]
    settings: CorpusSettings
    sidecars: Sidecars
    folders: list[Path]
    """Where its outputs go. The first has the files that are reported."""

    @property
    def stem(self) -> str:
        return bids.bids_stem(self.files[0])

    def outputs(self, kind: str) -> list[Path]:
        """Return the files of one kind, such as `events`."""
        return [folder / f"{self.stem}_{kind}.tsv" for folder in self.folders]

    def discard_events(self) -> None:
        """Remove an earlier run's events, which would pass for this run's."""
        for file in self.outputs("events"):
            file.unlink(missing_ok=True)

    def corrected(self, recording: Recording) -> Recording:
        """Apply any `channels.tsv`, and the user's channel map and unit."""
        stated = self.sidecars.channels(*filter(bids.run_of, self.files))
        corrections = Corrections(stated, self.settings.channel_map, self.settings.unit)
        return corrections.applied_to(recording)

    def is_beside(self, folder: Path) -> bool:
        return any(file.parent.resolve() == folder.resolve() for file in self.files)

    def check_out(self) -> None:
        """Refuse to replace an events file beside a recording, and warn before writing one."""
        if not self.is_beside(self.folders[0]):
            return
        if (labels := self.outputs("events")[0]).exists():
            raise IctalError(
                f"{labels} may hold the recording's labels. Give --out another folder."
            )
        say(f"warning: {labels} lies beside its recording, so it will be read as its labels.")


def job_for(file: Path, out: Path, project: str | PathLike[str], given: CorpusSettings) -> Job:
    """Plan the scoring of one file, which need not exist yet."""
    settings = with_own_settings(file, corpus_settings(file, project, given))
    job = Job([file], settings, Sidecars(), [out])
    job.check_out()
    return job


def plan_jobs(
    paths: Sequence[Path], out: Path, project: str | PathLike[str], given: CorpusSettings
) -> list[Job]:
    """List the recordings at or under some paths, and name those that are passed over."""
    jobs, sidecars = dict[tuple[Path, str], Job](), Sidecars()
    for path in paths:
        if not path.exists():
            raise IctalError(f"{path} does not exist. Give a recording, or a folder of them.")
        settings = with_own_settings(path, corpus_settings(path, project, given))
        is_folder = path.is_dir() and not is_recording(path)
        for file in list(_recordings_in(path, settings)) if is_folder else [path]:
            is_run = bids.run_of(file) and file.parent.name in ("eeg", "ecg")
            key = file.parents[1] if is_run else file.parent, bids.bids_stem(file)
            inner = file.parent.relative_to(path) if is_folder else Path()
            job = jobs.setdefault(key, Job([], settings, sidecars, []))
            if file not in job.files:
                at = len(job.files) if file.stem.endswith("_ecg") else 0
                job.files.insert(at, file)
                job.folders.insert(at, inner)
    _place(list(jobs.values()), out)
    return list(jobs.values())


def _place(jobs: Sequence[Job], out: Path) -> None:
    """Turn each job's folder within the input into its folders within `out`."""
    stems = Counter(job.stem for job in jobs)
    if len({(job.folders[0], job.stem) for job in jobs}) < len(jobs):
        base = Path(os.path.commonpath([job.files[0].parent for job in jobs]))
        for job in (job for job in jobs if stems[job.stem] > 1):
            job.folders = [job.files[0].parent.relative_to(base)]
    for job in jobs:
        if len(job.files) > 1 and [f.stem for f in job.files] != [
            f"{job.stem}_eeg",
            f"{job.stem}_ecg",
        ]:
            raise IctalError(
                f"{some(job.files)} would all be written to {job.stem}_events.tsv. Rename them, or "
                "run each with its own --out."
            )
        mirror = out / job.folders[0]
        job.folders = [mirror] if stems[job.stem] > 1 else [out]
        job.folders += [mirror] * (mirror not in job.folders and not job.is_beside(mirror))
        job.check_out()


def _recordings_in(folder: Path, settings: CorpusSettings) -> Iterator[Path]:
    """Yield a folder's recordings, and then say what else is there that may be one."""
    listing, skipped, count = survey(folder, settings.ignore_files), defaultdict(list), 0
    for file in (*listing.files, *listing.impostors):
        if reason := why_not_read(folder / file):
            skipped[f"each {reason}"].append(file)
        elif bids.is_intracranial(file):
            skipped["each is intracranial EEG, and the models are for the scalp."].append(file)
        elif file in listing.impostors or not is_recording(file):
            if not harmless(file) and may_be_signal(file):
                skipped["each is in no format that ictal reads. Unpack or export it."].append(file)
        elif _has_no_signal(folder / file):
            skipped["each holds only annotations."].append(file)
        elif bids.is_wanted(file):
            count += 1
            yield folder / file
    for problem in listing.others.problems:
        skipped[problem.message] += [Path(problem.path)] * (problem.severity == "error")
    ignored = (name for name, outcome in listing.others.files.items() if outcome == IGNORED)
    skipped["each is in ignore_files."] += map(Path, ignored)
    for reason, files in ((reason, files) for reason, files in skipped.items() if files):
        say(f"warning: {counted(len(files), 'file')} passed over: {some(files)}: {reason}")
    if not count:
        raise IctalError(f"{folder} holds no recordings that ictal reads.")


def _has_no_signal(file: Path) -> bool:
    with suppress(IctalError):  # Scoring it will say what is wrong.
        return file.suffix.lower() == ".edf" and not EdfRecording(file).channels
    return False
