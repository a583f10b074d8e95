"""The plain layout: a folder of recordings, with one subfolder for each patient.

A recording's labels come from the first of these that has any: a table called `seizures`, a sidecar
(a table beside the recording and named after it), or the annotations embedded in the recording.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ictal.core.messages import IctalError, some
from ictal.corpora.corpus import LABELS, PATIENT_ID, Corpus, CorpusSettings, Entry, Event, Problem
from ictal.corpora.listing import NOT_READ, harmless, is_derived, is_signal
from ictal.corpora.patients import doubt_folders, id_key, is_patient_table, normalised
from ictal.corpora.seizure_table import (
    RecordingSpan,
    SeizureRow,
    TimeBase,
    is_seizure_table,
    parse_row,
    possible_time_bases,
    read_seizure_table,
)
from ictal.corpora.tables import Row
from ictal.corpora.tusz import is_tusz_table, read_tusz_labels
from ictal.signals.formats import is_recording, open_recording

NO_FOLDER = "it is in no patient's folder"
_TUSZ_SUFFIXES = (".tse", ".tse_bi", ".csv_bi")
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", *_TUSZ_SUFFIXES)
_SIDECAR_NAME = re.compile(
    r"(.*?)(\.[eb]df)?(?P<tag>[ ._-](events|seizures?|annotations?|labels?))?", re.DOTALL
)


def recognises(files: list[Path]) -> bool:
    """Whether there is any recording. The other layouts' folders pass this test too."""
    return any(map(is_signal, files))


