"""TUSZ, v1.5 and v2. The clinical reports beside the recordings are never read."""

import re
from collections import defaultdict
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.corpora.corpus import Corpus, CorpusSettings, Entry, OwnPart, Problem
from ictal.corpora.tusz_labels import SUFFIXES, read_tusz_labels
from ictal.signals.formats import is_recording

_STEM = re.compile(r"([a-z\d]+)_s\d+_t\d+", re.IGNORECASE)
_FOLDERS = {"train": "train", "dev": "dev", "dev_test": "dev", "eval": "eval"}
_ORDER = (None, "train", "dev", "eval")


def patient_of(path: Path) -> str | None:
    """The folders will not do: v1.5 files a patient under each montage."""
    match = _STEM.fullmatch(path.stem)
    return match[1] if match else None


def recognises(files: list[Path]) -> bool:
    return any(patient_of(path) and path.suffix.lower() in SUFFIXES for path in files)


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    corpus, copies = Corpus("tusz"), defaultdict(list)
    for path in files:
        if patient_of(path) and (is_recording(path) or path.suffix.lower() in SUFFIXES):
            copies[path.stem].append(path)
        elif is_recording(path):
            message = "its name is not like <patient>_s001_t000. Rename it, or move it away."
            corpus.problems.append(Problem(path.as_posix(), "layout", message))
    folders: dict[str, set[str | None]] = defaultdict(set)
    for paths in copies.values():
        labelled = {path.parent for path in paths if not is_recording(path)}
        signals = sorted(filter(is_recording, paths), key=lambda path: path.parent not in labelled)
        main, *others = signals or [paths[0].with_suffix(".edf")]
        corpus.entries.append(entry := Entry(main.as_posix(), str(patient_of(main))))
        folders[entry.patient] |= set(map(_folder, paths))
        for other in others:
            message = f"it is filed a second time, so only {entry.path} is used."
            corpus.problems.append(Problem(other.as_posix(), "duplicate", message, "note"))
        tables = [root / p for p in paths if p.parent == main.parent and not is_recording(p)]
        try:
            if not tables:
                raise IctalError(
                    f"it has no {', '.join(SUFFIXES)} file, so its seizures are unknown."
                )
            labels = read_tusz_labels(tables)
            entry.events, entry.stated_duration_s = settings.events(labels.rows), labels.duration_s
        except IctalError as error:
            corpus.problems.append(Problem(entry.path, "annotations", str(error)))
    _assign_parts(corpus, folders)
    return corpus


def _folder(path: Path) -> str | None:
    return next((_FOLDERS[name] for name in map(str.lower, path.parts) if name in _FOLDERS), None)


def _assign_parts(corpus: Corpus, folders: dict[str, set[str | None]]) -> None:
    """The last of train, dev and eval is the test part. A patient in two stays in the later."""
    sides = {patient: max(found, key=_ORDER.index) for patient, found in folders.items()}
    present = sorted(set(sides.values()) - {None}, key=_ORDER.index)
    parts: dict[str | None, OwnPart] = {"train": "train", "dev": "dev", "eval": "dev"}
    if len(present) > 1:
        parts[present[-1]] = "test"
    for entry in corpus.entries:
        entry.part = parts.get(sides[entry.patient])
    for patient, found in sorted(folders.items()):
        if len(named := sorted(filter(None, found), key=_ORDER.index)) > 1:
            message = (
                f"the patient {patient} is in {' and '.join(named)}. All of their recordings are "
                f"kept in {sides[patient]}."
            )
            corpus.problems.append(Problem("", "two parts", message, "note"))
