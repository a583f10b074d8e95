"""`ictal adapt`: fitting a detector to one patient, and checking that on later seizures."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np

from ictal.api.corpora import ChannelMaps, VerdictsOption, given_settings
from ictal.api.descendants import FORMAT, Descendant, Point, as_point
from ictal.api.labelled import labelled, seen_by
from ictal.core.cache import Cache
from ictal.core.files import Paths, rounded
from ictal.core.messages import IctalError, counted, duration, require_package, some
from ictal.core.parallel import Compute
from ictal.dataset.classes import targeting
from ictal.dataset.records import Record, is_loose, plain_id
from ictal.dataset.reviewed import why_favoured
from ictal.dataset.splits import split_by_time
from ictal.detector.lineage import LineageStep
from ictal.experiments.evaluate import why_not_evaluable
from ictal.experiments.saved import SavedBundle
from ictal.features.store import FeatureStore, close_maps
from ictal.models.base import Predictor
from ictal.models.runtime import raw_scores
from ictal.report.markdown import document, text
from ictal.report.tailoring import points_table
from ictal.scoring.operating_point import MOST_IN_ALARM, OperatingPoint, Scored
from ictal.scoring.reference import Reference
from ictal.scoring.scorers import MERGE_GAP_S
from ictal.signals.timeline import START_ERROR_S, in_order
from ictal.training.adaptation import Adapter, Labelled, is_adaptable

_LEAST_GAIN = 0.005
"""In AUROC. A smaller one is no sign of a better detector."""


class CheckedPoint(Point):
    """A detector's result on a patient's later recordings."""

    auroc: float | None


class Check(TypedDict):
    """The comparison by time, in an `Adaptation`."""

    earlier_seizures: int
    parent: CheckedPoint
    adapted: CheckedPoint
    better: bool


class Adaptation(TypedDict):
    """The result of `adapt`, whose docstring explains each key."""

    format: int
    out: str
    bundle: str
    parent: str
    seizures: int
    check: Check | None
    warnings: list[str]
    summary: str


def adapt(
    paths: Paths,
    out: str | PathLike[str],
    *,
    model: str | PathLike[str] | None = None,
    exclude_failing: bool = False,
    project: str | PathLike[str] = ".",
    channel_map: ChannelMaps = None,
    unit: str | None = None,
    verdicts: VerdictsOption = True,
) -> Adaptation:
    """Write a copy of a detector that is fitted to one patient, and keeps its threshold.

    One labelled seizure is enough. With two or more, a first copy is adapted on the earlier half of
    them, and is compared with the parent on the rest. The bundle then learns from all of them.

    Parameters
    ----------
    paths : str, path-like, or a sequence of them
        One patient's recordings or folder, with their labels.
    out : str or path-like
        The new bundle's folder. It must not exist yet, or be empty.
    model : str or path-like, optional
        A network or an `xgboost` detector, named as for `load_detector`. It is not changed.
    exclude_failing, project, channel_map, unit, verdicts
        As for `evaluate`.

    Returns
    -------
    dict
        The same as `ictal adapt --json` prints.

        - `out`, `bundle`, `parent`: the new bundle's folder, its digest, and its parent's.
        - `seizures`: how many it learnt from.
        - `check`: None with one seizure. Otherwise it has the count of `earlier_seizures`, the
          results of the `parent` and the `adapted` copy on the later recordings, and whether the
          copy was `better`. Each result has an `auroc`, and the keys that `calibrate` gives.
        - `warnings`, `summary`: what the command prints.

    Raises
    ------
    IctalError
        If the recordings are of several patients or have no labelled seizure, one of them fails, or
        the model is of a kind that cannot be adapted.

    Examples
    --------
    >>> ictal.adapt("corpus/anna", "for-anna", model="pretrained")  # doctest: +SKIP
    """
    require_package("torch", "Adapting a detector")
    new = Descendant.plan(model, out, project)
    name, parent, experiment = new.name, new.parent, new.parent.experiment
    if not is_adaptable(parent.trainable()):
        raise IctalError(
            f"{name} is the model {experiment.model.name}, which cannot go on learning. Adapt a "
            "network or xgboost, or set this one's threshold with `ictal calibrate`."
        )
    given = given_settings(channel_map, unit)
    with (
        labelled(paths, {name: parent}, project, given, exclude_failing, verdicts) as got,
        tempfile.TemporaryDirectory() as scratch,
    ):
        if reason := why_not_evaluable(experiment, got.records):
            raise IctalError(f"{name} cannot be scored on these recordings. {reason}")
        records, doubts = _of_one_patient(targeting(got.records, experiment.targets))
        records = experiment.usable(records)
        records, pauses_s = _in_order(records, got.data)
        if not (seizures := sum(len(record.recorded_seizures) for record in records)):
            raise IctalError(
                f"No {' or '.join(experiment.targets) or 'labelled'} seizure is in these "
                "recordings. Label one, and see that `ictal inspect` lists it. With seizure-free "
                "EEG alone, use `ictal calibrate`."
            )
        try:
            store = FeatureStore(parent.manifest, got.data, Cache(Path(scratch)))
            predictor, check = _fit(parent, records, pauses_s, store)
        finally:
            close_maps()
    warnings = [
        *got.warnings,
        *doubts,
        *(() if parent.data.for_one_patient else seen_by(name, parent, records)),
    ]
    if unused := len(got.records) - len(records):
        warnings.append(f"Left out for lack of {experiment.task_spec.needs}: {unused} recordings.")
    warnings += [*(why_favoured(records) if check else ()), *_cautions(parent, records, check)]
    summary = _summary(records, check)
    return Adaptation(
        format=FORMAT,
        out=str(new.out),
        bundle=new.write("adapted", records, summary, warnings, experiment.chain, predictor),
        parent=parent.digest,
        seizures=seizures,
        check=check.as_dict() if check else None,
        warnings=warnings,
        summary=summary,
    )


def _of_one_patient(records: Sequence[Record]) -> tuple[list[Record], list[str]]:
    """Give the recordings one id, with a warning if nothing says that they are one person's."""

    def patient(record: Record) -> str:
        return record.corpus if is_loose(record) else record.patient.partition("/")[2]

    names = {plain_id(patient(record)): patient(record) for record in records}
    if len(names) > 1:
        raise IctalError(
            f"These recordings are of {len(names)} patients: {some(sorted(names.values()), 30)}. "
            "Give one patient's, or fine-tune on all of them. If they are one person, put the "
            "recordings in one folder, or say so in a patients.csv."
        )
    ids = {record.id if is_loose(record) else record.patient for record in records}
    doubt = (
        f"{some(sorted(ids), 10)} are taken to be of one patient. If they are not, this bundle and "
        "its check are wrong: give one patient's recordings."
    )
    one = f"{records[0].corpus}/{patient(records[0])}"
    own = [replace(record, patient=one, background=False) for record in records]
    return own, [doubt] * (len(ids) > 1)


