"""The true seizures that a tool is scored against, from a corpus or from annotation files."""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ictal.core.messages import IctalError, counted, say, some
from ictal.corpora.annotation_files import as_events, by_recording, find_annotations, seizures_in
from ictal.corpora.corpus import CorpusSettings, Entry, Event, Label, Labels
from ictal.corpora.embedded import UNUSED_ANNOTATIONS
from ictal.corpora.layouts import read_folder, read_single
from ictal.corpora.listing import NOT_READ, is_derived, list_files
from ictal.corpora.seizure_table import is_seizure_table
from ictal.corpora.sidecars import Sidecars
from ictal.corpora.vocabulary import UNKNOWN
from ictal.signals.formats import is_recording, why_not_read


class Truth(NamedTuple):
    """One recording of a reference."""

    file: Path
    patient: str
    labels: Labels
    signal_s: Callable[[], float | None]
    """Looks up its length in its signal file or its sidecar, for labels that give none."""

    def seizures(self, duration_s: float) -> list[Event]:
        return as_events(seizures_in(self.file, self.labels, duration_s))


def read_reference(
    path: Path, settings_of: Callable[[Path], CorpusSettings], scored: Collection[str]
) -> dict[str, Truth]:
    """Read a reference, by the names that `find_annotations` gives to the files of a tool.

    `scored` has those names. Annotation files that answer to them all are the reference by
    themselves, even among recordings.
    """
    sidecars, folder = Sidecars(), path.parent if is_seizure_table(path) else path
    files = [file for file in list_files(folder) if not is_derived(file)] if folder.is_dir() else []
    if is_recording(path) and path.exists():
        root, corpus, _ = read_single(path.absolute(), settings_of(path))
    elif not (signals := list(filter(is_recording, files))):
        return _annotated(path, sidecars)
    elif not any(map(is_seizure_table, files)) and (alone := _if_enough(path, sidecars, scored)):
        if others := by_recording(signals).keys() - alone.keys():
            say(f"warning: {some(sorted(others), 3)}: no annotation file, and so not scored.")
        return alone
    else:
        root, corpus, _ = read_folder(folder, settings_of(folder))
    for entry in corpus.entries:
        if reason := why_not_read(root / entry.path):
            corpus.fail(entry.path, f"it {reason}")
    # Who a recording is of changes no count, so that alone does not stop the scoring.
    errors = [p for p in corpus.problems if p.severity == "error" and p.check != "patient"]
    if errors:
        listing = some((f"{p.path}: {p.message}" for p in errors), 10, "\n  ")
        raise IctalError(f"{root} has {counted(len(errors), 'error')}.\n  {listing}")
    if lost := [p.path for p in corpus.problems if p.check in (NOT_READ, UNUSED_ANNOTATIONS)]:
        say(f"warning: some or all of {some(lost, 3)} is not read. See `ictal inspect {path}`.")
    entries = {Path(entry.path): entry for entry in corpus.entries}
    found = {}
    for name, files in by_recording(entries).items():
        if len(files) > 1:
            raise IctalError(f"{some(files, separator=' and ')} have one name. Keep one.")
        entry = entries[files[0]]
        rows = [Label(*e[:2], e.label if e.type == UNKNOWN else e.type) for e in entry.events]
        labels, length = (
            Labels(rows, entry.stated_duration_s),
            partial(_length, root, entry, sidecars),
        )
        found[name] = Truth(root / entry.path, entry.patient, labels, length)
    return found


def _annotated(path: Path, sidecars: Sidecars) -> dict[str, Truth]:
    return {
        name: Truth(file, one.patient, one.read(), partial(sidecars.duration_s, file))
        for name, one in find_annotations(path).items()
        for file in one.files[:1]
    }


def _if_enough(path: Path, sidecars: Sidecars, scored: Collection[str]) -> dict[str, Truth] | None:
    with suppress(IctalError):  # The corpus's reader then says what is wrong, if anything is.
        found = _annotated(path, sidecars)
        for truth in found.values():
            truth.seizures(truth.labels.duration_s or math.inf)
        has_lengths = all(truth.labels.duration_s for truth in found.values())
        return found if has_lengths and found.keys() == set(scored) else None
    return None


def _length(root: Path, entry: Entry, sidecars: Sidecars) -> float | None:
    if (path := root / entry.path).exists():
        return entry.open(root).end_s
    return sidecars.duration_s(path)
