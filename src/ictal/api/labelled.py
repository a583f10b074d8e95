"""The labelled recordings that a command is given by their paths, checked against its models."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from ictal.api.corpora import VerdictsOption, corpora_at, corpus_name, limits_of, verdicts_in
from ictal.core.files import Paths, as_paths
from ictal.core.messages import IctalError, counted, say, some
from ictal.core.parallel import Compute
from ictal.corpora.corpus import Corpus, CorpusSettings
from ictal.dataset.catalog import Catalog, ingest
from ictal.dataset.limits import Validation, why_misscaled
from ictal.dataset.records import Record
from ictal.dataset.reviewed import CHECK, key_of, note_on_verdicts, why_unused, with_verdicts
from ictal.dataset.validation import problems
from ictal.dataset.verdicts import Verdicts
from ictal.experiments.saved import SavedBundle
from ictal.features.preprocessing import montage_caveats

# These checks of validation only warn here, since the detector masks or refuses such channels.
_OF_CHANNELS = ("amplitude", "flat", "clipped", "faint", "ecg", "rate")


class Recordings(NamedTuple):
    """Recordings that the models can score. A corpus with no seizure counts as `background`."""

    records: list[Record]
    data: Path
    """The folder that their paths are relative to."""
    excluded: list[str]
    """A sentence on what was left out, if anything was."""
    warnings: list[str]
    """That sentence, and the notes on the data."""


@contextmanager
def labelled(
    paths: Paths,
    bundles: Mapping[str, SavedBundle],
    project: str | PathLike[str],
    given: CorpusSettings,
    exclude_failing: bool,
    verdicts: VerdictsOption,
) -> Iterator[Recordings]:
    """Read and validate corpora or single recordings. They can be opened until the block ends."""
    with tempfile.TemporaryDirectory() as scratch:
        corpora, montages = (
            corpora_at(as_paths(paths), project, given),
            [bundle.manifest.montage for bundle in bundles.values()],
        )
        only_ecg = all(montage.is_ecg for montage in montages)
        records, faults, notes = _read(
            corpora, Path(scratch), limits_of(project), only_ecg, verdicts_in(verdicts, project)
        )
        records, excluded = _without(records, faults | _unsuited(records, bundles), exclude_failing)
        warnings = [*notes, *excluded, *montage_caveats(montages, records)]
        yield Recordings(records, Path(scratch), excluded, warnings)


class _Read(NamedTuple):
    records: list[Record]
    faults: dict[str, str]
    """Why each recording that fails does."""
    warnings: list[str]


def _read(
    corpora: Sequence[tuple[Path, Corpus]],
    data: Path,
    limits: Validation,
    only_ecg: bool,
    verdicts: Verdicts | None,
) -> _Read:
    """Read some corpora, and link each into the folder `data` under its name."""
    catalogs, names = [], list[str]()
    for root, corpus in corpora:
        names.append(name := corpus_name(root.resolve(), names))
        (data / name).symlink_to(root.resolve(), target_is_directory=True)
        catalog = ingest(name, "train", root, corpus, Compute())
        catalogs.append(with_verdicts(catalog, corpus, verdicts) if verdicts else catalog)
    catalog = Catalog.join(catalogs)
    found = problems(catalog, limits)
    failing = [one for one in found if one.severity == "error" and one.check not in _OF_CHANNELS]
    faults = {one.path: one.message for one in failing}
    for recording, own in catalog.rows("channels").items():
        if reason := why_misscaled([c for c in own if c.kind == "ecg" or not only_ecg], limits):
            faults[recording] = reason
    events = catalog.events[catalog.events["type"].str.startswith("sz")]
    labelled = {recording.partition("/")[0] for recording in events["recording"]}
    if free := [name for name in names if name not in labelled]:
        say(f"No seizure is labelled in {some(free)}, so every alarm there counts as false.")
    records = [replace(record, background=record.corpus in free) for record in catalog.records()]
    by_check = defaultdict(list)
    for one in found:
        if one.path not in faults and one.check not in ("no seizures", "ecg", CHECK):
            by_check[one.check].append(f"{one.path}: {one.message}")
    warnings = [
        f"{counted(len(own), 'note')} on the data ({check}): {some(own, 2, ' ')}"
        for check, own in by_check.items()
    ]
    unused = why_unused(verdicts, {*map(key_of, records)}) if verdicts else []
    return _Read(records, faults, [*warnings, *note_on_verdicts(catalog), *unused])


def _unsuited(records: Sequence[Record], bundles: Mapping[str, SavedBundle]) -> dict[str, str]:
    """Say why for each recording that a model should be able to score, and cannot."""
    found = {}
    for name, experiment in ((name, bundle.experiment) for name, bundle in bundles.items()):
        for record in experiment.task_spec.usable(records, experiment.classes):
            try:
                experiment.derive(record.channels, f"for {name}, it")
            except IctalError as error:
                found[record.id] = str(error)
    return found


def _without(
    records: Sequence[Record], faults: Mapping[str, str], allowed: bool
) -> tuple[list[Record], list[str]]:
    """Exclude the recordings that fail, and say so, or raise an error if that is not allowed."""
    kept = [record for record in records if record.id not in faults]
    listing = [f"{path}: {message}" for path, message in faults.items()]
    if faults and not (allowed and kept):
        advice = "To go on without them, give --exclude-failing." if kept else "None is left."
        lines = some(listing, 10, "\n  ")
        raise IctalError(
            f"{counted(len(faults), 'recording')} cannot be scored.\n  {lines}\n{advice}"
        )
    seizures = sum(len(record.seizures) for record in records if record.id in faults)
    loss = f"{counted(len(faults), 'recording')}, with at least {counted(seizures, 'seizure')}"
    return kept, [f"Excluded {loss}. {some(listing, 3, ' ')}"] * bool(faults)


def seen_by(name: str, bundle: SavedBundle, records: Sequence[Record]) -> list[str]:
    """Say so if a model is for one patient, or may have seen these recordings or patients."""
    alone = f"{name} was adapted to one patient. Its metrics hold for that patient alone."
    return [alone] * bundle.data.for_one_patient + _trained_on(name, bundle, records)


def _trained_on(name: str, bundle: SavedBundle, records: Sequence[Record]) -> list[str]:
    trained_on, flattered = bundle.manifest.trained_on, "Its metrics here would not hold for new"
    seen, of_these = bundle.data.overlap(records, trained_on), f"of these {len(records)} recordings"
    if seen.recordings:
        return [f"{name} was trained on {len(seen.recordings)} {of_these}. {flattered} patients."]
    if bundle.data.for_one_patient:  # Its patient's id is expected to occur again.
        return []
    if alike := sorted([*seen.patients, *seen.namesakes]):
        return [
            f"{name} was trained on {trained_on}, where the ids of {some(alike, 4)} occur too. If "
            f"they are the same people: {flattered} patients."
        ]
    if seen.corpora:
        called = f"a corpus called {some(seen.corpora)}"
        return [f"{name} was trained on {called}. If this is it: {flattered} patients."]
    return []
