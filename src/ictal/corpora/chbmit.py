"""CHB-MIT in its PhysioNet layout: a folder for each case, with a `chbNN-summary.txt`."""

import re
from pathlib import Path

from ictal.core.files import read_text
from ictal.core.messages import IctalError
from ictal.corpora.corpus import LABELS, Corpus, CorpusSettings, Entry, Label, Problem, erratum
from ictal.signals.formats import is_recording

_SUMMARY = re.compile(r"(chb\d+)-summary\.txt", re.IGNORECASE)
_INDEX = "RECORDS-WITH-SEIZURES"
_KEY = re.compile(r"file name|number of seizures in file|seizure (?:\d+ )?(start|end) time")


def recognises(files: list[Path]) -> bool:
    """Whether the file names show this layout."""
    return any(_SUMMARY.fullmatch(path.name) for path in files)


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events. `files` are relative to `root`."""
    corpus, unlisted = Corpus("chbmit"), {path for path in files if is_recording(path)}
    for summary in files:
        if not (match := _SUMMARY.fullmatch(summary.name)):
            continue
        case, listed = match[1].lower(), _read_summary(root / summary)
        corpus.account(LABELS, [summary])
        absent = [
            name for name in listed if summary.with_name(name) not in unlisted and not listed[name]
        ]
        if absent:
            message = f"{len(absent)} seizure-free files that it lists are not here."
            corpus.problems.append(Problem(summary.as_posix(), "missing file", message, "note"))
        if known := erratum("chbmit", case, "listing", "absent"):
            listed = {
                path.name: []
                for path in unlisted
                if path.parent == summary.parent and path.name.startswith(case)
            } | listed
            corpus.problems.append(known.note(summary.as_posix()))
        for name in sorted(listed.keys() - set(absent)):
            path = summary.with_name(name)
            events = settings.events(
                Label(start, end - start, "seizure") for start, end in listed[name]
            )
            corpus.entries.append(Entry(path.as_posix(), case, events))
            unlisted.discard(path)
            notes = (erratum("chbmit", name, "onset", f"{start:g}") for start, _ in listed[name])
            corpus.problems += [known.note(path.as_posix()) for known in notes if known]
    for path in sorted(unlisted):
        corpus.entries.append(Entry(path.as_posix(), path.name[:5].lower()))
        message = "no summary beside it lists it, so its seizures are unknown. Fetch the summary."
        corpus.problems.append(Problem(path.as_posix(), "annotations", message))
    corpus.account("same labels in another form", (p for p in files if p.suffix == ".seizures"))
    for index in (path for path in files if path.name == _INDEX):
        notes = (erratum("chbmit", _INDEX, "entry", e) for e in read_text(root / index).split())
        corpus.problems += [known.note(index.as_posix()) for known in notes if known]
    return corpus


def _read_summary(path: Path) -> dict[str, list[tuple[float, float]]]:
    """Return the (start, end) of each seizure in seconds, for each file that a summary lists."""
    times: dict[str, list[float]] = {}
    stated: dict[str, float] = {}
    name = None
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        key, _, value = (" ".join(part.split()) for part in line.partition(":"))
        if not (match := _KEY.fullmatch(key.lower())):
            continue
        where = f"{path}, line {number}"
        if match[0] == "file name":
            if (name := value) in times or not re.fullmatch(r"[^/\\]+\.edf", name, re.IGNORECASE):
                raise IctalError(f"{where}: {name!r} is listed twice, or is not an EDF's name.")
            times[name] = []
            continue
        amount = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(seconds?)?", value, re.IGNORECASE)
        if name is None or not amount:
            raise IctalError(
                f"{where}: found {line.strip()[:80]!r}, not a number under a file name."
            )
        if match[1] is None:
            stated[name] = float(amount[1])
        elif match[1] == ("start", "end")[len(times[name]) % 2]:
            times[name].append(float(amount[1]))
        else:
            raise IctalError(f"{where}: a seizure's start and end times must alternate.")
    for name, found in times.items():
        if len(found) / 2 != stated.get(name):
            raise IctalError(
                f"{path}: {name} has {len(found) / 2:g} seizures, which is not the number that is "
                "stated for it. The file may be cut short: fetch it again."
            )
    return {name: list(zip(found[::2], found[1::2], strict=True)) for name, found in times.items()}
