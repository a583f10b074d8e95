"""Describing a recording or a corpus before any project exists."""

from os import PathLike
from pathlib import Path
from typing import Any

from ictal.core.messages import IctalError
from ictal.core.parallel import Compute
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.layouts import read_corpus, read_single
from ictal.corpora.vocabulary import is_seizure
from ictal.dataset.catalog import ingest
from ictal.dataset.records import totals
from ictal.dataset.validation import Validation, problems
from ictal.signals.formats import open_recording

_NAME = "<name>"


def inspect(path: str | PathLike[str]) -> dict[str, Any]:
    """Describe a recording or a corpus, and the problems that validation would find by default.

    Returns
    -------
    dict
        `layout`, `simulated`, `patients`, `recordings`, `seizures`, `duration_s`, `seizure_s`,
        `seizures_without_signal`, `problems` and `files`.
        The counts cover readable recordings, and recorded time only.
    """
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise IctalError(f"{path} does not exist. Give a recording or a corpus's folder.")
    if path.is_dir():
        root, corpus = path, read_corpus(path, CorpusSettings())
    else:
        open_recording(path)
        root, corpus = read_single(path, CorpusSettings())
    catalog = ingest(_NAME, "train", root, corpus, Compute())
    records, channels = catalog.records(), catalog.rows("channels")

    labelled = (is_seizure(event.type) for entry in corpus.entries for event in entry.events)

    def local(text: str) -> str:
        return "." if text == _NAME else text.replace(f"{_NAME}/", "")

    return {
        "layout": corpus.layout,
        "simulated": corpus.simulated,
        **totals(records),
        "seizures_without_signal": sum(labelled) - sum(len(record.seizures) for record in records),
        "problems": [
            problem._asdict() | {"path": local(problem.path), "message": local(problem.message)}
            for problem in problems(catalog, Validation())
        ],
        "files": [
            {
                "path": local(record.id),
                "patient": local(record.patient),
                "duration_s": record.timeline.duration_s,
                "channels": [
                    {key: getattr(c, key) for key in ("label", "name", "kind", "sfreq", "std_uv")}
                    for c in channels[record.id]
                ],
                "events": [
                    {"onset": e.onset_s, "duration": e.duration_s, "type": e.type, "label": e.label}
                    for e in record.seizures
                ],
            }
            for record in records
        ],
    }