def _in_order(records: Sequence[Record], data: Path) -> tuple[list[Record], list[float]]:
    """Sort recordings, and give the pause after each. It is infinite where the clock can't say."""
    starts = [record.open(data).start for record in records]
    order, pauses_s = in_order([one.id for one in records], starts), []
    for at, following in pairwise(order):
        start, later = starts[at], starts[following]
        step_s = (later - start).total_seconds() if start and later else 0
        pause_s = step_s - records[at].timeline.end_s
        pauses_s.append(pause_s if pause_s >= -START_ERROR_S else math.inf)
    return [records[at] for at in order], pauses_s


class _Check(NamedTuple):
    earlier_seizures: int
    parent: Scored
    adapted: Scored

    @property
    def points(self) -> list[OperatingPoint]:
        return [one.at(one.threshold) for one in (self.parent, self.adapted)]

    @property
    def is_better(self) -> bool:
        """Whether it loses no seizure, and makes fewer mistakes or as many with a higher AUROC.

        An alarm that never stops would do that too, so there must be background, and mostly quiet.
        """
        old, new = self.points
        if not new.seizure_free_s or new.in_alarm > max(old.in_alarm, MOST_IN_ALARM):
            return False
        fewer = old.misses + old.false_alarms.count - new.misses - new.false_alarms.count
        ranks_better = self.adapted.auroc - self.parent.auroc >= _LEAST_GAIN
        return new.hits >= old.hits and (fewer > 0 or (fewer == 0 and ranks_better))

    def as_dict(self) -> Check:
        old, new = (
            CheckedPoint(**as_point(point), auroc=rounded(one.auroc))
            for point, one in zip(self.points, (self.parent, self.adapted), strict=True)
        )
        count = self.earlier_seizures
        return Check(earlier_seizures=count, parent=old, adapted=new, better=self.is_better)


