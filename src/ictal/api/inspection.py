"""Describing a recording or a corpus before any project exists."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Literal, NotRequired, TypedDict

from ictal.api.corpora import ChannelMaps, corpus_settings, given_settings
from ictal.core.messages import IctalError
from ictal.core.parallel import Compute
from ictal.corpora.corpus import Event
from ictal.corpora.layouts import Reading, read_folder, read_single
from ictal.corpora.vocabulary import is_seizure
from ictal.corpora.wordings import readable
from ictal.dataset.catalog import ingest
from ictal.dataset.limits import Validation, use_of
from ictal.dataset.records import totals
from ictal.dataset.validation import problems
from ictal.signals.formats import is_recording, open_recording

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
    use: str


class InspectedSeizure(TypedDict):
    """A seizure's times in seconds, its SzCORE type, and its label as the corpus spells it."""

    onset: float
    duration: float
    type: str
    label: str
    spans: NotRequired[list["InspectedSeizure"]]


class InspectedFile(TypedDict):
    """One readable recording."""

    path: str
    patient: str
    duration_s: float
    channels: list[InspectedChannel]
    events: list[InspectedSeizure]


class Account(TypedDict):
    """What became of every file, annotation and channel. Each is listed by its outcome."""

    files: dict[str, list[str]]
    annotations: dict[str, int]
    channels: dict[str, int]


class InspectedAnnotation(TypedDict):
    """One annotation with its free text, and what became of it. Times are in seconds."""

    path: str
    onset: float
    duration: float | None
    text: str
    outcome: str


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
    account: Account
    annotations: NotRequired[list[InspectedAnnotation]]


def inspect(
    path: str | PathLike[str],
    *,
    channel_map: ChannelMaps = None,
    unit: str | None = None,
    annotations: bool = False,
    project: str | PathLike[str] = ".",
) -> Inspection:
    """Describe a recording or a corpus, and list the problems that validation would find.

    It needs no project, and uses the default limits of validation. Every signal is read once, and
    nothing is written.

    Parameters
    ----------
    path : path-like
        A corpus's folder, or one recording. A recording's labels are looked for in the files
        around it, and in its own annotations.
    channel_map : str, path-like, mapping, or a list of them, optional
        The electrode of each label: a ready map such as "biosemi-64", a mapping such as
        `{"E1": "Fp1"}`, or a YAML or CSV file with one.
    unit : str, optional
        The unit of the channels for which the file gives none, such as "mV".
    annotations : bool, default False
        Also return the text of the recordings' own annotations, which may name patients.
    project : str or path-like, default "."
        If `path` is one of this project's corpora, its settings in `params.yaml` are used.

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
          in Hz, `std_uv`, its standard deviation in microvolts, and its `use` or the reason why it
          has none. An event is a seizure, with `onset` and `duration` in seconds, a SzCORE `type`,
          the corpus's own `label`, and `spans` if its type changes.
        - `account`: by outcome, the paths of all `files`, and the numbers of `annotations` and
          `channels`.
        - `annotations`, if asked for: each one's `path`, `onset`, `duration`, `text` and `outcome`.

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
    settings = corpus_settings(path, project, given_settings(channel_map, unit))
    if path.is_dir() and not is_recording(path):
        reading = read_folder(path, settings)
    else:
        open_recording(path)
        reading = read_single(path, settings)
    root, corpus, _ = reading
    catalog = ingest(_NAME, "train", root, corpus, Compute())
    records, channels = catalog.records(), catalog.rows("channels")
    counts = totals(records)
    labelled = sum(is_seizure(event.type) for entry in corpus.entries for event in entry.events)
    by_outcome = defaultdict(list)
    for file, outcome in sorted(corpus.files.items()):
        by_outcome[outcome].append(file)
    found = Inspection(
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
                        label=c.label,
                        name=c.name,
                        kind=c.kind,
                        sfreq=c.sfreq,
                        std_uv=c.std_uv,
                        use=use_of(c),
                    )
                    for c in channels[record.id]
                ],
                events=[_seizure(event, record.spans) for event in record.seizures],
            )
            for record in records
        ],
        account=Account(
            files=dict(by_outcome),
            annotations=dict(corpus.annotations),
            channels=dict(Counter(use_of(c) for own in channels.values() for c in own)),
        ),
    )
    if annotations:
        found["annotations"] = _annotations(reading)
    return found


def _seizure(event: Event, spans: Sequence[Event] = ()) -> InspectedSeizure:
    found = InspectedSeizure(
        onset=event.onset_s, duration=event.duration_s, type=event.type, label=event.label
    )
    if own := [span for span in spans if 0 <= span.onset_s - event.onset_s < event.duration_s]:
        found["spans"] = [_seizure(span) for span in own]
    return found


def _annotations(reading: Reading) -> list[InspectedAnnotation]:
    return [
        InspectedAnnotation(
            path=path, onset=onset_s, duration=duration_s, text=readable(text), outcome=outcome
        )
        for path, markers in reading.markers.items()
        for (onset_s, duration_s, text), outcome in markers.outcomes
    ]


def _local(text: str) -> str:
    """Remove the placeholder corpus name from the ids in `text`."""
    return "." if text == _NAME else text.replace(f"{_NAME}/", "")
