"""`ictal evaluate`: scoring any bundle on any labelled corpus, with no project and no training."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict

from ictal.api.corpora import ChannelMaps, corpus_name, corpus_settings, given_settings, limits_of
from ictal.api.models import find_bundle
from ictal.api.scoring import PairedDifference
from ictal.core.files import Paths, as_paths, rounded, write_json, write_text
from ictal.core.messages import IctalError, counted, say, some
from ictal.core.parallel import Compute
from ictal.corpora.corpus import Corpus, CorpusSettings
from ictal.corpora.layouts import read_corpus, read_single
from ictal.dataset.catalog import Catalog, ingest
from ictal.dataset.classes import targeting
from ictal.dataset.limits import Validation, why_misscaled
from ictal.dataset.records import Record
from ictal.dataset.validation import problems
from ictal.detector.bundle import TrainingData, patient_digest
from ictal.experiments.evaluate import SavedBundle, evaluate_bundle, why_not_evaluable
from ictal.features.preprocessing import montage_caveats
from ictal.pipeline.cards import add_evaluation
from ictal.pipeline.project import Project
from ictal.report.pages.evaluation import Evaluated, evaluation_page
from ictal.report.summary import evaluation_summary, renderer_for
from ictal.scoring.bootstrap import differences
from ictal.scoring.results import Metrics
from ictal.signals.formats import is_recording, open_recording

FORMAT = 1
_SPLIT = "all recordings, with no training"
_THE_PROBLEM = ("task", "targets", "classes")
# These checks of validation only warn here, since the detector masks or refuses such channels.
_OF_CHANNELS = ("amplitude", "flat", "clipped", "faint", "ecg", "rate")


class Evaluation(TypedDict):
    """The result of `evaluate`, whose docstring explains each key."""

    format: int
    model: str
    trained_on: str
    warnings: list[str]
    results: dict[str, object]
    summary: str
    against: NotRequired["Comparison"]


class Comparison(TypedDict):
    """The second model's part of an `Evaluation`."""

    model: str
    trained_on: str
    results: dict[str, object]
    difference: dict[str, PairedDifference]


def evaluate(
    paths: Paths,
    *,
    model: str | PathLike[str] | None = None,
    against: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    exclude_failing: bool = False,
    project: str | PathLike[str] = ".",
    channel_map: ChannelMaps = None,
    unit: str | None = None,
) -> Evaluation:
    """Score a trained model on labelled recordings, at the bundle's own threshold.

    The metrics are those that the pipeline gives for test patients. A corpus with no labelled
    seizure is taken as seizure-free, and counts only for false alarms. If the model is a registered
    version of the project, the result is added to its model card.

    Parameters
    ----------
    paths : str, path-like, or a sequence of them
        Corpora or single recordings, in any layout that `inspect` reads.
    model : str or path-like, optional
        A detector or a classifier, named as for `load_detector`. The default is the project's
        champion, or "pretrained" outside a project.
    against : str or path-like, optional
        A second model, to compare with on the same patients.
    out : str or path-like, optional
        A folder in which to write the page `evaluation.html`, and the result as `evaluation.json`.
    exclude_failing : bool, default False
        Go on without the recordings that cannot be read, have faulty labels or lack channels. They
        are counted in `warnings`. By default they are an error.
    project : str or path-like, default "."
        The project in which models are looked up by name. A bundle's folder needs none.
    channel_map : str, path-like, mapping, or a list of them, optional
        The electrode of each label: a ready map such as "biosemi-64", a mapping such as
        `{"E1": "Fp1"}`, or a YAML or CSV file with one.
    unit : str, optional
        The unit of the channels for which the file gives none, such as "mV".

    Returns
    -------
    dict
        The same as `ictal evaluate --json` prints.

        - `model`, `trained_on`: its name, and the corpora that it was trained on.
        - `results`: as under `test` in a project's `reports/results/<experiment>.json`. It has the
          pooled `metrics`, their 95% `intervals` over patients, each of the `patients`, and for a
          detector the false alarms `by_corpus`.
        - `warnings`: what was excluded, and any sign that a model was trained on these recordings.
        - `summary`: the tables that the command prints, in Markdown.
        - `against`: the second model's `model`, `trained_on` and `results`, and the `difference`
          of each metric, which is the first model's minus the second's, with a paired `interval`.

    Raises
    ------
    IctalError
        If a model cannot be loaded, the two models have different tasks, or a recording fails.

    Examples
    --------
    >>> found = ictal.evaluate("siena", model="pretrained")  # doctest: +SKIP
    >>> found["results"]["metrics"]["auroc"]  # doctest: +SKIP
    """
    named = [find_bundle(one, project) for one in (model, *([against] if against else ()))]
    bundles = {one.name: SavedBundle.at(one.folder, one.plugins) for one in named}
    if len(bundles) < len(named):
        raise IctalError(f"Both models are {named[0].name}. Give --against another one.")
    first, *others = (bundle.experiment for bundle in bundles.values())
    if any(getattr(one, key) != getattr(first, key) for one in others for key in _THE_PROBLEM):
        raise IctalError(
            f"{' and '.join(bundles)} differ in their task or their seizure types, so they cannot "
            "be compared. Evaluate each by itself."
        )
    with tempfile.TemporaryDirectory() as scratch:
        corpora = _corpora(as_paths(paths), project, given_settings(channel_map, unit))
        only_ecg = all(bundle.experiment.montage.is_ecg for bundle in bundles.values())
        records, faults, warnings = _read(corpora, Path(scratch), limits_of(project), only_ecg)
        faults |= _unsuited(records, bundles)
        records, excluded = _without(records, faults, exclude_failing)
        warnings += excluded
        warnings += montage_caveats((own.experiment.montage for own in bundles.values()), records)
        seen = {n: list(filter(None, [_seen(n, own, records)])) for n, own in bundles.items()}
        warnings += [warning for own in seen.values() for warning in own]
        for warning in warnings:
            say(f"warning: {warning}")
        models = {name: _score(name, own, records, Path(scratch)) for name, own in bundles.items()}
    for name, bundle in bundles.items():
        _add_to_card(project, bundle, models[name].metrics, [*excluded, *seen[name]])
    found = _as_dict(models, warnings)
    if out is not None:
        (folder,) = as_paths(out)
        write_json(folder / "evaluation.json", found)
        write_text(folder / "evaluation.html", evaluation_page(models, records, warnings))
        say(f"Open {folder / 'evaluation.html'} for the curves and the worst mistakes.")
    return found


