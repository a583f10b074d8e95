"""`ictal evaluate`: scoring any bundle on any labelled corpus, with no project and no training."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NotRequired, TypedDict

from ictal.api.corpora import ChannelMaps, VerdictsOption, given_settings
from ictal.api.labelled import labelled, seen_by
from ictal.api.models import find_bundle
from ictal.api.scoring import PairedDifference
from ictal.core.files import Paths, as_paths, rounded, write_json, write_text
from ictal.core.messages import IctalError, say
from ictal.core.parallel import Compute
from ictal.dataset.classes import targeting
from ictal.dataset.records import Record
from ictal.experiments.evaluate import evaluate_bundle, why_not_evaluable
from ictal.experiments.saved import SavedBundle
from ictal.pipeline.cards import add_evaluation
from ictal.pipeline.project import Project
from ictal.report.pages.evaluation import Evaluated, evaluation_page
from ictal.report.summary import evaluation_summary, renderer_for
from ictal.scoring.bootstrap import differences
from ictal.scoring.results import Metrics

FORMAT = 1
_SPLIT = "all recordings, with no training"
_THE_PROBLEM = ("task", "targets", "classes")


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
    verdicts: VerdictsOption = True,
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
    verdicts : str, path-like or bool, default True
        The folder of the verdicts that lie over the labels. True stands for the project's folder
        `verdicts`, or outside a project the one in the current folder. False uses none.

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
    with labelled(
        paths, bundles, project, given_settings(channel_map, unit), exclude_failing, verdicts
    ) as got:
        records = got.records
        seen = {name: _seen(name, own, records) for name, own in bundles.items()}
        warnings = [*got.warnings, *(warning for own in seen.values() for warning in own)]
        for warning in warnings:
            say(f"warning: {warning}")
        models = {name: _score(name, own, records, got.data) for name, own in bundles.items()}
    for name, bundle in bundles.items():
        _add_to_card(project, bundle, models[name].metrics, [*got.excluded, *seen[name]])
    found = _as_dict(models, warnings)
    if out is not None:
        (folder,) = as_paths(out)
        write_json(folder / "evaluation.json", found)
        write_text(folder / "evaluation.html", evaluation_page(models, records, warnings))
        say(f"Open {folder / 'evaluation.html'} for the curves and the worst mistakes.")
    return found


def _seen(name: str, bundle: SavedBundle, records: Sequence[Record]) -> list[str]:
    count = len(bundle.data.overlap(records, "").calibrated)
    calibrated = (
        f"{name} was calibrated on {count} of these {len(records)} recordings, which flatters its "
        "metrics at the threshold."
    )
    return seen_by(name, bundle, records) + [calibrated] * bool(count)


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