def _fit(
    parent: SavedBundle, records: Sequence[Record], pauses_s: Sequence[float], store: FeatureStore
) -> tuple[Predictor, _Check | None]:
    manifest, chain = parent.manifest, parent.experiment.chain
    store.fill(records, Compute())
    frames = {record.id: store.open(store.path(record)) for record in records}

    def raw(predictor: Predictor, record: Record) -> np.ndarray:
        return raw_scores(predictor, manifest, frames[record.id], record.timeline)

    before = {record.id: raw(parent.predictor, record) for record in records}
    adapter = Adapter.of(manifest.model, parent.trainable(), manifest, records[0])

    def adapted(part: Sequence[Record]) -> Predictor:
        return adapter.fit([Labelled(one, frames[one.id], before[one.id]) for one in part])

    if not (parts := split_by_time(records, pauses_s, manifest.span_s, MERGE_GAP_S)):
        return adapted(records), None
    (earlier, later), first = parts, adapted(parts[0])
    sides = [before[one.id] for one in later], [raw(first, one) for one in later]
    old, new = (Scored.of(Reference(later), np.concatenate(own), chain) for own in sides)
    return adapted(records), _Check(sum(len(one.recorded_seizures) for one in earlier), old, new)


def _cautions(
    parent: SavedBundle, records: Sequence[Record], check: _Check | None
) -> Iterator[str]:
    if not any(0 in record.labels() for record in records):
        yield (
            "There is no background, so it has learnt nothing of this patient's false alarms. Add "
            "some seizure-free EEG."
        )
    own = {record.digest for record in records}
    learnt = (step.recordings for step in parent.data.lineage if step.method == "adapted")
    has_seen = any(map(own.intersection, learnt))
    if parent.data.for_one_patient and not has_seen:
        yield "The parent was adapted to one patient already. Use it only if this is that patient."
    if check is None:
        yield (
            f"It could not be checked against its parent, since that takes a seizure {MERGE_GAP_S} "
            "s or more after another. Once there is one, run `ictal evaluate --against` on that."
        )
        return
    if parent.data.for_one_patient and parent.data.overlap(records, "").recordings:
        yield "The parent was trained on some of these recordings, which flatters the check."
    old, new = check.points
    found = f"{counted(new.hits, 'seizure')} found against {old.hits}"
    if not new.seizure_free_s:
        yield (
            f"It could not be shown to be better than its parent: {found}, but the later "
            "recordings have no seizure-free signal to count false alarms in. Add some."
        )
    elif not check.is_better:
        yield (
            f"It was no better than its parent on the later recordings: {found}, with "
            f"{counted(new.false_alarms.count, 'false alarm')} against {old.false_alarms.count}. "
            "Keep the parent, or try again with more seizures."
        )
    if new.in_alarm > MOST_IN_ALARM:
        yield (
            f"It is in alarm for {new.in_alarm:.0%} of the later seizure-free time. Run `ictal "
            "calibrate` on it."
        )


def _summary(records: Sequence[Record], check: _Check | None) -> str:
    data = LineageStep.of("adapted", "", records)
    about = (
        f"Adapted to {data.data}, on {duration(data.duration_s)} with "
        f"{counted(data.seizures, 'seizure')}."
    )
    if check is None:
        return document(text(f"{about} With no later seizure, it could not be checked."))
    old, new = check.points
    about += (
        f" To check that, a first copy was adapted on the earliest {check.earlier_seizures}, and "
        f"scored on the signal with the later {new.hits + new.misses}. Events are scored by SzCORE."
    )
    aurocs = [one.auroc for one in (check.parent, check.adapted) if not np.isnan(one.auroc)]
    return document(text(about), points_table({"Parent": old, "Adapted": new}, aurocs))