def _add_to_card(
    project: str | PathLike[str], bundle: SavedBundle, found: Metrics, cautions: Sequence[str]
) -> None:
    """If the bundle is a registered version of the project, record the evaluation on its card."""
    if not (home := Project.around(project)):
        return
    registry = home.registry(bundle.manifest.task)
    for version in (one for one in registry.history.distinct if one.bundle == bundle.digest):
        try:
            add_evaluation(registry, version, found, cautions)
        except OSError as error:
            say(f"warning: the card of {version} was not updated: {error.strerror}.")


class _Read(NamedTuple):
    records: list[Record]
    faults: dict[str, str]
    """Why each recording that fails does."""
    warnings: list[str]


def _read(
    corpora: Sequence[tuple[Path, Corpus]], data: Path, limits: Validation, only_ecg: bool
) -> _Read:
    """Read some corpora, and link each into the folder `data` under its name."""
    catalogs, names = [], list[str]()
    for root, corpus in corpora:
        names.append(name := corpus_name(root.resolve(), names))
        (data / name).symlink_to(root.resolve(), target_is_directory=True)
        catalogs.append(ingest(name, "train", root, corpus, Compute()))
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
        if one.path not in faults and one.check not in ("no seizures", "ecg"):
            by_check[one.check].append(f"{one.path}: {one.message}")
    warnings = [
        f"{counted(len(own), 'note')} on the data ({check}): {some(own, 2, ' ')}"
        for check, own in by_check.items()
    ]
    return _Read(records, faults, warnings)


def _corpora(
    paths: Sequence[Path], project: str | PathLike[str], given: CorpusSettings
) -> list[tuple[Path, Corpus]]:
    """Read each folder as a corpus. Single recordings of one folder are one corpus."""
    if not paths:
        raise IctalError("No recordings were given. Give a corpus's folder, or a recording.")
    whole: list[tuple[Path, Corpus]] = []
    singles: dict[Path, Corpus] = {}
    for path in dict.fromkeys(path.absolute() for path in paths):
        if not path.exists():
            raise IctalError(f"{path} does not exist. Give a recording or a corpus's folder.")
        settings = corpus_settings(path, project, given)
        if path.is_dir() and not is_recording(path):
            whole.append((path, read_corpus(path, settings)))
            continue
        open_recording(path)
        root, corpus, _ = read_single(path, settings)
        if (known := singles.setdefault(root, corpus)) is not corpus:
            known.entries += [entry for entry in corpus.entries if entry not in known.entries]
            known.problems += corpus.problems
    return [*whole, *singles.items()]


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


def _seen(name: str, bundle: SavedBundle, records: Sequence[Record]) -> str | None:
    """Say so if there is a sign that a model was trained on these recordings or patients."""
    flattered = "Its metrics here would not hold for new patients."
    if not (data := TrainingData.load(bundle.folder)):
        trained_on = {part.partition(" (")[0] for part in bundle.manifest.trained_on.split(" + ")}
        if same := sorted({record.corpus for record in records} & trained_on):
            return f"{name} was trained on a corpus called {some(same)}. If this is it: {flattered}"
        return None
    files, people = set(data.recordings), set(data.patients)
    if count := sum(record.digest in files for record in records):
        return f"{name} was trained on {count} of these {len(records)} recordings. {flattered}"
    if alike := sorted({r.patient for r in records if patient_digest(r) in people}):
        return (
            f"{name} was trained on {bundle.manifest.trained_on}, where the ids of "
            f"{some(alike, 4)} occur too. If they are the same people: {flattered}"
        )
    return None


def _score(name: str, bundle: SavedBundle, records: Sequence[Record], data: Path) -> Evaluated:
    experiment = bundle.experiment
    if reason := why_not_evaluable(experiment, records):
        raise IctalError(f"{name} cannot be scored on these recordings. {reason}")
    say(f"Scoring {name}, trained on {bundle.manifest.trained_on}.")
    found, predictions = evaluate_bundle(
        bundle, records, data=data, cache=None, compute=Compute(), split=_SPLIT
    )
    by_id = {record.id: record for record in targeting(records, experiment.targets)}
    mistakes = renderer_for(found).mistakes(predictions, by_id)
    return Evaluated(found, mistakes, bundle.manifest.trained_on)


def _as_dict(models: Mapping[str, Evaluated], warnings: list[str]) -> Evaluation:
    (name, first), *others = models.items()
    found = Evaluation(
        format=FORMAT,
        model=name,
        trained_on=first.trained_on,
        warnings=warnings,
        results=first.metrics.dump(),
        summary=evaluation_summary({key: one.metrics for key, one in models.items()}),
    )
    for other, second in others:
        changes = differences(first.metrics, second.metrics)
        found["against"] = Comparison(
            model=other,
            trained_on=second.trained_on,
            results=second.metrics.dump(),
            difference=rounded({metric: change._asdict() for metric, change in changes.items()}),
        )
    return found
