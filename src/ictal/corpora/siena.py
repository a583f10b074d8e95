"""Siena in its PhysioNet layout: a folder for each patient, with a `Seizures-list-PNxx.txt`.

The lists give times of day. They are converted to seconds from the start time in the EDF header.
"""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from ictal.core.files import read_text
from ictal.core.messages import IctalError
from ictal.corpora.corpus import LABELS, Corpus, CorpusSettings, Entry, Label, Problem, erratum
from ictal.corpora.tables import seconds_of_day
from ictal.signals.formats import is_recording, open_recording
from ictal.signals.timeline import DAY_S

_LIST = re.compile(r"seizures-list-(PN\d+)\.txt", re.IGNORECASE)
_KEYS = {
    "file name": "file name",
    "registration start time": "registration start",
    **{f"{prefix}{end} time": end for prefix in ("", "seizure ") for end in ("start", "end")},
}
_TIME = re.compile(r"(?<!\d)([01]?\d|2[0-3])[.:]([0-5]\d)[.:]([0-5]\d)(?!\d)")


def recognises(files: list[Path]) -> bool:
    """Whether the file names show this layout."""
    return any(_LIST.fullmatch(path.name) for path in files)


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events. `files` are relative to `root`."""
    corpus = Corpus("siena")
    unlisted = {path.as_posix().lower(): path.as_posix() for path in files if is_recording(path)}
    for listing in files:
        if not (match := _LIST.fullmatch(listing.name)):
            continue
        corpus.account(LABELS, [listing])
        by_file = defaultdict(list)
        for seizure in _read_list(root / listing):
            name = seizure["file name"].replace("\\", "/").rpartition("/")[2]
            path = (listing.parent / name).as_posix()
            if path.lower() not in unlisted and (known := erratum("siena", "*", "file name", name)):
                path = (listing.parent / known.used).as_posix()
                corpus.problems.append(known.note(path))
            by_file[unlisted.get(path.lower(), path)].append(seizure)
        for path, seizures in by_file.items():
            unlisted.pop(path.lower(), None)
            corpus.entries.append(entry := Entry(path, match[1].upper()))
            try:
                entry.events = settings.events(
                    _seizure_labels(root, path, seizures, corpus.problems)
                )
            except IctalError as error:
                corpus.problems.append(Problem(path, "annotations", f"{listing.name}: {error}"))
    for path in unlisted.values():
        corpus.entries.append(Entry(path, Path(path).name[:4].upper()))
        message = "no list beside it names it, so its seizures are unknown. Add the list."
        corpus.problems.append(Problem(path, "annotations", message))
    corpus.problems = list(dict.fromkeys(corpus.problems))
    return corpus


def _read_list(path: Path) -> list[dict[str, str]]:
    """Return each seizure's `file name`, `start`, `end` and any `registration start`, as text."""
    seizures, current = [], dict[str, str]()
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        label, _, value = (" ".join(part.split()) for part in line.partition(":"))
        if not (key := _KEYS.get(label.lower())):
            continue
        open_seizure = "start" in current
        if open_seizure != (key == "end") or (key == "start" and "file name" not in current):
            raise IctalError(
                f"{path}, line {number}: found {label!r} out of order. Each seizure needs a file "
                "name, a start time and an end time, in that order."
            )
        if key == "file name" and value != current.get(key):
            current = {}
        current[key] = value
        if key == "end":
            seizures.append(dict(current))
            del current["start"], current["end"]
    if "start" in current or not seizures:
        raise IctalError(f"{path} has no seizure, or ends within one. Fetch it again.")
    return seizures


def _seizure_labels(
    root: Path, path: str, seizures: list[dict[str, str]], notes: list[Problem]
) -> list[Label]:
    """Convert one recording's listed seizures to labels, appending any corrections to `notes`."""

    def clock_s(seizure: dict[str, str], key: str) -> float:
        written = seizure.get(key, "")
        if known := erratum("siena", Path(path).name, key, written):
            notes.append(known.note(path))
        text = known.used if known else written
        if not (time := _TIME.search(re.sub(r"^(\d) (?=\d[.:])", r"\1", text))):
            raise IctalError(f"the {key} is {written!r}. Write it as hh.mm.ss.")
        if not re.fullmatch(r"\d\d\.\d\d\.\d\d", text):
            notes.append(
                Problem(path, "erratum", f"{key} {written!r} is read as {time[0]}.", "note")
            )
        return int(time[1]) * 3600 + int(time[2]) * 60 + int(time[3])

    start = None
    with suppress(IctalError):  # Ingest reports a file that is missing or unreadable.
        start = open_recording(root / path).start
    listed = "registration start" in seizures[0] or start is None
    listed_s = clock_s(seizures[0], "registration start") if listed else None
    origin_s = seconds_of_day(start) if start else listed_s or 0
    if listed_s not in (None, origin_s):
        message = "the list and the EDF header give different start times. The header's is used."
        notes.append(Problem(path, "start time", message, "note"))
    times = [(clock_s(seizure, "start"), clock_s(seizure, "end")) for seizure in seizures]
    return [Label((a - origin_s) % DAY_S, (b - a) % DAY_S, "seizure") for a, b in times]
