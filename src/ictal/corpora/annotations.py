"""Annotation files by themselves, with no signal: what `ictal score` is given."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ictal.core.errors import IctalError, some
from ictal.core.text import read_text
from ictal.corpora.bids import subject_of
from ictal.corpora.corpus import Event, Label, Labels, list_files
from ictal.corpora.errata import same_person
from ictal.corpora.events_tsv import bids_stem, read_events_tsv
from ictal.corpora.tusz import patient_of
from ictal.corpora.tusz_labels import is_tusz_table, read_tusz_labels
from ictal.corpora.vocabulary import is_seizure, known_type

_OVERRUN_S = 1


class Annotated(NamedTuple):
    """The files that label one recording. TUSZ has two for each."""

    files: list[Path]
    patient: str

    def read(self) -> Labels:
        first = self.files[0]
        return read_tusz_labels(self.files) if is_tusz_table(first) else read_events_tsv(first)

    def seizures(self, labels: Labels, duration_s: float) -> list[Label]:
        """Check the rows that were read, and return those of seizures in order."""
        file, seizures = self.files[0], []
        for row in labels.rows:
            if (code := known_type(row.text)) is None:
                raise IctalError(
                    f"{file}: the label {row.text!r} is unknown. Use a SzCORE or TUSZ type."
                )
            if not is_seizure(code):
                continue
            starts_inside = 0 <= row.onset_s < min(row.stop_s, duration_s)
            if not starts_inside or row.stop_s > duration_s + _OVERRUN_S:
                raise IctalError(
                    f"{file}: the event from {row.onset_s:g} s to {row.stop_s:g} s has no length, "
                    f"or is not within the recording's {duration_s:g} s. Mend its times."
                )
            seizures.append(row)
        return sorted(seizures, key=lambda row: row.onset_s)


def as_events(rows: list[Label]) -> list[Event]:
    return [
        Event(row.onset_s, row.duration_s, known_type(row.text) or "", row.text) for row in rows
    ]


def find_annotations(path: Path) -> dict[str, Annotated]:
    """Find the annotation files at or under `path`, by the name of their recording."""
    if not path.exists():
        raise IctalError(f"{path} does not exist. Give an annotation file, or a folder of them.")
    if path.is_file():
        return {_name(path): Annotated([path], _patient(Path(path.name)))}
    files = [
        f for f in list_files(path) if "derivatives" not in f.parts and _is_annotations(path / f)
    ]
    if not files:
        raise IctalError(f"{path} holds no SzCORE `_events.tsv` files and no TUSZ annotations.")
    base = Path(os.path.commonpath([file.parent for file in files]))
    groups: dict[str, dict[Path, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for file in files:
        groups[_name(file)][file.parent.relative_to(base)].append(path / file)
    found = {}
    for name, copies in groups.items():
        if patient_of(Path(f"{name}.edf")):  # TUSZ files some sessions under two montages.
            copies = dict([min(copies.items())])
        for folder, own in copies.items():
            if len(own) > 1 and not all(map(is_tusz_table, own)):
                raise IctalError(f"{some(own, separator=' and ')} label one recording. Keep one.")
            # A name that several folders use is matched together with its folder.
            key = name if len(copies) == 1 else (folder / name).as_posix()
            found[key] = Annotated(own, _patient(folder / own[0].name))
    return found


def _is_annotations(file: Path) -> bool:
    if file.suffix.lower() != ".tsv":
        return is_tusz_table(file)
    return file.stem.lower().endswith("_events") or "eventtype" in read_text(file)[:4096].lower()


def _name(file: Path) -> str:
    return bids_stem(file.with_name(file.stem.removesuffix("_events") + file.suffix))


def _patient(file: Path) -> str:
    """From a BIDS or TUSZ name, or else the subfolder. Failing both, each file is a patient."""
    folder = file.parts[0] if len(file.parts) > 1 else _name(file)
    patient = subject_of(Path(file.name)) or patient_of(file) or folder
    known = same_person(patient)
    return known.used if known else patient
