"""The entry points for reading labels, whatever their layout.

`read_corpus` detects a folder's layout and calls its reader. Then it does what is the same for all:
the table of patients, the recordings' own annotations, and the account of the files. `read_single`
does that for one recording.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ictal.core.files import parse_yaml, read_text
from ictal.core.messages import IctalError, some
from ictal.corpora import bids, chbmit, plain, seizeit1, siena, tusz
from ictal.corpora.corpus import SIMULATOR_MARK, Corpus, CorpusSettings, Entry, same_person
from ictal.corpora.embedded import read_embedded
from ictal.corpora.listing import METADATA, Listing, account_for_the_rest, is_signal, survey
from ictal.corpora.markers import Markers
from ictal.corpora.patients import assign_patients
from ictal.corpora.seizure_table import is_seizure_table
from ictal.corpora.sidecars import Sidecars, dataset_root
from ictal.corpora.vocabulary import is_seizure
from ictal.signals.formats import SUFFIXES, is_recording

SETTINGS_FILE = "ictal.yaml"
_PROJECT_KEYS = ("role", "same_patients_as", "different_patients_from")

# Each is a module with `recognises(files)` and `read(root, files, settings)`.
LAYOUTS = {
    "bids": bids,
    "tusz": tusz,
    "chbmit": chbmit,
    "siena": siena,
    "seizeit1": seizeit1,
    "plain": plain,
}
_SEARCH_DEPTH = 5  # How many folders above a recording may hold its seizure table, or its settings.


class Reading(NamedTuple):
    """A corpus or one recording as it was read, with the annotations that are never stored."""

    root: Path
    corpus: Corpus
    markers: Mapping[str, Markers]


def read_corpus(root: Path, settings: CorpusSettings) -> Corpus:
    """Read the recordings, patients and events of a corpus. No samples are read."""
    return read_folder(root, settings).corpus


def read_part(folder: Path, settings: CorpusSettings) -> tuple[Path, Corpus]:
    """Read a folder that may be one patient's, within a corpus or by itself, and return its root.

    Recordings that lie in no patient's folder are named after their files, as single ones are.
    """
    corpus = read_corpus(folder, settings)
    if corpus.layout != "plain":
        return folder, corpus
    if not any(entry.labelled for entry in corpus.entries) and (table := _table_above(folder)):
        whole, inner = read_corpus(table.parent, settings), folder.relative_to(table.parent)
        if entries := [one for one in whole.entries if Path(one.path).is_relative_to(inner)]:
            problems = [one for one in whole.problems if Path(one.path).is_relative_to(inner)]
            return table.parent, replace(whole, entries=entries, problems=problems)
    if all("/" not in entry.path for entry in corpus.entries):
        corpus.problems = [one for one in corpus.problems if plain.NO_FOLDER not in one.message]
    return folder, corpus


def _table_above(path: Path) -> Path | None:
    above = (file for folder in path.parents[:_SEARCH_DEPTH] for file in folder.glob("[sS]*"))
    return next(filter(is_seizure_table, above), None)


def read_folder(root: Path, settings: CorpusSettings) -> Reading:
    """Read a corpus, and keep what became of each of its annotations."""
    if not root.is_dir():
        raise IctalError(f"{root} is not a folder. Give the folder that holds the corpus.")
    settings = with_own_settings(root, settings)
    found = _read_files(root, survey(root, settings.ignore_files), settings, whole=True)
    if not any(is_seizure(event.type) for entry in found.corpus.entries for event in entry.events):
        message = "no seizure is labelled, so it can only show false alarms."
        found.corpus.note("", "no seizures", message)
    return found


def read_single(path: Path, settings: CorpusSettings) -> Reading:
    """Read one recording's patient and events from the label files around it.

    The corpus has that one entry, whose paths are relative to the root.
    """
    settings = with_own_settings(path, settings)
    found = _read_around(path, settings, with_neighbours=False)
    if any("has no partner" in problem.message for problem in found.corpus.problems):
        return _read_around(path, settings, with_neighbours=True)  # It may be in the next part.
    return found


def with_own_settings(path: Path, settings: CorpusSettings) -> CorpusSettings:
    """Add the `ictal.yaml` of the corpus that is or holds a path. The given settings outrank it."""
    folders = [path, *path.resolve().parents[:_SEARCH_DEPTH], *path.parents[:_SEARCH_DEPTH]]
    if not (
        file := next((f / SETTINGS_FILE for f in folders if (f / SETTINGS_FILE).is_file()), None)
    ):
        return settings
    own = CorpusSettings.parse(parse_yaml(read_text(file), file), file)
    if misplaced := own.model_fields_set.intersection(_PROJECT_KEYS):
        raise IctalError(f"{file}: {some(misplaced)} concerns a project. Put it in params.yaml.")
    return settings.over(own if file.parent == path else own.model_copy(update={"layout": "auto"}))


def _read_around(path: Path, settings: CorpusSettings, *, with_neighbours: bool) -> Reading:
    root, run = path.parent, bids.run_of(path)
    table = None if run else _table_above(path)
    if run:
        root = dataset_root(path)
        inner = path.parent.parent if path.parent.name in ("eeg", "ecg") else path.parent
        near = (inner.relative_to(root) / file for file in survey(inner).files)
        files = {file for file in near if file.name.startswith(f"{run}_") or with_neighbours}
        files |= {file.relative_to(root) for file in Sidecars().of(path, "events.tsv")}
    else:
        root = table.parent if table else root
        listed = survey(root, deep=table is not None).files
        is_own = table or with_neighbours
        files = {f for f in listed if is_own or not is_signal(f) or f.name.startswith(path.stem)}
    name, corpus, markers = path.relative_to(root).as_posix(), Corpus("plain"), dict[str, Markers]()
    if is_recording(path):
        listing = Listing(sorted(files | {Path(name)}), [], Corpus(""))
        _, corpus, found = _read_files(root, listing, settings, whole=False)
        markers |= found
    corpus.entries = [e for e in corpus.entries if name in e.paths] or [Entry(name, path.stem)]
    own, stem = corpus.entries[0].path, Path(name).with_suffix("").as_posix()
    corpus.files = {
        f: how
        for f, how in corpus.files.items()
        if (f.startswith(stem) and how != "recording") or f == own
    }
    corpus.problems = [
        p for p in corpus.problems if p.path in {own, *corpus.files} and p.check != "patient"
    ]
    markers = {own: markers.get(own, Markers())}
    corpus.annotations = markers[own].counts
    return Reading(root, corpus, markers)


def _read_files(root: Path, listing: Listing, settings: CorpusSettings, *, whole: bool) -> Reading:
    files = [file for file in listing.files if file.as_posix() != SETTINGS_FILE]
    corpus = LAYOUTS[_detect_layout(root, files, settings)].read(root, files, settings)
    corpus.entries.sort(key=lambda entry: entry.path)
    corpus.files |= listing.others.files
    corpus.problems += listing.others.problems
    corpus.account(METADATA, set(listing.files) - set(files))
    assign_patients(root, files, corpus, whole=whole)
    # The public layouts list every seizure in their label files.
    markers = read_embedded(root, corpus, settings) if corpus.layout in ("bids", "plain") else {}
    account_for_the_rest(root, [*files, *listing.impostors], corpus)
    if not (corpus.entries or any(problem.severity == "error" for problem in corpus.problems)):
        raise IctalError(f"{root} holds no recordings in the layout {corpus.layout!r}.")
    descriptions = (
        folder / "dataset_description.json" for folder in (root, *root.resolve().parents)
    )
    corpus.simulated = any(f.is_file() and SIMULATOR_MARK in read_text(f) for f in descriptions)
    merged = set()
    for entry in corpus.entries:
        entry.corrections = replace(
            entry.corrections, channel_map=settings.channel_map, unit=settings.unit
        )
        if known := same_person(entry.patient):
            entry.patient = known.used
            merged.add(known)
    corpus.problems += [known.note("") for known in merged]
    return Reading(root, corpus, markers)


def _detect_layout(root: Path, files: list[Path], settings: CorpusSettings) -> str:
    if settings.layout != "auto":
        return settings.layout
    found = [name for name, layout in LAYOUTS.items() if layout.recognises(files)]
    if not found:
        among = f", such as {some((file.as_posix() for file in files), 3)}" * bool(files)
        raise IctalError(
            f"{root} holds no recordings among its {len(files)} files{among}. ictal reads "
            f"{', '.join(SUFFIXES)} files. Unpack any archives, and export other formats as EDF+."
        )
    if "plain" in found and any(is_seizure_table(f) and len(f.parts) == 1 for f in files):
        return "plain"  # The user's own table takes priority over any other layout.
    if len(named := [name for name in found if name != "plain"]) > 1:
        raise IctalError(
            f"{root} has files of the layouts {' and '.join(named)}. Give each corpus's own "
            "folder, or set corpora.<name>.layout in params.yaml."
        )
    return found[0]
