"""What all corpus readers share: their settings, their result types and the known errata.

A reader is given `CorpusSettings` and the files that `survey` leaves to it. It returns a `Corpus`,
with an `Entry` for each recording. Where a public corpus has a known mistake, it applies the
`erratum` and reports that as a note.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import BeforeValidator, field_validator

from ictal.core.messages import suggest
from ictal.core.settings import ADDED, Names, Settings, listed
from ictal.corpora.vocabulary import (
    BACKGROUND,
    IGNORED,
    OFFSET,
    ONSET,
    SEIZURE_TYPES,
)
from ictal.corpora.wordings import type_in_table
from ictal.signals.channel_map import ChannelMap, Corrections, Unit
from ictal.signals.formats import open_recording
from ictal.signals.recording import Recording

LABELS = "labels"
"""In `Corpus.files`, a file that a reader took labels from."""
PATIENT_ID = "patient id"
"""The check whose notes warn that one person may be on both sides of a split."""
SIMULATOR_MARK = "ictal simulator"
"""Found in the `dataset_description.json` of a simulated corpus, whatever its layout."""

CorpusPart = Literal["train", "dev", "test"]
"""A part of the split that a corpus is published with."""


class Label(NamedTuple):
    """One row of an annotation file, before its text is mapped to a seizure type.

    Times are in seconds from the recording's start. `confidence` is from 0 to 1, if it is given.
    """

    onset_s: float
    duration_s: float
    text: str
    confidence: float | None = None

    @property
    def stop_s(self) -> float:
        return round(self.onset_s + self.duration_s, 6)


class Labels(NamedTuple):
    """One recording's annotation rows, and its duration in seconds if the file states it."""

    rows: list[Label]
    duration_s: float | None = None
    spans: Sequence[Label] = ()
    """The parts of each seizure that changes its type, one after another."""
    notes: Sequence[str] = ()
    """What was passed over in the file."""


class Event(NamedTuple):
    """A labelled interval other than background, in seconds from the recording's start."""

    onset_s: float
    duration_s: float
    type: str
    """A SzCORE seizure type such as `sz_foc_ia`, or `ignore`, or `unknown`."""
    label: str
    """The label as the corpus spells it."""


Role = Literal["train", "test", "background"]


class Problem(NamedTuple):
    """Something wrong with a file. An error fails validation, and a note is only reported.

    `check` names the kind of problem. A reader leaves `path` empty if it concerns the whole corpus.
    """

    path: str
    check: str
    message: str
    severity: Literal["error", "note"] = "error"


@dataclass
class Entry:
    """One recording of a corpus. Paths are relative to its root, and the file may be missing."""

    path: str
    patient: str
    events: list[Event] = field(default_factory=list)
    part: CorpusPart | None = None
    """The recording's part in the split that the corpus is published with, if there is one."""
    companions: list[str] = field(default_factory=list)
    """Files with more channels of the same recording."""
    stated_duration_s: float | None = None
    """The recording's duration according to its annotation file."""
    spans: list[Event] = field(default_factory=list)
    """The parts of each seizure that changes its type, one after another."""
    labelled: bool = True
    """Whether a label file covers it. If none does, its own annotations are used."""
    corrections: Corrections = field(default_factory=Corrections)

    @property
    def paths(self) -> list[str]:
        return [self.path, *self.companions]

    def open(self, root: Path) -> Recording:
        """Open the signal, with its channels as the sidecars and the user's settings have them."""
        return self.corrections.applied_to(open_recording(*(root / path for path in self.paths)))


@dataclass
class Corpus:
    """What a reader found: the recordings with their patients and events, and any problems."""

    layout: str
    entries: list[Entry] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    simulated: bool = False
    files: dict[str, str] = field(default_factory=dict)
    """What became of each file, by its path: how it is used, or why it is not."""
    annotations: Counter[str] = field(default_factory=Counter)
    """How many of the recordings' own annotations had each outcome."""

    def note(self, path: Path | str, check: str, message: str) -> None:
        """Add a note on a file, or on the whole corpus if `path` is empty."""
        self.problems.append(Problem(Path(path).as_posix() if path else "", check, message, "note"))

    def fail(self, path: Path | str, message: object, check: str = "annotations") -> None:
        self.problems.append(Problem(Path(path).as_posix(), check, str(message)))

    def account(self, outcome: str, paths: Iterable[Path]) -> None:
        """Say what became of some files, unless that has been said."""
        for path in paths:
            self.files.setdefault(path.as_posix(), outcome)


def is_named_after_file(patient: str, path: str) -> bool:
    """Whether a patient's id is only their recording's path, since nothing says whose it is."""
    return path == f"{patient}{Path(path).suffix}"


