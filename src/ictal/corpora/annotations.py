"""Annotation files by themselves, with no signal: what `ictal score` is given."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ictal.core.errors import IctalError, some
from ictal.core.text import read_text
from ictal.corpora.bids import subject_of
from ictal.corpora.corpus import Labels, list_files
from ictal.corpora.errata import erratum
from ictal.corpora.events_tsv import read_events_tsv
from ictal.corpora.tusz import patient_of
from ictal.corpora.tusz_labels import is_tusz_table, read_tusz_labels


class Annotated(NamedTuple):
    """The files that label one recording. TUSZ has two for each."""

    files: list[Path]
    patient: str

    def read(self) -> Labels:
        first = self.files[0]
        return read_tusz_labels(self.files) if is_tusz_table(first) else read_events_tsv(first)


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
    return file.stem.removesuffix("_events").removesuffix("_eeg")


def _patient(file: Path) -> str:
    """From a BIDS or TUSZ name, or else the subfolder. Failing both, each file is a patient."""
    folder = file.parts[0] if len(file.parts) > 1 else _name(file)
    patient = subject_of(Path(file.name)) or patient_of(file) or folder
    known = erratum("chbmit", "*", "patient", patient)
    return known.used if known else patient
