"""The labels that recordings carry in their own annotations, and seizures that cross files.

A study may be exported with its annotations in a second EDF, or in several parts, so that a
seizure starts in one file and ends in the next. Both are put right here.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import takewhile
from pathlib import Path

from ictal.core.messages import IctalError, counted
from ictal.corpora.corpus import LABELS, Corpus, CorpusSettings, Entry, Event, is_named_after_file
from ictal.corpora.listing import NOT_READ, ORIGINAL, PART, PROBLEM
from ictal.corpora.markers import NOT_UNDERSTOOD, SEIZURE, UNPAIRED, Markers, read_markers
from ictal.corpora.seizure_table import is_seizure_table
from ictal.corpora.vocabulary import IGNORED, UNKNOWN, is_seizure
from ictal.signals.formats import open_recording
from ictal.signals.recording import Annotation
from ictal.signals.timeline import DAY_S

UNUSED_ANNOTATIONS = "unused annotations"
EXPORTED_VERDICTS = "_verdicts.edf"
"""How the names of the viewer's EDF+ exports end. They hold rejections too, so are no labels."""
_OUTRANKED = "outranked by a table"
_TOLERANCE_S = 1
_PAUSE_S = (-2, 60)  # From the end of one part of a study to the start of the next.
_SAME_S = 60  # Markers this near to each other may be of one seizure.
_NO_YEAR = 1985  # That of a date which an EDF withholds.
_LONG_S = 3600


@dataclass
class _File:
    """What is read of one recording, apart from its samples."""

    entry: Entry
    start: datetime | None
    end_s: float
    has_signal: bool
    annotations: list[Annotation] = field(default_factory=list)
    markers: Markers = field(default_factory=Markers)

    def seconds_until(self, other: "_File") -> float | None:
        """From this file's start to another's. A date that is withheld is the same in both."""
        if not (self.start and other.start):
            return None
        seconds = (other.start - self.start).total_seconds()
        return seconds % DAY_S if other.start.date() == self.start.date() else seconds


def read_embedded(root: Path, corpus: Corpus, settings: CorpusSettings) -> dict[str, Markers]:
    """Give the recordings that no table labels the seizures that they mark.

    Returns what became of each annotation, by recording.
    """
    files = _with_second_files(corpus, list(_opened(root, corpus)))
    has_table = any(is_seizure_table(Path(path)) for path in corpus.files)
    by_patient = defaultdict(list)
    for file in files:
        entry, file.markers = file.entry, read_markers(file.annotations, settings.labels)
        if entry.labelled:
            _note_outranked(corpus, file, settings)
        else:
            entry.events = settings.events(file.markers.labels)
        if has_table and not entry.labelled and any(is_seizure(e.type) for e in entry.events):
            message = "the table does not list it, so the seizures in its own annotations are used."
            corpus.note(entry.path, "annotations", message)
        is_loose = is_named_after_file(entry.patient, entry.path)
        by_patient["" if is_loose else entry.patient].append(file)
    for own in by_patient.values():
        _join_parts(corpus, own, settings)
    for file in files:
        _report(corpus, file)
    _note_originals(root, corpus, settings)
    return {file.entry.path: file.markers for file in files}


def _note_originals(root: Path, corpus: Corpus, settings: CorpusSettings) -> None:
    """An export may have lost the markers of the vendor's original that lies beside it."""
    by_stem = {entry.path.lower().rpartition(".")[0]: entry for entry in corpus.entries}
    for path in (Path(name) for name, outcome in corpus.files.items() if outcome == ORIGINAL):
        entry = by_stem.get(path.as_posix().lower().rpartition(".")[0])
        with suppress(IctalError):  # Its format may be one that is not read.
            found = read_markers(open_recording(root / path).annotations(), settings.labels)
            marked = len(found.unpaired) + sum(
                e.type != IGNORED for e in settings.events(found.labels)
            )
            if entry and marked > sum(is_seizure(event.type) for event in entry.events):
                message = (
                    f"it marks {counted(marked, 'seizure')}, but {Path(entry.path).name} is read "
                    "in its place, and has fewer. Add one of the two to ignore_files."
                )
                corpus.note(path, NOT_READ, message)


def _opened(root: Path, corpus: Corpus) -> Iterator[_File]:
    for entry in corpus.entries:
        with suppress(IctalError):  # Ingest reports a file that cannot be read.
            recording, folder = open_recording(root / entry.path), Path(entry.path).parent
            corpus.account(PART, (folder / name for name in recording.side_files))
            corpus.account(PART, (folder / name for name in recording.marker_files))
            file = _File(entry, recording.start, recording.end_s, bool(recording.channels))
            try:
                file.annotations = recording.annotations()
            except IctalError as error:
                if entry.labelled:
                    corpus.note(entry.path, "annotations", "its marker file is missing.")
                else:
                    corpus.fail(entry.path, error)
            yield file


