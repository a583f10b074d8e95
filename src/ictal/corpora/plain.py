"""A plain folder of recordings, one subfolder a patient.

A recording's labels come from the first of these that has any: a table called `seizures`, a file
beside the recording, or the annotations inside it.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ictal.core.messages import IctalError, some
from ictal.corpora.corpus import Corpus, CorpusSettings, Entry, Event, Problem
from ictal.corpora.markers import labels_in
from ictal.corpora.seizure_table import (
    Reading,
    Span,
    TypedSeizure,
    parse_row,
    possible_readings,
    read_rows,
)
from ictal.corpora.tables import Row
from ictal.corpora.tusz import is_tusz_table, read_tusz_labels
from ictal.corpora.vocabulary import is_seizure
from ictal.signals.formats import is_recording, open_recording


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


_OTHER_FORMAT = re.compile(r"(.+?)\.(([eb]df|fif)\.(gz|zip|bz2)|rec|eeg|trc|cnt|gdf|nwb)")
_NOT_RAW = ("derivatives", "sourcedata")


def recognises(files: list[Path]) -> bool:
    return any(map(is_recording, files))


def is_seizure_table(path: Path) -> bool:
    return bool(re.fullmatch(r"seizures?(\.(csv|tsv|txt|xlsx|xlsm))+", fold(path.name)))


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    raw = [path for path in files if path.parts[0] not in _NOT_RAW]
    return _Folder(root, raw, settings).read()


def _signals(files: list[Path]) -> list[Path]:
    """The recordings, with any in a format that is not read, so that validation counts them."""
    signals = [path for path in files if is_recording(path)]
    stems = {(path.parent, fold(path.stem)) for path in signals}
    others = ((path, _OTHER_FORMAT.fullmatch(fold(path.name))) for path in files)
    return signals + [path for path, name in others if name and (path.parent, name[1]) not in stems]


class _Folder:
    def __init__(self, root: Path, files: list[Path], settings: CorpusSettings) -> None:
        self.root, self.files, self.settings = root, files, settings
        self.corpus = Corpus("plain")
        self.tables = [path for path in files if is_seizure_table(path)]
        signals = _signals(files)
        # An export that is wrapped in one more folder has its table in there too.
        base = self.tables[0].parent if len(self.tables) == 1 else Path()
        wrapped = all(path.is_relative_to(base) and path.parent != base for path in signals)
        self.recordings = Recordings(signals, base if wrapped else Path())
        self.typed: dict[Path, list[TypedSeizure]] = {}
        self.spans: dict[Path, Span] = {}
        self.inside: dict[Path, list[Event] | IctalError] = {}

    def read(self) -> Corpus:
        rows = self._table_rows()
        patients, events = self.recordings.patients(rows), self._read_beside(rows)
        for path, own in rows.items():
            self._parse(path, own)
        for path in self.recordings.paths:
            self._look_inside(path)
        events |= self._placed()
        for path in sorted(patients):
            if len(names := patients[path]) != 1 and (names or path in self.spans):
                whose = (
                    f"it could be the patient {some(names, separator=' or ')}"
                    if names
                    else "it is in no patient's folder"
                )
                advice = "Move it to its patient's folder, or name one patient in seizures.csv."
                self._fail(path, f"{whose}. {advice}", "patient")
            entry = Entry(path.as_posix(), names[0] if names else path.stem)
            entry.events = self._choose(path, events.get(path))
            self.corpus.entries.append(entry)
        self._note_doubtful_patients(rows)
        return self.corpus

    def _note_doubtful_patients(self, rows: dict[Path, list[Row]]) -> None:
        """With a single folder at the top, its subfolders may be patients or one's sessions."""
        paths = self.recordings.paths
        named = any("patient" in row.cells for own in rows.values() for row in own)
        if len({p.parts[0] for p in paths}) == 1 < len({p.parent for p in paths}) and not named:
            patients = some(sorted({entry.patient for entry in self.corpus.entries}))
            message = f"the patients are taken to be {patients}. If not, add a patient column."
            self._note(Path(), "patient", message)

    def _fail(self, path: Path, message: object, check: str = "annotations") -> None:
        self.corpus.problems.append(Problem(path.as_posix(), check, str(message)))

    def _note(self, path: Path, check: str, message: str) -> None:
        self.corpus.problems.append(Problem(path.as_posix(), check, message, "note"))

    def _table_rows(self) -> dict[Path, list[Row]]:
        """A row that fits no single recording cannot be set aside, so it is an error at once."""
        rows: dict[Path, list[Row]] = defaultdict(list)
        errors = []
        for table in self.tables:
            if len(twins := [t for t in self.tables if t.parent == table.parent]) > 1:
                raise IctalError(
                    f"{self.root} has both {some(twins, separator=' and ')}. Keep one."
                )
            own = read_rows(self.root / table, names_files=True)
            if unread := dict.fromkeys(header for row in own for header in row.unread):
                self._note(table, "unused", f"these columns are not read: {some(unread)}.")
            for row in own:
                try:
                    rows[self.recordings.find(row, table)].append(row)
                except IctalError as error:
                    errors.append(error)
        if errors:
            raise IctalError(some(errors, 30, "\n"))
        return dict(rows)

    def _read_beside(self, listed: dict[Path, list[Row]]) -> dict[Path, list[Event]]:
        others = (file for file in self.files if file not in self.tables)
        sidecars, problems = find_sidecars(others, self.recordings.paths)
        self.corpus.problems += problems
        events: dict[Path, list[Event]] = {}
        for path, files in sidecars.items():
            if path in listed:
                self._note(files[0], "unused", "the table lists its recording, so it is not read.")
                continue
            events[path] = []
            try:
                if all(is_tusz_table(self.root / file) for file in files):
                    labels = read_tusz_labels([self.root / file for file in files])
                    events[path] = self.settings.events(labels.rows)
                else:
                    self._parse(path, self._sidecar_rows(path, files))
            except IctalError as error:
                self._fail(path, error)
        return events

    def _sidecar_rows(self, path: Path, files: list[Path]) -> list[Row]:
        if len(files) > 1:
            raise IctalError(f"its labels could be in {some(files, separator=' or ')}. Keep one.")
        rows = read_rows(self.root / files[0], names_files=False)
        for row in rows:
            if "file" in row.cells and self.recordings.find(row, files[0]) != path:
                raise row.error("it names another recording. Call the table seizures.csv.")
        return rows

    def _parse(self, path: Path, rows: list[Row]) -> None:
        self.typed[path] = []
        for row in rows:
            try:
                self.typed[path] += filter(None, [parse_row(row)])
            except IctalError as error:
                self._fail(path, error)

    def _look_inside(self, path: Path) -> None:
        with suppress(IctalError):  # Ingest reports a file that cannot be read.
            recording = open_recording(self.root / path)
            self.spans[path] = Span(recording.start, recording.end_s)
            try:
                labels = labels_in(recording.annotations(), self.settings.labels)
                self.inside[path] = self.settings.events(labels)
            except IctalError as error:
                self.inside[path] = error

    def _placed(self) -> dict[Path, list[Event]]:
        """Place the tables' seizures in time, with one reading of `hh:mm:ss` for the corpus."""
        given, setting = self.settings.times, "corpora.<name>.times"
        readings: list[Reading] = (
            possible_readings(self.typed, self.spans) if given == "auto" else [given]
        )
        if given == "auto" and len(readings) == 1:
            message = (
                f"times are read as {readings[0]} time, which is what fits. {setting} decides."
            )
            self._note(Path(), "times", message)
        events = {}
        for path, seizures in self.typed.items():
            labels, span = [], self.spans.get(path, Span(None, 0))
            for seizure in seizures:
                try:
                    if path in self.spans and seizure.in_doubt(readings, span):
                        raise seizure.row.error(
                            f"{seizure.row.cells['start']!r} could be elapsed time or the wall "
                            f"clock, and the two differ. Set {setting} in params.yaml to elapsed "
                            "or clock."
                        )
                    reading = readings[-1] if readings and path in self.spans else "elapsed"
                    labels.append(seizure.resolve(reading, span))
                except IctalError as error:
                    self._fail(path, error)
            events[path] = self.settings.events(labels)
        return events

    def _choose(self, path: Path, outside: list[Event] | None) -> list[Event]:
        inside = self.inside.get(path, [])
        if outside is None and isinstance(inside, IctalError):
            self._fail(path, inside)
        if isinstance(inside, IctalError):
            return outside or []
        marked = [event[:2] for event in inside if is_seizure(event.type)]
        if outside is not None and marked and marked != [event[:2] for event in outside]:
            message = f"its own annotations mark {len(marked)} seizures, but a table's are used."
            self._note(path, "annotations", message)
        elif outside is None and marked and self.tables:
            message = "the table does not list it, so the seizures in its own annotations are used."
            self._note(path, "annotations", message)
        return inside if outside is None else outside
