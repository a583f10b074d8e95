"""Describing a recording or a corpus before any project exists."""

from os import PathLike
from pathlib import Path
from typing import Literal, TypedDict

from ictal.core.messages import IctalError
from ictal.core.parallel import Compute
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.layouts import read_corpus, read_single
from ictal.corpora.vocabulary import is_seizure
from ictal.dataset.catalog import ingest
from ictal.dataset.records import totals
from ictal.dataset.validation import Validation, problems
from ictal.signals.formats import open_recording

_NAME = "<name>"  # Outside a project, a corpus has no name yet.


class InspectedProblem(TypedDict):
    """An error or a note from validation. `path` is `.` if it concerns the whole corpus."""

    path: str
    check: str
    message: str
    severity: Literal["error", "note"]


class InspectedChannel(TypedDict):
    """A channel's label in the file, standard name, type, rate in Hz and standard deviation."""

    label: str
    name: str
    kind: str
    sfreq: float
    std_uv: float


class InspectedSeizure(TypedDict):
    """A seizure's times in seconds, its SzCORE type, and its label as the corpus spells it."""

    onset: float
    duration: float
    type: str
    label: str


class InspectedFile(TypedDict):
    """One readable recording."""

    path: str
    patient: str
    duration_s: float
    channels: list[InspectedChannel]
    events: list[InspectedSeizure]


class Inspection(TypedDict):
    """The result of `inspect`, whose docstring explains each key."""

    layout: str
    simulated: bool
    patients: int
    recordings: int
    seizures: int
    duration_s: float
    seizure_s: float
    seizures_without_signal: int
    problems: list[InspectedProblem]
    files: list[InspectedFile]


def inspect(path: str | PathLike[str]) -> Inspection:
    """Describe a recording or a corpus, and list the problems that validation would find.

    It needs no project, and uses the default settings for reading and validation. Every signal is
    read once, and nothing is written.

    Parameters
    ----------
    path : path-like
        A corpus's folder, or one recording. A recording's labels are looked for in the files
        around it, and in its own annotations.

    Returns
    -------
    dict
        The same as `ictal inspect --json` prints. Counts and durations cover the readable
        recordings, and leave out gaps.

        - `layout`: `bids`, `tusz`, `chbmit`, `siena`, `seizeit1` or `plain`.
        - `simulated`: whether ictal's simulator wrote the data.
        - `patients`, `recordings`, `seizures`: how many there are.
        - `duration_s`, `seizure_s`: the recorded seconds in all, and within seizures.
        - `seizures_without_signal`: labelled seizures whose recording is missing or unreadable.
        - `problems`: for each, its `path`, `check`, `message` and `severity` (`error` or `note`).
        - `files`: for each recording, its `path`, `patient`, `duration_s`, `channels` and
          `events`. A channel has a `label` as in the file, a standard `name`, a `kind`, `sfreq`
          in Hz, and `std_uv`, its standard deviation in microvolts. An event is a seizure, with
          `onset` and `duration` in seconds, a SzCORE `type`, and the corpus's own `label`.

    Raises
    ------
    IctalError
        If `path` does not exist, is a file that cannot be read, or is a folder whose layout or
        seizure table cannot be understood. An unreadable recording within a folder is listed in
        `problems` instead.

    Examples
    --------
    >>> found = ictal.inspect("chbmit")  # doctest: +SKIP
    >>> errors = [p for p in found["problems"] if p["severity"] == "error"]  # doctest: +SKIP
    """
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise IctalError(f"{path} does not exist. Give a recording or a corpus's folder.")
    if path.is_dir():
        root, corpus = path, read_corpus(path, CorpusSettings())
    else:
        open_recording(path)
        root, corpus = read_single(path, CorpusSettings())
    catalog = ingest(_NAME, "train", root, corpus, Compute())
    records, channels = catalog.records(), catalog.rows("channels")
    counts = totals(records)
    labelled = sum(is_seizure(event.type) for entry in corpus.entries for event in entry.events)
    return Inspection(
        layout=corpus.layout,
        simulated=corpus.simulated,
        patients=counts["patients"],
        recordings=counts["recordings"],
        seizures=counts["seizures"],
        duration_s=counts["duration_s"],
        seizure_s=counts["seizure_s"],
        seizures_without_signal=labelled - counts["seizures"],
        problems=[
            InspectedProblem(
                path=_local(p.path), check=p.check, message=_local(p.message), severity=p.severity
            )
            for p in problems(catalog, Validation())
        ],
        files=[
            InspectedFile(
                path=_local(record.id),
                patient=_local(record.patient),
                duration_s=record.timeline.duration_s,
                channels=[
                    InspectedChannel(
                        label=c.label, name=c.name, kind=c.kind, sfreq=c.sfreq, std_uv=c.std_uv
                    )
                    for c in channels[record.id]
                ],
                events=[
                    InspectedSeizure(
                        onset=e.onset_s, duration=e.duration_s, type=e.type, label=e.label
                    )
                    for e in record.seizures
                ],
            )
            for record in records
        ],
    )


def _local(text: str) -> str:
    """Remove the placeholder corpus name from the ids in `text`."""
    return "." if text == _NAME else text.replace(f"{_NAME}/", "")