def _with_second_files(corpus: Corpus, files: list[_File]) -> list[_File]:
    """Give each EDF that holds only annotations to its recording, and return the other files."""
    by_name = {Path(f.entry.path.casefold()).with_suffix(""): f for f in files if f.has_signal}
    by_start, merged = defaultdict(list), set()
    for file in (file for file in by_name.values() if file.start):
        by_start[Path(file.entry.path).parent, file.start].append(file)
    for second in (file for file in files if not file.has_signal and not file.entry.labelled):
        path = Path(second.entry.path)
        if path.name.lower().endswith(EXPORTED_VERDICTS):
            corpus.note(path, NOT_READ, "it is an export of verdicts, so it is not read as labels.")
            corpus.account(PROBLEM, [path])
            merged.add(second.entry.path)
            continue
        if not (first := _recording_of(path, by_name, by_start[path.parent, second.start])):
            continue
        shift_s = first.seconds_until(second) or 0
        if not 0 <= shift_s < first.end_s:
            name, dates = Path(first.entry.path).name, (first.start, second.start)
            if all(date and date.year != _NO_YEAR for date in dates):
                continue  # Validation says that it has no signal.
            message = f"it does not start within {name}, so its times count from that one's start."
            corpus.note(path, "annotations", message)
            shift_s = 0
        moved = (one._replace(onset_s=one.onset_s + shift_s) for one in second.annotations)
        first.annotations = list(dict.fromkeys([*first.annotations, *moved]))
        corpus.account(LABELS, [path])
        merged.add(second.entry.path)
    corpus.entries = [entry for entry in corpus.entries if entry.path not in merged]
    corpus.problems = [p for p in corpus.problems if p.path not in merged or p.check != "patient"]
    return [file for file in files if file.entry.path not in merged]


def _recording_of(path: Path, by_name: dict[Path, _File], same_start: list[_File]) -> _File | None:
    """Find the recording that starts when a file does, or else one whose name begins its own."""
    folder, name = Path(path.as_posix().casefold()).parent, path.stem.casefold()
    stems = (name[:stop] for stop in range(len(name) - 1, 0, -1) if not name[stop].isdigit())
    named = next(filter(None, (by_name.get(folder / stem) for stem in stems)), None)
    if named and (not same_start or any(file is named for file in same_start)):
        return named

    def shared(file: _File) -> int:
        pairs = zip(name, Path(file.entry.path).stem.casefold(), strict=False)
        return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))

    ranked = sorted(same_start, key=shared, reverse=True)[:2]
    return ranked[0] if ranked and len(set(map(shared, ranked))) == len(ranked) else None


def _note_outranked(corpus: Corpus, file: _File, settings: CorpusSettings) -> None:
    marked = [e for e in settings.events(file.markers.labels) if is_seizure(e.type)]
    listed = [event for event in file.entry.events if is_seizure(event.type)]

    def is_listed(one: Event) -> bool:
        return any(
            max(abs(one.onset_s - e.onset_s), abs(one.duration_s - e.duration_s)) <= _TOLERANCE_S
            for e in listed
        )

    lone = (one.label.onset_s for one in file.markers.unpaired)
    near = [(e.onset_s - _SAME_S, e.onset_s + e.duration_s + _SAME_S) for e in listed]
    strays = [time_s for time_s in lone if not any(low < time_s < high for low, high in near)]
    if strays or not all(map(is_listed, marked)):
        count = counted(len(marked) + len(strays), "seizure")
        message = f"its own annotations mark {count}, but a table's are used."
        corpus.note(file.entry.path, "annotations", message)
    # A table that gives a recording no seizure may have left out what its own spans mark.
    rows = [event.onset_s for event in file.entry.events]
    doubtful = {
        one
        for one, outcome in file.markers.outcomes
        if outcome == NOT_UNDERSTOOD and one.duration_s and not listed and one.onset_s not in rows
    }
    outcomes = [
        (one, NOT_UNDERSTOOD if one in doubtful else _OUTRANKED) for one in file.annotations
    ]
    file.markers = Markers(outcomes=outcomes)


def _join_parts(corpus: Corpus, files: list[_File], settings: CorpusSettings) -> None:
    """Carry each seizure that is still going on at the end of a file into the files that follow."""
    for file in files:
        events = file.entry.events
        for at, event in enumerate(events.copy()):
            stop_s = event.onset_s + event.duration_s
            if is_seizure(event.type) and event.onset_s < file.end_s < stop_s - _TOLERANCE_S:
                parts = [(part, t) for part, t in _following(file, files) if t < stop_s]
                if parts and stop_s <= parts[-1][1] + parts[-1][0].end_s + _TOLERANCE_S:
                    events[at] = _split(corpus, file, event, parts)
        if file.markers.unpaired and file.markers.unpaired[-1].is_start:
            _pair_across(corpus, file, files, settings)


