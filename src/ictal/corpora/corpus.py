"""What every corpus reader is given, and what it returns."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import field_validator

from ictal.core.messages import suggest
from ictal.core.settings import Settings
from ictal.corpora.vocabulary import BACKGROUND, IGNORED, SEIZURE_TYPES, event_type
from ictal.signals.formats import is_continuation

SIMULATOR_MARK = "ictal simulator"
"""Found in the `dataset_description.json` of a simulated corpus, whatever its layout."""

OwnPart = Literal["train", "dev", "test"]


class Label(NamedTuple):
    """A row of an annotation file."""

    onset_s: float
    duration_s: float
    text: str
    confidence: float | None = None

    @property
    def stop_s(self) -> float:
        return round(self.onset_s + self.duration_s, 6)


class Labels(NamedTuple):
    """What an annotation file says of one recording."""

    rows: list[Label]
    duration_s: float | None = None


class Event(NamedTuple):
    """A labelled stretch of a recording, other than background."""

    onset_s: float
    duration_s: float
    type: str
    """A SzCORE code, `ignore` or `unknown`."""
    label: str
    """As the corpus has it."""


class Problem(NamedTuple):
    """Something wrong with a file. An error stops the pipeline; a note is only reported."""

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
    part: OwnPart | None = None
    """Where the corpus's own split puts it."""
    companions: list[str] = field(default_factory=list)
    """Files with more channels of the same recording."""
    stated_duration_s: float | None = None
    """The length according to the annotations."""

    @property
    def paths(self) -> list[str]:
        return [self.path, *self.companions]


@dataclass
class Corpus:
    layout: str
    entries: list[Entry] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    simulated: bool = False


class CorpusSettings(Settings):
    """A corpus, reached through the link `data/<name>`."""

    role: Literal["train", "test"] = "train"
    """`test` keeps all its patients out of training, tuning and promotion."""
    layout: Literal["auto", "bids", "tusz", "chbmit", "siena", "seizeit1", "plain"] = "auto"
    """How the files are arranged. SeizeIT2 is `bids`."""
    times: Literal["auto", "elapsed", "clock"] = "auto"
    """What `hh:mm:ss` means in a plain folder's tables. `auto` needs just one of them to fit."""
    labels: dict[str, str] = {}  # noqa: RUF012
    """Your own labels, each mapped to a SzCORE type, `bckg` or `ignore`. `*` matches any text."""

    @field_validator("labels", mode="before")
    @classmethod
    def _check_types(cls, labels: object) -> object:
        if not isinstance(labels, dict):
            return labels
        allowed = (*SEIZURE_TYPES, BACKGROUND, IGNORED)
        for code in labels.values():
            if code not in allowed:
                raise ValueError(f"unknown type {code!r}. {suggest(code, allowed)}")
        return {str(label): code for label, code in labels.items()}

    def events(self, rows: Iterable[Label]) -> list[Event]:
        """Type some rows, drop the background and sort the rest."""
        typed = (
            Event(round(onset, 6), round(duration, 6), event_type(label, self.labels), label)
            for onset, duration, label, _ in rows
        )
        return sorted(event for event in typed if event.type != BACKGROUND)


def list_files(root: Path, deep: bool = True) -> list[Path]:
    """List the files under `root`, relative to it. Hidden, lock and FIF part files are not."""
    found, seen = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        here = Path(folder)
        seen.add(here.resolve())
        subfolders[:] = sorted(
            name
            for name in subfolders
            if deep and _shown(name) and (here / name).resolve() not in seen
        )
        found += [(here / name).relative_to(root) for name in names if _shown(name)]
    return sorted(path for path in found if not is_continuation(root / path))


def _shown(name: str) -> bool:
    return not name.startswith((".", "~$", "__MACOSX"))


class Erratum(NamedTuple):
    layout: str
    subject: str
    """The case or file that it is about, or `*` for any."""
    field: str
    found: str
    used: str
    why: str

    def note(self, path: str) -> Problem:
        message = f"{self.field} {self.found!r} is taken as {self.used!r}: {self.why}."
        return Problem(path, "erratum", message, "note")


ERRATA = (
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
    matches = (
        known
        for known in ERRATA
        if (known.layout, known.field, known.found) == (layout, field, found)
        and known.subject in ("*", subject)
    )
    return next(matches, None)


def same_person(patient: str) -> Erratum | None:
    """CHB-MIT keeps its case names when it is converted, so this holds for every layout."""
    return erratum("chbmit", "*", "patient", patient)
