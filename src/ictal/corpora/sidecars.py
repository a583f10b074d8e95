"""Finding the label files that lie beside a plain folder's recordings."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from ictal.corpora.corpus import Problem
from ictal.corpora.matching import fold

_TUSZ_ONLY = (".tse", ".tse_bi", ".csv_bi")
_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", *_TUSZ_ONLY)
_NAME = re.compile(
    r"(.*?)(\.[eb]df)?(?P<tag>[ ._-](events|seizures?|annotations?|labels?))?", re.DOTALL
)


def find_sidecars(
    files: Iterable[Path], recordings: Iterable[Path]
) -> tuple[dict[Path, list[Path]], list[Problem]]:
    """Return each recording's label files, and a problem for each table that has no recording."""
    by_stem = {(path.parent, fold(path.stem)): path for path in recordings}
    found, problems = defaultdict(list), []
    for file in files:
        name, suffix = _NAME.fullmatch(fold(file.stem)), file.suffix.lower()
        # A text file with no tag may be a clinical report, which is never opened.
        if not name or not (suffix in _TABLES or (suffix == ".txt" and name["tag"])):
            continue
        stems = (name[0], name[1], f"{name[1]}_eeg", f"{name[1]}_ecg")
        if path := next(filter(None, (by_stem.get((file.parent, stem)) for stem in stems)), None):
            found[path].append(file)
        elif (name["tag"] or suffix in _TUSZ_ONLY) and file.parent != Path():
            message = "it holds labels, but no recording has its name. Add it, or mend the name."
            problems.append(Problem(file.as_posix(), "missing file", message))
        else:
            message = "it is not read. If it has labels, name it seizures.csv or as its recording."
            problems.append(Problem(file.as_posix(), "unused", message, "note"))
    return found, problems
