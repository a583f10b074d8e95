"""The plain layout: a folder of recordings, with one subfolder for each patient.

A recording's labels come from the first of these that has any: a table called `seizures`, a sidecar
(a table beside the recording and named after it), or the annotations embedded in the recording.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ictal.core.messages import IctalError, some
from ictal.corpora.corpus import Corpus, CorpusSettings, Entry, Event, Problem
from ictal.corpora.markers import labels_from_annotations
from ictal.corpora.seizure_table import (
    RecordingSpan,
    SeizureRow,
    TimeBase,
    parse_row,
    possible_time_bases,
    read_seizure_table,
)
from ictal.corpora.tables import Row
from ictal.corpora.tusz import is_tusz_table, read_tusz_labels
from ictal.corpora.vocabulary import is_seizure
from ictal.signals.formats import is_recording, open_recording

_TUSZ_SUFFIXES = (".tse", ".tse_bi", ".csv_bi")
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", *_TUSZ_SUFFIXES)
_SIDECAR_NAME = re.compile(
    r"(.*?)(\.[eb]df)?(?P<tag>[ ._-](events|seizures?|annotations?|labels?))?", re.DOTALL
)

_OTHER_FORMAT = re.compile(r"(.+?)\.(([eb]df|fif)\.(gz|zip|bz2)|rec|eeg|trc|cnt|gdf|nwb)")
_NOT_RAW_FOLDERS = ("derivatives", "sourcedata")


def recognises(files: list[Path]) -> bool:
    """Whether there is any recording. The other layouts' folders pass this test too."""
    return any(map(is_recording, files))


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events. `files` are relative to `root`."""
    raw = [path for path in files if path.parts[0] not in _NOT_RAW_FOLDERS]
    return _FolderReader(root, raw, settings).read()


def is_seizure_table(path: Path) -> bool:
    """Whether the file is named as a table of seizures, such as `seizures.csv`."""
    return bool(re.fullmatch(r"seizures?(\.(csv|tsv|txt|xlsx|xlsm))+", _normalise(path.name)))


class _FolderReader:
    """Collects a plain folder's labels from all three sources, and the problems with them."""

    def __init__(self, root: Path, files: list[Path], settings: CorpusSettings) -> None:
        self.root, self.files, self.settings = root, files, settings
        self.corpus = Corpus("plain")
        self.tables = [path for path in files if is_seizure_table(path)]
        signals = _signal_files(files)
        # An export that is wrapped in one more folder has its table in there too.
        base = self.tables[0].parent if len(self.tables) == 1 else Path()
        wrapped = all(path.is_relative_to(base) and path.parent != base for path in signals)
        self.recordings = _RecordingIndex(signals, base if wrapped else Path())
        self.seizure_rows: dict[Path, list[SeizureRow]] = {}
        self.spans: dict[Path, RecordingSpan] = {}
        self.embedded: dict[Path, list[Event] | IctalError] = {}

    def read(self) -> Corpus:
        rows = self._table_rows()
        patients, events = self.recordings.patients(rows), self._read_sidecars(rows)
        for path, own in rows.items():
            self._parse_rows(path, own)
        for path in self.recordings.paths:
            self._read_embedded(path)
        events |= self._resolve_times()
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
            entry.events = self._choose_events(path, events.get(path))
            self.corpus.entries.append(entry)
        self._note_doubtful_patients(rows)
        return self.corpus

    def _note_doubtful_patients(self, rows: dict[Path, list[Row]]) -> None:
        """Add a note if there is one top folder: its subfolders may be patients or sessions."""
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
        """Group the rows of the seizure tables by recording.

        A row that cannot be matched to one recording raises an error, because there is no recording
        that validation could exclude for it.
        """
        rows: dict[Path, list[Row]] = defaultdict(list)
        errors = []
        for table in self.tables:
            if len(siblings := [t for t in self.tables if t.parent == table.parent]) > 1:
                raise IctalError(
                    f"{self.root} has both {some(siblings, separator=' and ')}. Keep one."
                )
            own = read_seizure_table(self.root / table, names_files=True)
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

    def _read_sidecars(self, listed: dict[Path, list[Row]]) -> dict[Path, list[Event]]:
        """Read the sidecars of the recordings that no seizure table lists.

        TUSZ's files give events at once. Other tables add to `seizure_rows`, to be resolved later.
        """
        others = (file for file in self.files if file not in self.tables)
        sidecars, problems = _find_sidecars(others, self.recordings.paths)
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
                    self._parse_rows(path, self._sidecar_rows(path, files))
            except IctalError as error:
                self._fail(path, error)
        return events

    def _sidecar_rows(self, path: Path, files: list[Path]) -> list[Row]:
        if len(files) > 1:
            raise IctalError(f"its labels could be in {some(files, separator=' or ')}. Keep one.")
        rows = read_seizure_table(self.root / files[0], names_files=False)
        for row in rows:
            if "file" in row.cells and self.recordings.find(row, files[0]) != path:
                raise row.error("it names another recording. Call the table seizures.csv.")
        return rows

    def _parse_rows(self, path: Path, rows: list[Row]) -> None:
        self.seizure_rows[path] = []
        for row in rows:
            try:
                self.seizure_rows[path] += filter(None, [parse_row(row)])
            except IctalError as error:
                self._fail(path, error)

    def _read_embedded(self, path: Path) -> None:
        """Read a recording's start time, length and embedded annotations."""
        with suppress(IctalError):  # Ingest reports a file that cannot be read.
            recording = open_recording(self.root / path)
            self.spans[path] = RecordingSpan(recording.start, recording.end_s)
            try:
                labels = labels_from_annotations(recording.annotations(), self.settings.labels)
                self.embedded[path] = self.settings.events(labels)
            except IctalError as error:
                self.embedded[path] = error

    def _resolve_times(self) -> dict[Path, list[Event]]:
        """Convert the tables' rows to events, with one time base for the whole corpus."""
        given, setting = self.settings.times, "corpora.<name>.times"
        time_bases: list[TimeBase] = (
            possible_time_bases(self.seizure_rows, self.spans) if given == "auto" else [given]
        )
        if given == "auto" and len(time_bases) == 1:
            message = (
                f"times are read as {time_bases[0]} time, which is what fits. {setting} decides."
            )
            self._note(Path(), "times", message)
        events = {}
        for path, seizures in self.seizure_rows.items():
            labels, span = [], self.spans.get(path, RecordingSpan(None, 0))
            for seizure in seizures:
                try:
                    if path in self.spans and seizure.is_ambiguous(time_bases, span):
                        raise seizure.row.error(
                            f"{seizure.row.cells['start']!r} could be elapsed time or the wall "
                            f"clock, and the two differ. Set {setting} in params.yaml to elapsed "
                            "or clock."
                        )
                    time_base = time_bases[-1] if time_bases and path in self.spans else "elapsed"
                    labels.append(seizure.resolve(time_base, span))
                except IctalError as error:
                    self._fail(path, error)
            events[path] = self.settings.events(labels)
        return events

    def _choose_events(self, path: Path, from_table: list[Event] | None) -> list[Event]:
        """Return a recording's events from a table if there is one, or else the embedded ones."""
        embedded = self.embedded.get(path, [])
        if from_table is None and isinstance(embedded, IctalError):
            self._fail(path, embedded)
        if isinstance(embedded, IctalError):
            return from_table or []
        marked = [event[:2] for event in embedded if is_seizure(event.type)]
        if from_table is not None and marked and marked != [event[:2] for event in from_table]:
            message = f"its own annotations mark {len(marked)} seizures, but a table's are used."
            self._note(path, "annotations", message)
        elif from_table is None and marked and self.tables:
            message = "the table does not list it, so the seizures in its own annotations are used."
            self._note(path, "annotations", message)
        return embedded if from_table is None else from_table