def _pair_across(corpus: Corpus, file: _File, files: list[_File], settings: CorpusSettings) -> None:
    """Pair a file's last start as if the parts that follow were more of the same file."""
    start_s, parts = file.markers.unpaired[-1].label.onset_s, []
    annotations = [one for one in file.annotations if one.onset_s >= start_s]
    for part, shift_s in takewhile(
        lambda pair: not pair[0].entry.labelled, _following(file, files)
    ):
        parts.append((part, shift_s))
        annotations += [one._replace(onset_s=one.onset_s + shift_s) for one in part.annotations]
        joined = read_markers(annotations, settings.labels)
        own = [e for e in settings.events(joined.labels) if e.onset_s == round(start_s, 6)]
        if whole := next((event for event in own if is_seizure(event.type)), None):
            file.entry.events.append(_split(corpus, file, whole, parts))
            stop_s = whole.onset_s + whole.duration_s + 1e-3
            paired = {one.onset_s for one, how in joined.outcomes if how == SEIZURE}
            for each, offset_s in ((file, 0.0), *parts):
                times = (one.onset_s for one in each.annotations)
                _pair_off(
                    each, {t for t in times if t + offset_s in paired and t + offset_s <= stop_s}
                )
            return
        if part.markers.unpaired or any(is_seizure(event.type) for event in part.entry.events):
            return


def _pair_off(file: _File, times: set[float]) -> None:
    markers = file.markers
    markers.unpaired = [one for one in markers.unpaired if one.label.onset_s not in times]
    markers.outcomes = [
        (one, SEIZURE if how in (UNPAIRED, NOT_UNDERSTOOD) and one.onset_s in times else how)
        for one, how in markers.outcomes
    ]


def _following(file: _File, files: list[_File]) -> Iterator[tuple[_File, float]]:
    """Yield the parts that follow a file without a pause, and when each starts in its time."""
    seen, total_s = {file.entry.path}, 0.0
    while True:
        shifts = ((one, file.seconds_until(one)) for one in files if one.entry.path not in seen)
        low, high = (file.end_s + pause_s for pause_s in _PAUSE_S)
        nexts = [(one, shift) for one, shift in shifts if shift and low <= shift <= high]
        nexts.sort(key=lambda pair: pair[1])
        if not nexts or (len(nexts) > 1 and nexts[0][1] == nexts[1][1]):
            return
        file, total_s = nexts[0][0], total_s + nexts[0][1]
        seen.add(file.entry.path)
        yield file, total_s


def _split(corpus: Corpus, file: _File, event: Event, parts: list[tuple[_File, float]]) -> Event:
    """Give each later part its piece of a seizure, and return the piece in the first file."""
    for part, shift_s in parts:
        length_s = round(min(event.onset_s + event.duration_s - shift_s, part.end_s), 6)
        marked = any(is_seizure(e.type) and e.onset_s < length_s for e in part.entry.events)
        if not marked and length_s >= _TOLERANCE_S:
            part.entry.events.insert(0, event._replace(onset_s=0.0, duration_s=length_s))
    message = (
        f"the seizure at {event.onset_s:g} s goes on into {Path(parts[-1][0].entry.path).name}. "
        "Its piece in each file counts as a seizure."
    )
    corpus.note(file.entry.path, "seizure in parts", message)
    onset_s = min(event.onset_s, file.end_s - _TOLERANCE_S)
    return event._replace(onset_s=onset_s, duration_s=round(file.end_s - onset_s, 6))


def _report(corpus: Corpus, file: _File) -> None:
    entry, counts = file.entry, file.markers.counts
    entry.events.sort()
    corpus.annotations += counts
    for marker in file.markers.unpaired:
        corpus.fail(entry.path, marker.message)
    # Validation asks about those that mention a seizure.
    if (unused := counts[NOT_UNDERSTOOD] - sum(e.type == UNKNOWN for e in entry.events)) > 0:
        message = (
            f"{counted(unused, 'annotation')} went unused. If any marks a seizure, map it under "
            "`labels` in ictal.yaml or params.yaml. `ictal inspect --annotations` lists them."
        )
        corpus.note(entry.path, UNUSED_ANNOTATIONS, message)
    for event in (e for e in entry.events if is_seizure(e.type) and not entry.labelled):
        if event.duration_s > _LONG_S:
            message = f"the seizure at {event.onset_s:g} s lasts over an hour. Check its end."
            corpus.note(entry.path, "annotations", message)
