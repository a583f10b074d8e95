"""Finding the recording that a table's row means, and whose it is."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ictal.core.errors import some
from ictal.corpora.tables import Row


def fold(text: str) -> str:
    """Reduce a name to what stays the same across keyboards and file systems."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def _person(text: str) -> str:
    """Excel drops leading zeros, so `007` and `7` must be one patient."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", fold(text))


class Recordings:
    """A plain folder's recordings, as paths under its root. `base` holds the patients' folders."""

    def __init__(self, paths: Iterable[Path], base: Path) -> None:
        self.paths, self._base = sorted(paths), base
        self._by_name = defaultdict(list)
        for path in self.paths:
            for name in {fold(path.name), fold(path.stem)}:
                self._by_name[name].append(path)
        self._folders = {_person(name): name for name in map(self.folder_of, self.paths) if name}

    def folder_of(self, path: Path) -> str | None:
        inner = path.relative_to(self._base).parts if path.is_relative_to(self._base) else ()
        return inner[0] if len(inner) > 1 else None

    def find(self, row: Row, table: Path) -> Path:
        """Return the row's recording or, if there is none, where it would be."""
        typed = [part for part in re.split(r"[\\/]+", row.text("file")) if part.strip(" .")]
        if not typed:
            raise row.error(f"the file is {row.text('file')!r}. Name a recording.")
        *parents, name = map(fold, typed)
        patient = _person(row.cells.get("patient", ""))

        def agrees(path: Path) -> bool:
            inner = reversed(path.relative_to(table.parent).parent.parts)
            return all(fold(a) == b for a, b in zip(inner, reversed(parents), strict=False))

        near = [path for path in self._by_name.get(name, ()) if path.is_relative_to(table.parent)]
        found = list(filter(agrees, near))
        if len(found) > 1 or (not parents and patient in self._folders):
            exact = [
                p for p in found if parents and len(p.relative_to(table.parent).parts) == len(typed)
            ]
            theirs = [path for path in found if _person(self.folder_of(path) or "") == patient]
            found = exact or (theirs if patient in self._folders else found)
        if len(found) > 1:
            choices = some(path.as_posix() for path in found)
            raise row.error(f"{row.text('file')!r} could be {choices}. Write its folder too.")
        if found:
            return found[0]
        folder = self._folders.get(patient, "") if not parents else ""
        return table.parent.joinpath(folder, *(part.replace(":", "") for part in typed))

    def patients(self, rows: Mapping[Path, Sequence[Row]]) -> dict[Path, list[str]]:
        """Say whose each recording may be. Only a list of one is an answer.

        A table's word comes first. A recording that it leaves out goes with the rest of its
        folder, so that one person never gets two ids.
        """
        spelling, named = dict(self._folders), {}
        in_folder: dict[str | None, set[str]] = defaultdict(set)
        for path, own in rows.items():
            typed = [row.cells["patient"] for row in own if "patient" in row.cells]
            named[path] = {spelling.setdefault(_person(name), name) for name in typed}
            in_folder[self.folder_of(path)] |= named[path]
        in_folder.pop(None, None)

        def candidates(path: Path) -> set[str]:
            folder = self.folder_of(path)
            own = {spelling.get(_person(folder), folder)} if folder else set()
            return named.get(path) or in_folder[folder] or own

        return {path: sorted(candidates(path)) for path in {*self.paths, *rows}}