class _RecordingIndex:
    """Matches a table's file and patient names to a plain folder's recordings.

    Paths are relative to the corpus's root, and `base` is the folder that holds the patients'
    folders.
    """

    def __init__(self, paths: Iterable[Path], base: Path) -> None:
        self.paths, self._base = sorted(paths), base
        self._by_name = defaultdict(list)
        for path in self.paths:
            for name in {_normalise(path.name), _normalise(path.stem)}:
                self._by_name[name].append(path)
        self._folders = {
            _patient_key(name): name for name in map(self.folder_of, self.paths) if name
        }

    def folder_of(self, path: Path) -> str | None:
        """Return the name of the patient folder that `path` is in, if any."""
        inner = path.relative_to(self._base).parts if path.is_relative_to(self._base) else ()
        return inner[0] if len(inner) > 1 else None

    def find(self, row: Row, table: Path) -> Path:
        """Return the recording that a row names or, if it is missing, the path it would have."""
        written = [part for part in re.split(r"[\\/]+", row.text("file")) if part.strip(" .")]
        if not written:
            raise row.error(f"the file is {row.text('file')!r}. Name a recording.")
        *parents, name = map(_normalise, written)
        patient = _patient_key(row.cells.get("patient", ""))

        def agrees(path: Path) -> bool:
            inner = reversed(path.relative_to(table.parent).parent.parts)
            return all(_normalise(a) == b for a, b in zip(inner, reversed(parents), strict=False))

        near = [path for path in self._by_name.get(name, ()) if path.is_relative_to(table.parent)]
        found = list(filter(agrees, near))
        if len(found) > 1 or (not parents and patient in self._folders):
            exact = [
                p
                for p in found
                if parents and len(p.relative_to(table.parent).parts) == len(written)
            ]
            theirs = [path for path in found if _patient_key(self.folder_of(path) or "") == patient]
            found = exact or (theirs if patient in self._folders else found)
        if len(found) > 1:
            choices = some(path.as_posix() for path in found)
            raise row.error(f"{row.text('file')!r} could be {choices}. Write its folder too.")
        if found:
            return found[0]
        folder = self._folders.get(patient, "") if not parents else ""
        return table.parent.joinpath(folder, *(part.replace(":", "") for part in written))

    def patients(self, rows: Mapping[Path, Sequence[Row]]) -> dict[Path, list[str]]:
        """Return the candidate patients of each recording. All is well if there is exactly one.

        A table's patient column takes priority over the folder's name. A recording that the table
        leaves out gets the same patient as the rest of its folder, so that one person never has two
        ids.
        """
        spelling, named = dict(self._folders), {}
        in_folder: dict[str | None, set[str]] = defaultdict(set)
        for path, own in rows.items():
            written = [row.cells["patient"] for row in own if "patient" in row.cells]
            named[path] = {spelling.setdefault(_patient_key(name), name) for name in written}
            in_folder[self.folder_of(path)] |= named[path]
        in_folder.pop(None, None)

        def candidates(path: Path) -> set[str]:
            folder = self.folder_of(path)
            own = {spelling.get(_patient_key(folder), folder)} if folder else set()
            return named.get(path) or in_folder[folder] or own

        return {path: sorted(candidates(path)) for path in {*self.paths, *rows}}