def read(root: Path, files: list[Path], settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events. `files` are relative to `root`."""
    raw = [path for path in files if not is_derived(path)]
    return _FolderReader(root, raw, settings).read()


class _FolderReader:
    """Collects a plain folder's labels from its tables and sidecars, and the problems with them."""

    def __init__(self, root: Path, files: list[Path], settings: CorpusSettings) -> None:
        self.root, self.files, self.settings = root, files, settings
        self.corpus = Corpus("plain")
        self.tables = [path for path in files if is_seizure_table(path)]
        signals = [path for path in files if is_signal(path)]
        # An export that is wrapped in one more folder has its table in there too.
        base = self.tables[0].parent if len(self.tables) == 1 else Path()
        wrapped = all(path.is_relative_to(base) and path.parent != base for path in signals)
        self.recordings = _RecordingIndex(signals, base if wrapped else Path())
        self.seizure_rows: dict[Path, list[SeizureRow]] = {}
        self.spans: dict[Path, RecordingSpan] = {}
        self.typed_spans: dict[Path, list[Event]] = {}

    def read(self) -> Corpus:
        rows = self._table_rows()
        patients, events = self.recordings.patients(rows), self._read_sidecars(rows)
        for path, own in rows.items():
            self._parse_rows(path, own)
        for path in (path for path, own in self.seizure_rows.items() if own):
            with suppress(IctalError):  # Ingest reports a file that cannot be read.
                recording = open_recording(self.root / path)
                self.spans[path] = RecordingSpan(recording.start, recording.end_s)
        events |= self._resolve_times()
        readable = set(filter(is_recording, self.recordings.paths))
        for path in sorted(patients):
            if len(names := patients[path]) != 1 and (names or path in readable):
                whose = (
                    f"it could be the patient {some(names, separator=' or ')}"
                    if names
                    else NO_FOLDER
                )
                advice = "Move it to its patient's folder, or name its patient in patients.csv."
                self.corpus.fail(path, f"{whose}. {advice}", "patient")
            entry = Entry(path.as_posix(), names[0] if names else path.stem, events.get(path, []))
            entry.labelled, entry.spans = path in events, self.typed_spans.get(path, [])
            self.corpus.entries.append(entry)
        named = any("patient" in row.cells for own in rows.values() for row in own)
        if not named and (doubt := doubt_folders(self.corpus.entries, self.recordings.base)):
            self.corpus.note("", PATIENT_ID, doubt)
        return self.corpus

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
                self.corpus.note(table, "unused", f"these columns are not read: {some(unread)}.")
            self.corpus.account(LABELS, [table])
            if not own:
                self.corpus.note(table, "unused", "it has a header, but lists no seizure.")
            for row in own:
                if row.is_total and not self.recordings.has(row.cells.get("file", "")):
                    self.corpus.note(table, "unused", _skipped(row))
                    continue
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
        others = (f for f in self.files if not (is_seizure_table(f) or is_patient_table(f)))
        sidecars, problems = _find_sidecars(others, self.recordings.paths)
        self.corpus.problems += problems
        events: dict[Path, list[Event]] = {}
        for path, files in sidecars.items():
            if path in listed:
                self.corpus.note(
                    files[0], "unused", "the table lists its recording, so it is not read."
                )
                continue
            events[path] = []
            self.corpus.account(LABELS, files)
            try:
                if all(is_tusz_table(self.root / file) for file in files):
                    labels = read_tusz_labels([self.root / file for file in files])
                    events[path] = self.settings.events(labels.rows)
                    self.typed_spans[path] = self.settings.events(labels.spans)
                else:
                    self._parse_rows(path, self._sidecar_rows(path, files))
            except IctalError as error:
                self.corpus.fail(path, error)
        return events

    def _sidecar_rows(self, path: Path, files: list[Path]) -> list[Row]:
        if len(files) > 1:
            raise IctalError(f"its labels could be in {some(files, separator=' or ')}. Keep one.")
        rows = read_seizure_table(self.root / files[0], names_files=False)
        for total in (row for row in rows if row.is_total):
            self.corpus.note(files[0], "unused", _skipped(total))
        for row in (rows := [row for row in rows if not row.is_total]):
            if "file" in row.cells and self.recordings.find(row, files[0]) != path:
                raise row.error("it names another recording. Call the table seizures.csv.")
        return rows

    def _parse_rows(self, path: Path, rows: list[Row]) -> None:
        self.seizure_rows[path] = []
        for row in rows:
            try:
                self.seizure_rows[path] += filter(None, [parse_row(row)])
            except IctalError as error:
                self.corpus.fail(path, error)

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
            self.corpus.note("", "times", message)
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
                    self.corpus.fail(path, error)
            events[path] = self.settings.events(labels)
        return events


class _RecordingIndex:
    """Matches a table's file and patient names to a plain folder's recordings.

    Paths are relative to the corpus's root, and `base` is the folder that holds the patients'
    folders.
    """

    def __init__(self, paths: Iterable[Path], base: Path) -> None:
        self.paths, self.base = sorted(paths), base
        self._by_name = defaultdict(list)
        for path in self.paths:
            for name in {normalised(path.name), normalised(path.stem)}:
                self._by_name[name].append(path)
        self._folders = {id_key(name): name for name in map(self.folder_of, self.paths) if name}

    def has(self, name: str) -> bool:
        """Whether any recording has this name."""
        return normalised(name) in self._by_name

    def folder_of(self, path: Path) -> str | None:
        """Return the name of the patient folder that `path` is in, if any."""
        inner = path.relative_to(self.base).parts if path.is_relative_to(self.base) else ()
        return inner[0] if len(inner) > 1 else None

    def find(self, row: Row, table: Path) -> Path:
        """Return the recording that a row names or, if it is missing, the path it would have."""
        written = [part for part in re.split(r"[\\/]+", row.text("file")) if part.strip(" .")]
        if not written:
            raise row.error(f"the file is {row.text('file')!r}. Name a recording.")
        *parents, name = map(normalised, written)
        patient = id_key(row.cells.get("patient", ""))

        def agrees(path: Path) -> bool:
            inner = reversed(path.relative_to(table.parent).parent.parts)
            return all(normalised(a) == b for a, b in zip(inner, reversed(parents), strict=False))

        near = [path for path in self._by_name.get(name, ()) if path.is_relative_to(table.parent)]
        found = list(filter(agrees, near))
        if len(found) > 1 or (not parents and patient in self._folders):
            exact = [
                p
                for p in found
                if parents and len(p.relative_to(table.parent).parts) == len(written)
            ]
            theirs = [path for path in found if id_key(self.folder_of(path) or "") == patient]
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
            named[path] = {spelling.setdefault(id_key(name), name) for name in written}
            in_folder[self.folder_of(path)] |= named[path]
        in_folder.pop(None, None)

        def candidates(path: Path) -> set[str]:
            folder = self.folder_of(path)
            own = {spelling.get(id_key(folder), folder)} if folder else set()
            return named.get(path) or in_folder[folder] or own

        return {path: sorted(candidates(path)) for path in {*self.paths, *rows}}


def _find_sidecars(
    files: Iterable[Path], recordings: Iterable[Path]
) -> tuple[dict[Path, list[Path]], list[Problem]]:
    """Return each recording's label files, and a problem for each table that has no recording."""
    by_stem = {(path.parent, normalised(path.stem)): path for path in recordings}
    found, problems = defaultdict(list), []
    for file in files:
        name, suffix = _SIDECAR_NAME.fullmatch(normalised(file.stem)), file.suffix.lower()
        # A text file with no tag may be a clinical report, which is never opened.
        if not name or not (suffix in _TABLE_SUFFIXES or (suffix == ".txt" and name["tag"])):
            continue
        stems = (name[0], name[1], f"{name[1]}_eeg", f"{name[1]}_ecg")
        if path := next(filter(None, (by_stem.get((file.parent, stem)) for stem in stems)), None):
            found[path].append(file)
        elif (name["tag"] or suffix in _TUSZ_SUFFIXES) and file.parent != Path():
            message = "it holds labels, but no recording has its name. Add it, or mend the name."
            problems.append(Problem(file.as_posix(), "missing file", message))
        elif not harmless(file):
            message = "it is not read. If it has labels, name it seizures.csv or as its recording."
            problems.append(Problem(file.as_posix(), NOT_READ, message, "note"))
    return found, problems


def _skipped(total: Row) -> str:
    return f"the totals row on {total.where.rpartition(', ')[2]} is skipped."
