"""Telling which layout a corpus has, and reading it."""

from pathlib import Path

from ictal.core.errors import IctalError
from ictal.core.text import read_text
from ictal.corpora import bids, chbmit, plain, seizeit1, siena, tusz
from ictal.corpora.corpus import SIMULATOR_MARK, Corpus, CorpusSettings, Entry, Problem, list_files
from ictal.corpora.errata import same_person
from ictal.corpora.vocabulary import is_seizure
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
