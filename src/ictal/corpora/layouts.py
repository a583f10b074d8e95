"""Telling which layout a corpus has, and reading it."""

from pathlib import Path

from ictal.core.errors import IctalError
from ictal.corpora import bids
from ictal.corpora.corpus import Corpus, CorpusSettings, Entry, list_files
from ictal.corpora.events_tsv import bids_stem


def read_corpus(root: Path, settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events of a corpus. No samples are read."""
    if not root.is_dir():
        raise IctalError(f"{root} is not a folder. Give the folder that holds the corpus.")
    files = list_files(root)
    if not bids.recognises(files):
        raise IctalError(
            f"{root} holds no recordings among its {len(files)} files. Give the root of a BIDS "
            "dataset, with files such as sub-01/eeg/sub-01_task-rest_eeg.edf."
        )
    return bids.read(root, files, settings)


def read_single(path: Path, settings: CorpusSettings) -> tuple[Path, Corpus]:
    """Read one recording with the labels that go with it. Returns the root and a corpus of one."""
    root, stem = path.parent, bids_stem(path)
    files = [Path(file.name) for file in root.iterdir() if file.name.startswith(f"{stem}_")]
    if bids.recognises([Path(path.name)]):
        corpus = bids.read(root, files, settings)
        corpus.entries = [entry for entry in corpus.entries if entry.path == path.name]
        return root, corpus
    return root, Corpus("file", [Entry(path.name, path.stem)])