class CorpusSettings(Settings):
    """A corpus, reached through the link `data/<name>`.

    The keys from `layout` to `ignore_files` can also stand in an `ictal.yaml` in the corpus's own
    folder, where every command finds them.
    """

    role: Role = "train"
    """`test` keeps all its patients out of training, tuning and promotion. `background` is for a
    corpus with no seizures. Its people join the folds, and count only for false alarms."""
    layout: Literal["auto", "bids", "tusz", "chbmit", "siena", "seizeit1", "plain"] = "auto"
    """How the files are arranged. SeizeIT2 is `bids`."""
    times: Literal["auto", "elapsed", "clock"] = "auto"
    """What `hh:mm:ss` means in a plain folder's tables. `auto` needs just one of them to fit."""
    labels: dict[str, str] = {}  # noqa: RUF012
    """Your own labels and annotations, each mapped to a SzCORE type, `bckg` or `ignore`, or to
    `onset` or `offset` if it marks one end of a seizure. `*` matches any text."""
    channel_map: Annotated[ChannelMap, ADDED] = ()
    """A ready map such as `biosemi-64` or `egi-128`, or your own such as `{E1: Fp1, X1: ECG, DC1:
    ignore}`, or a list of both."""
    unit: Annotated[Unit, ADDED] = None
    """The unit of the channels for which the file gives none: `V`, `mV`, `uV` or `nV`."""
    ignore_files: Annotated[tuple[str, ...], BeforeValidator(listed), ADDED] = ()
    """Files and folders to leave out, by name or by path. `*` matches any text."""
    same_patients_as: Names = ()
    """Other corpora in which a patient with the same id is the same person. All of that person's
    recordings are then on one side of every split, and are test data if any of them is."""
    different_patients_from: Names = ()
    """Other corpora whose patient ids equal these only by chance. If ids match and neither key
    says why, validation and the report warn that one person may be both trained and tested on."""

    @field_validator("labels", mode="before")
    @classmethod
    def _check_types(cls, labels: object) -> object:
        if not isinstance(labels, dict):
            return {} if labels is None else labels
        allowed = (*SEIZURE_TYPES, BACKGROUND, IGNORED, ONSET, OFFSET)
        for code in labels.values():
            if code not in allowed:
                raise ValueError(f"unknown type {code!r}. {suggest(code, allowed)}")
        return {str(label): code for label, code in labels.items()}

    def over(self, base: "CorpusSettings") -> "CorpusSettings":
        """Combine two sources of settings. Where they disagree, these win."""
        given = {key: value for key, value in self if value != getattr(CorpusSettings(), key)}
        given["labels"] = self.labels | {
            k: v for k, v in base.labels.items() if k not in self.labels
        }
        given["channel_map"] = (*base.channel_map, *self.channel_map)
        given["ignore_files"] = (*base.ignore_files, *self.ignore_files)
        return base.model_copy(update=given)

    def events(self, rows: Iterable[Label]) -> list[Event]:
        """Map rows to typed events, drop the background and sort the rest by onset."""
        typed = (
            Event(round(onset, 6), round(duration, 6), type_in_table(label, self.labels), label)
            for onset, duration, label, _ in rows
        )
        return sorted(event for event in typed if event.type != BACKGROUND)


class Erratum(NamedTuple):
    """A known mistake in a public corpus: `field` has the value `found`, and `used` replaces it."""

    layout: str
    subject: str
    """The case or file name that it applies to, or `*` for any."""
    field: str
    found: str
    used: str
    why: str

    def note(self, path: str) -> Problem:
        """Return the note that tells the user that this erratum was applied to `path`."""
        message = f"{self.field} {self.found!r} is taken as {self.used!r}: {self.why}."
        return Problem(path, "erratum", message, "note")


_ERRATA = (
    Erratum("chbmit", "*", "patient", "chb21", "chb01",
            "the two cases are one person, who must stay on one side of every split"),
    Erratum("chbmit", "RECORDS-WITH-SEIZURES", "entry", "chb07/chb07_18.edf", "chb07/chb07_19.edf",
            "the summary names the right file"),
    Erratum("chbmit", "chb24", "listing", "absent", "seizure-free",
            "this case's summary lists only the files that have seizures"),
    Erratum("chbmit", "chb24_21.edf", "onset", "2804", "2804",
            "the binary .seizures file says 2404 s, and the summary is followed"),
    Erratum("siena", "*", "file name", "PN01.edf", "PN01-1.edf", "the list has the name wrong"),
    Erratum("siena", "*", "file name", "PN11-.edf", "PN11-1.edf", "the list has the name wrong"),
    *(
        Erratum("siena", "*", "file name", f"PNO6-{n}.edf", f"PN06-{n}.edf",
                "the list has the letter O for a zero")
        for n in range(1, 6)
    ),
    Erratum("siena", "PN00-3.edf", "end", "19.29.29", "18.29.29",
            "the listed end is after the recording's"),
    Erratum("siena", "PN05-3.edf", "registration start", "06.01.23", "06.01.13",
            "the EDF header's start is 10 s earlier"),
    Erratum("siena", "PN14-3.edf", "registration start", "16.17.45", "19.17.45",
            "the EDF header's start is 3 h later"),
    Erratum("seizeit1", "*", "stop", "None", "30",
            "no end was marked, so the seizure gets that many seconds, as in SzCORE's conversion"),
    Erratum("bids", "*", "label", "sz_uo_m_tonicMyio", "sz_uo_m",
            "SeizeIT2 misspells this code, so its parent type is used"),
)  # fmt: skip


def erratum(layout: str, subject: str, field: str, found: str) -> Erratum | None:
    """Return the erratum for the value `found` in a field of a case or file, if there is one."""
    matches = (
        known
        for known in _ERRATA
        if (known.layout, known.field, known.found) == (layout, field, found)
        and known.subject in ("*", subject)
    )
    return next(matches, None)


def same_person(patient: str) -> Erratum | None:
    """Return the erratum that gives this patient another id, as chb21 is chb01, or None.

    Conversions of CHB-MIT keep its case names, so this applies in every layout.
    """
    return erratum("chbmit", "*", "patient", patient)