def _find_sidecars(
    files: Iterable[Path], recordings: Iterable[Path]
) -> tuple[dict[Path, list[Path]], list[Problem]]:
    """Return each recording's label files, and a problem for each table that has no recording."""
    by_stem = {(path.parent, _normalise(path.stem)): path for path in recordings}
    found, problems = defaultdict(list), []
    for file in files:
        name, suffix = _SIDECAR_NAME.fullmatch(_normalise(file.stem)), file.suffix.lower()
        # A text file with no tag may be a clinical report, which is never opened.
        if not name or not (suffix in _TABLE_SUFFIXES or (suffix == ".txt" and name["tag"])):
            continue
        stems = (name[0], name[1], f"{name[1]}_eeg", f"{name[1]}_ecg")
        if path := next(filter(None, (by_stem.get((file.parent, stem)) for stem in stems)), None):
            found[path].append(file)
        elif (name["tag"] or suffix in _TUSZ_SUFFIXES) and file.parent != Path():
            message = "it holds labels, but no recording has its name. Add it, or mend the name."
            problems.append(Problem(file.as_posix(), "missing file", message))
        else:
            message = "it is not read. If it has labels, name it seizures.csv or as its recording."
            problems.append(Problem(file.as_posix(), "unused", message, "note"))
    return found, problems


def _signal_files(files: list[Path]) -> list[Path]:
    """List the recordings, including those in unsupported formats, which validation reports."""
    signals = [path for path in files if is_recording(path)]
    stems = {(path.parent, _normalise(path.stem)) for path in signals}
    others = ((path, _OTHER_FORMAT.fullmatch(_normalise(path.name))) for path in files)
    return signals + [path for path, name in others if name and (path.parent, name[1]) not in stems]


def _normalise(text: str) -> str:
    """Normalise a name's letter case, spaces and Unicode form, so that names can be compared."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def _patient_key(text: str) -> str:
    """Normalise a patient id. Excel drops leading zeros, so `007` and `7` are one patient."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", _normalise(text))
