"""SeizeIT1: `P_ID01/P_ID01_r1.edf` beside `P_ID01_r1_a1.tsv`, a table with no header."""

import re
from pathlib import Path

from ictal.core.files import read_text
from ictal.core.messages import IctalError
from ictal.corpora.corpus import LABELS, Corpus, CorpusSettings, Entry, Erratum, Label, erratum
from ictal.corpora.tables import Row, is_comment
from ictal.signals.formats import is_recording

_RUN = re.compile(r"(P_ID\d+)_r\d+", re.IGNORECASE)
_TABLE_ENDING = "_a1.tsv"


def recognises(files: list[Path]) -> bool:
    """Whether the file names show this layout."""
    return any(_RUN.match(path.name) and path.name.endswith(_TABLE_ENDING) for path in files)


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events. `files` are relative to `root`."""
    corpus = Corpus("seizeit1")
    tables = {
        path.with_name(path.name.removesuffix(_TABLE_ENDING)): path
        for path in files
        if path.name.endswith(_TABLE_ENDING)
    }
    signals = {path.with_suffix(""): path for path in files if is_recording(path)}
    corpus.account(LABELS, tables.values())
    corpus.account("labels of a second reading", (p for p in files if p.name.endswith("_a2.tsv")))
    for stem in sorted(tables.keys() | signals.keys()):
        path = signals[stem].as_posix() if stem in signals else f"{stem.as_posix()}.edf"
        run = _RUN.match(stem.name)
        corpus.entries.append(entry := Entry(path, run[1].upper() if run else stem.name))
        try:
            if not run or stem not in tables:
                raise IctalError(
                    f"it needs a name like P_ID01_r1, and {stem.name}{_TABLE_ENDING} beside it."
                )
            rows, errata = _read_seizures(root / tables[stem])
        except IctalError as error:
            corpus.fail(path, error)
            continue
        entry.events = settings.events(rows)
        corpus.problems += [known.note(path) for known in errata]
    return corpus


def _read_seizures(path: Path) -> tuple[list[Label], list[Erratum]]:
    """Return the seizures in a recording's table, and the errata that were applied to them."""
    rows, errata = [], []
    if not (text := read_text(path)).strip():
        raise IctalError(f"{path} is empty, without even its `#` lines. Copy it again.")
    for number, line in enumerate(text.split("\n"), start=1):
        separator = next((mark for mark in "\t;," if mark in line), None)
        cells = [cell.strip(' "') for cell in line.split(separator)]
        if (
            not any(cells)
            or cells[0].startswith("# ")
            or (is_comment(cells) if separator else line.startswith("#"))
        ):
            continue
        named = {
            key: cell for key, cell in zip(("start", "stop", "type"), cells, strict=False) if cell
        }
        row = Row(f"{path}, line {number}", named, None)
        start_s = row.seconds("start")
        known = erratum("seizeit1", "*", "stop", row.text("stop").capitalize())
        errata += [known] if known else []
        duration_s = float(known.used) if known else row.seconds("stop") - start_s
        rows.append(Label(start_s, duration_s, named.get("type", "seizure")))
    return rows, errata
