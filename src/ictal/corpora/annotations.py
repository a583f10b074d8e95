"""Annotation files by themselves, with no signal: what `ictal score` is given."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ictal.core.errors import IctalError, some
from ictal.core.text import read_text
from ictal.corpora.corpus import Labels, list_files
from ictal.corpora.events_tsv import read_events_tsv
from ictal.corpora.tusz_labels import is_tusz_table, read_tusz_labels

_PATIENT = re.compile(r"sub-([^_]+)_.*|([^_]+)_s\d+_t\d+")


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
    groups = defaultdict(list)
    for file in list_files(path):
        if "derivatives" not in file.parts and _is_annotations(path / file):
            groups[_name(file)].append(file)
    if not groups:
        raise IctalError(f"{path} holds no SzCORE `_events.tsv` files and no TUSZ annotations.")
    for files in groups.values():
        several = len({file.parent for file in files}) > 1
        if several or (len(files) > 1 and not all(is_tusz_table(path / file) for file in files)):
            raise IctalError(
                f"{path} has {some(files, separator=' and ')}. Files are matched by name, so keep "
                "one, or give them different names."
            )
    return {
        n: Annotated([path / f for f in files], _patient(files[0])) for n, files in groups.items()
    }


def _is_annotations(file: Path) -> bool:
    if file.suffix.lower() != ".tsv":
        return is_tusz_table(file)
    return file.stem.lower().endswith("_events") or "eventtype" in read_text(file)[:4096].lower()


def _name(file: Path) -> str:
    return file.stem.removesuffix("_events").removesuffix("_eeg")


def _patient(file: Path) -> str:
    """From a BIDS or TUSZ name, or else the subfolder. Failing both, each file is a patient."""
    match = _PATIENT.fullmatch(file.stem)
    return match[1] or match[2] if match else file.parts[0] if len(file.parts) > 1 else _name(file)
