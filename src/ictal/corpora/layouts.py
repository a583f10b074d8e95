"""Telling which layout a corpus or an annotation file has, and reading it."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ictal.core.files import read_text
from ictal.core.messages import IctalError, some
from ictal.corpora import bids, chbmit, plain, seizeit1, siena, tusz
from ictal.corpora.bids import bids_stem, read_events_tsv, subject_of
from ictal.corpora.corpus import (
    SIMULATOR_MARK,
    Corpus,
    CorpusSettings,
    Entry,
    Event,
    Label,
    Labels,
    Problem,
    list_files,
    same_person,
)
from ictal.corpora.tusz import is_tusz_table, patient_of, read_tusz_labels
from ictal.corpora.vocabulary import is_seizure, known_type
from ictal.signals.formats import SUFFIXES, is_recording

# Each is a module with `recognises(files)` and `read(root, files, settings)`.
LAYOUTS = {
    "bids": bids,
    "tusz": tusz,
    "chbmit": chbmit,
    "siena": siena,
    "seizeit1": seizeit1,
    "plain": plain,
}
_DEPTH_OF_TABLE = 5


def read_corpus(root: Path, settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events of a corpus. No samples are read."""
    if not root.is_dir():
        raise IctalError(f"{root} is not a folder. Give the folder that holds the corpus.")
    corpus = _read(root, list_files(root), settings)
    if not any(is_seizure(event.type) for entry in corpus.entries for event in entry.events):
        message = "no seizure is labelled, so it can only show false alarms."
        corpus.problems.append(Problem("", "no seizures", message, "note"))
    return corpus


def read_single(path: Path, settings: CorpusSettings) -> tuple[Path, Corpus]:
    """Read one recording with the labels that go with it. Returns the root and a corpus of one."""
    root, run = path.parent, bids.run_of(path)
    if run:
        root = root.parent if root.name in ("eeg", "ecg") else root
        files = [file for file in list_files(root) if file.name.startswith(f"{run}_")]
    else:
        above = list(path.parents)[:_DEPTH_OF_TABLE]
        tables = (
            f for folder in above for f in sorted(folder.glob("[sS]*")) if plain.is_seizure_table(f)
        )
        table = next(tables, None)
        root = table.parent if table else root
        files = list_files(root, deep=table is not None)
        files = [f for f in files if table or not is_recording(f) or f.name == path.name]
    name = path.relative_to(root).as_posix()
    corpus = _read(root, files, settings) if Path(name) in files else Corpus("plain")
    corpus.entries = [e for e in corpus.entries if name in e.paths] or [Entry(name, path.stem)]
    own = corpus.entries[0].path
    corpus.problems = [p for p in corpus.problems if p.path == own and p.check != "patient"]
    return root, corpus


def _read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    corpus = LAYOUTS[_layout(root, files, settings)].read(root, files, settings)
    if not corpus.entries:
        raise IctalError(f"{root} holds no recordings in the layout {corpus.layout!r}.")
    corpus.entries.sort(key=lambda entry: entry.path)
    corpus.problems = [p._replace(path="") if p.path == "." else p for p in corpus.problems]
    descriptions = (
        folder / "dataset_description.json" for folder in (root, *root.resolve().parents)
    )
    corpus.simulated = any(f.is_file() and SIMULATOR_MARK in read_text(f) for f in descriptions)
    merged = set()
    for entry in corpus.entries:
        if known := same_person(entry.patient):
            entry.patient = known.used
            merged.add(known)
    corpus.problems += [known.note("") for known in merged]
    return corpus


def _layout(root: Path, files: list[Path], settings: CorpusSettings) -> str:
    if settings.layout != "auto":
        return settings.layout
    found = [name for name, layout in LAYOUTS.items() if layout.recognises(files)]
    if not found:
        raise IctalError(
            f"{root} holds no recordings among its {len(files)} files. ictal reads "
            f"{', '.join(SUFFIXES)} files, in a public corpus's layout or one subfolder a patient."
        )
    if "plain" in found and any(plain.is_seizure_table(f) and len(f.parts) == 1 for f in files):
        return "plain"  # The user's own table is never passed over.
    if len(named := [name for name in found if name != "plain"]) > 1:
        raise IctalError(
            f"{root} has files of the layouts {' and '.join(named)}. Give each corpus's own "
            "folder, or set corpora.<name>.layout in params.yaml."
        )
    return found[0]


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
