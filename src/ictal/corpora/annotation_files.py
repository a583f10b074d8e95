"""Annotation files without their signals: a tool's output, or a reference to score it against."""

import filecmp
import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ictal.core.files import read_text
from ictal.core.messages import IctalError, some
from ictal.corpora.bids import bids_stem, read_events_tsv, subject_of
from ictal.corpora.corpus import Event, Label, Labels, same_person
from ictal.corpora.listing import is_derived, list_files
from ictal.corpora.tusz import is_tusz_table, patient_of, read_tusz_labels
from ictal.corpora.vocabulary import is_seizure, known_type

_MAX_OVERRUN_S = 1  # How far an annotated seizure may run past the recording's end.


class Annotated(NamedTuple):
    """The annotation files of one recording, and its patient. TUSZ has two files for each."""

    files: list[Path]
    patient: str

    def read(self) -> Labels:
        """Read the rows of the annotation files, background included."""
        first = self.files[0]
        return read_tusz_labels(self.files) if is_tusz_table(first) else read_events_tsv(first)

    def seizures(self, labels: Labels, duration_s: float) -> list[Label]:
        return seizures_in(self.files[0], labels, duration_s)


def seizures_in(file: Path, labels: Labels, duration_s: float) -> list[Label]:
    """Return the seizures among a file's `labels`, in order of onset.

    An unknown label is an error. So is a seizure that has no duration, or lies outside a
    recording of `duration_s` seconds.
    """
    seizures = []
    for row in labels.rows:
        if (code := known_type(row.text)) is None:
            raise IctalError(
                f"{file}: the label {row.text!r} is unknown. Use a SzCORE or TUSZ type or, in a "
                "corpus, map it under `labels` in ictal.yaml."
            )
        if not is_seizure(code):
            continue
        starts_inside = 0 <= row.onset_s < min(row.stop_s, duration_s)
        if not starts_inside or row.stop_s > duration_s + _MAX_OVERRUN_S:
            raise IctalError(
                f"{file}: the event from {row.onset_s:g} s to {row.stop_s:g} s has no length, "
                f"or is not within the recording's {duration_s:g} s. Correct its times."
            )
        seizures.append(row)
    return sorted(seizures, key=lambda row: row.onset_s)


def find_annotations(path: Path) -> dict[str, Annotated]:
    """Find the SzCORE and TUSZ annotation files at or under `path`, by recording name."""
    if not path.exists():
        raise IctalError(f"{path} does not exist. Give an annotation file, or a folder of them.")
    if path.is_file():
        return {_recording_name(path): Annotated([path], _patient_id(Path(path.name)))}
    files = [
        f
        for f in list_files(path)
        if "derivatives" not in f.parts and not is_derived(f) and _is_annotation_file(path / f)
    ]
    if not files:
        raise IctalError(f"{path} holds no SzCORE `_events.tsv` files and no TUSZ annotations.")
    # `ictal detect` writes a copy of each file at the top, under the same name.
    deeper = {file.name: file for file in files if len(file.parts) > 1}
    copies = {Path(name) for name, file in deeper.items() if _is_copy(path / name, path / file)}
    files = [file for file in files if file not in copies]
    base = Path(os.path.commonpath([file.parent for file in files]))
    found = {}
    for key, own in by_recording(files).items():
        if len(own) > 1 and not all(is_tusz_table(path / file) for file in own):
            raise IctalError(f"{some(own, separator=' and ')} label one recording. Keep one.")
        found[key] = Annotated([path / file for file in own], _patient_id(own[0].relative_to(base)))
    return found


def by_recording(files: Iterable[Path]) -> dict[str, list[Path]]:
    """Group files by their recording's name, with its folder if several folders use that name."""
    groups: dict[str, dict[Path, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for file in files:
        groups[_recording_name(file)][file.parent].append(file)
    base = Path(os.path.commonpath([folder for copies in groups.values() for folder in copies]))
    found = {}
    for name, copies in groups.items():
        if patient_of(Path(f"{name}.edf")):  # TUSZ files some sessions under two montages.
            copies = dict([min(copies.items())])
        for folder, own in copies.items():
            found[name if len(copies) == 1 else (folder.relative_to(base) / name).as_posix()] = own
    return found


def _is_copy(file: Path, other: Path) -> bool:
    return file.is_file() and filecmp.cmp(file, other, shallow=False)


def as_events(rows: list[Label]) -> list[Event]:
    """Convert the rows from `Annotated.seizures` to events with SzCORE types."""
    return [
        Event(row.onset_s, row.duration_s, known_type(row.text) or "", row.text) for row in rows
    ]


def _is_annotation_file(file: Path) -> bool:
    if file.suffix.lower() != ".tsv":
        return is_tusz_table(file)
    return file.stem.lower().endswith("_events") or "eventtype" in read_text(file)[:4096].lower()


def _recording_name(file: Path) -> str:
    return bids_stem(file.with_name(file.stem.removesuffix("_events") + file.suffix))


def _patient_id(file: Path) -> str:
    """Take the patient from a BIDS or TUSZ name, else the subfolder, else the file's name."""
    folder = file.parts[0] if len(file.parts) > 1 else _recording_name(file)
    patient = subject_of(Path(file.name)) or patient_of(file) or folder
    known = same_person(patient)
    return known.used if known else patient


def seizures_listed(path: Path, duration_s: float) -> list[Event]:
    """Read the seizures in the annotation file that the option `--labels` names."""
    if path.is_dir():
        raise IctalError(f"{path} is a folder. Give --labels this recording's annotation file.")
    (source,) = find_annotations(path).values()
    return as_events(source.seizures(source.read(), duration_s))
