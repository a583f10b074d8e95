"""`ictal calibrate`: setting a detector's threshold from a team's own recordings."""

import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TypedDict

import numpy as np

from ictal.api.corpora import ChannelMaps, VerdictsOption, given_settings
from ictal.api.descendants import FORMAT, Descendant, Point, as_point
from ictal.api.labelled import labelled, seen_by
from ictal.core.files import Paths
from ictal.core.messages import IctalError, counted, duration, some
from ictal.core.parallel import Compute
from ictal.dataset.classes import targeting
from ictal.dataset.reviewed import why_favoured
from ictal.detector.lineage import LineageStep
from ictal.experiments.evaluate import raw_scores, why_not_evaluable
from ictal.report.markdown import bullets, document, text
from ictal.report.tailoring import points_table
from ictal.scoring.bootstrap import MIN_PATIENTS
from ictal.scoring.operating_point import MOST_IN_ALARM, OperatingPoint, Scored, seconds_needed
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.scorers import match_szcore

_FEW_SEIZURES = 20
_LEAST_BUDGET = 1e-9


class Calibration(TypedDict):
    """The result of `calibrate`, whose docstring explains each key."""

    format: int
    out: str
    bundle: str
    parent: str
    before: Point
    after: Point
    hours_needed: float | None
    warnings: list[str]
    summary: str


def calibrate(
    paths: Paths,
    out: str | PathLike[str],
    *,
    model: str | PathLike[str] | None = None,
    false_alarms_per_day: float | None = None,
    sensitivity: float | None = None,
    exclude_failing: bool = False,
    project: str | PathLike[str] = ".",
    channel_map: ChannelMaps = None,
    unit: str | None = None,
    verdicts: VerdictsOption = True,
) -> Calibration:
    """Write a copy of a detector whose threshold is set from your own recordings.

    Events are counted after post-processing, by SzCORE. Recordings with no labels are taken as
    seizure-free. Give one of the two aims.

    Parameters
    ----------
    paths : str, path-like, or a sequence of them
        Corpora or single recordings, in any layout that `inspect` reads.
    out : str or path-like
        The new bundle's folder. It must not exist yet, or be empty.
    model : str or path-like, optional
        The detector, named as for `load_detector`. It is not changed.
    false_alarms_per_day : float, optional
        A budget. The threshold is the lowest at which the whole 95% interval of the rate is within
        it. If the hours are too few for that, it is set to give no false alarm in them, and is
        never lowered.
    sensitivity : float, optional
        The share of the labelled seizures to find, above 0 and at most 1.
    exclude_failing, project, channel_map, unit, verdicts
        As for `evaluate`.

    Returns
    -------
    dict
        The same as `ictal calibrate --json` prints.

        - `out`, `bundle`, `parent`: the new bundle's folder, its digest, and its parent's.
        - `before`, `after`: the `threshold`, and on these recordings the `hits`, `misses`,
          `false_alarms`, `seizure_free_s`, `fp_per_day` and `fp_per_day_interval`.
        - `hours_needed`: the seizure-free hours that the budget calls for, if these were too few.
        - `warnings`, `summary`: what the command prints.

    Raises
    ------
    IctalError
        If a recording fails, the aim needs labels or background that are not there, or only a
        detector that never raises an alarm would meet it.

    Examples
    --------
    >>> ictal.calibrate("ward", "calibrated", false_alarms_per_day=12)  # doctest: +SKIP
    """
    aims = (None if one is None else float(one) for one in (false_alarms_per_day, sensitivity))
    budget, sensitivity = aims
    _check_aim(budget, sensitivity)
    new = Descendant.plan(model, out, project)
    name, parent, experiment = new.name, new.parent, new.parent.experiment
    given = given_settings(channel_map, unit)
    with labelled(paths, {name: parent}, project, given, exclude_failing, verdicts) as got:
        if reason := why_not_evaluable(experiment, got.records):
            raise IctalError(f"{name} cannot be scored on these recordings. {reason}")
        records = experiment.usable(targeting(got.records, experiment.targets))
        if sensitivity and not any(record.recorded_seizures for record in records):
            raise IctalError(
                "--sensitivity needs labelled seizures, and these recordings have none. Label "
                "them, or give --false-alarms-per-day."
            )
        raw = raw_scores(parent, records, got.data, None, Compute())
    scored = Scored.of(Reference(records), raw, experiment.chain)
    before = scored.at(scored.threshold)
    after = _for_budget(scored, budget) if budget else _for_sensitivity(scored, sensitivity or 1)
    needed_s = seconds_needed(budget) if budget and not after.is_surely_within(budget) else None
    warnings = [*got.warnings, *seen_by(name, parent, records), *why_favoured(records)]
    if unused := len(got.records) - len(records):
        warnings.append(f"Left out for lack of {experiment.task_spec.needs}: {unused} recordings.")
    if needed_s:
        warnings.append(
            f"{duration(after.seizure_free_s)} of seizure-free signal is too little to be sure of "
            f"{budget:g} false alarms a day. {math.ceil(needed_s / 360) / 10:g} hours would do. "
            "Until then the threshold is set to give no false alarm here, and is not lowered."
        )
    warnings += _costs(scored, before, after, sensitivity)
    summary = _summary(scored, before, after, budget, sensitivity)
    aim = {"rule": "sensitivity", "max_fp_per_day": budget, "scorer": "szcore"} if budget else {}
    chain = experiment.chain
    step = chain.threshold.model_copy(update={"value": after.threshold} | aim)
    chain = PostProcess([*chain.before, step, *chain.after])
    return Calibration(
        format=FORMAT,
        out=str(new.out),
        bundle=new.write("calibrated", records, summary, warnings, chain),
        parent=parent.digest,
        before=as_point(before),
        after=as_point(after),
        hours_needed=needed_s and needed_s / 3600,
        warnings=warnings,
        summary=summary,
    )


def _check_aim(budget: float | None, sensitivity: float | None) -> None:
    if (budget is None) == (sensitivity is None):
        raise IctalError("Give one aim: either --false-alarms-per-day or --sensitivity.")
    if budget is not None and not _LEAST_BUDGET <= budget < math.inf:
        raise IctalError(
            f"--false-alarms-per-day is {budget:g}. Give a number above 0, such as 12, since no "
            "length of recording can show that there will be none."
        )
    if sensitivity is not None and not 0 < sensitivity <= 1:
        raise IctalError(
            f"--sensitivity is {sensitivity:g}. Give a share above 0 and at most 1, such as 0.9."
        )


def _for_budget(scored: Scored, budget: float) -> OperatingPoint:
    if not scored.at(scored.threshold).seizure_free_s:
        raise IctalError(
            "These recordings have no seizure-free signal that can be scored, in stretches long "
            "enough for an alarm. So false alarms cannot be counted. Add some, or give "
            "--sensitivity."
        )
    if (found := scored.for_budget(budget)).threshold > 1:
        raise IctalError(
            f"Only a detector that never raises an alarm would keep to {budget:g} false alarms a "
            f"day here. {_worst(scored, 1)} If they are not, raise the budget or fine-tune."
        )
    return found


def _for_sensitivity(scored: Scored, share: float) -> OperatingPoint:
    if not scored.can_alarm[scored.reference.labels == 1].any():
        raise IctalError(
            "Every labelled seizure lies in signal that is flat, not EEG, or too short for an "
            "alarm. Check the labels' times with `ictal review --serve`."
        )
    if (found := scored.for_sensitivity(share)) is None:
        raise IctalError(
            f"No threshold finds a seizure here without being in alarm for over "
            f"{MOST_IN_ALARM:.0%} of the seizure-free time. Check the labels, or adapt or "
            "fine-tune the detector."
        )
    return found


def _worst(scored: Scored, threshold: float) -> str:
    """Point at the false alarms with the highest scores, since they decide the threshold."""
    reference, found = scored.reference, []
    alarms = reference.events(scored.flags(threshold))
    false = match_szcore(reference.seizures, alarms, reference.ends_s)[2]
    for span, at in zip(false.spans, false.owner, strict=True):
        record, own = reference.records[at], scored.scores[slice(*reference.bounds[at : at + 2])]
        peak = np.nan_to_num(own[record.timeline.mask(span)]).max(initial=0)
        found.append((-peak, f"{Path(record.id).name} at {span[0]:.0f} s"))
    places = some((place for _, place in sorted(found)), 3)
    return f"The strongest false alarms are in {places}. If any is a seizure, label it."


def _costs(
    scored: Scored, before: OperatingPoint, after: OperatingPoint, sensitivity: float | None
) -> Iterator[str]:
    """Say what the new threshold loses, or that these recordings cannot show it."""
    seizures, is_raised = after.hits + after.misses, after.threshold > before.threshold
    worst = _worst(scored, before.threshold) if is_raised and before.false_alarms.count else ""
    found = f"{after.hits} of {counted(seizures, 'seizure')}"
    if unscored_s := int(np.isnan(scored.scores).sum()):
        yield f"{unscored_s} s are unscored, as flat or not EEG. They do not count as quiet time."
    if short_s := int((~scored.can_alarm).sum()) - unscored_s:
        yield f"{short_s} s lie in stretches too short for an alarm, so they are not quiet time."
    if after.threshold < before.threshold and not after.seizure_free_s:
        yield (
            f"The threshold fell from {before.threshold:.4g} to {after.threshold:.4g}, and with no "
            "seizure-free signal its cost in false alarms is unknown. Run `ictal evaluate` on some."
        )
    if sensitivity and after.sensitivity < sensitivity:
        yield (
            f"It finds only {found}. No lower threshold finds more without being in alarm for over "
            f"{MOST_IN_ALARM:.0%} of the seizure-free time."
        )
    elif sensitivity and seizures < _FEW_SEIZURES:
        yield (
            f"The threshold rests on {counted(seizures, 'seizure')}, so it may find fewer of new "
            f"ones. Label {_FEW_SEIZURES} or more."
        )
    elif not sensitivity and (after.hits < before.hits or 2 * after.hits < seizures):
        old = f", and the old one found {before.hits}" * (after.threshold != before.threshold)
        yield (
            f"The threshold finds {found}{old}. To aim at seizures instead, give --sensitivity. "
            f"{worst}"
        ).rstrip()
    elif is_raised and not seizures:
        yield (
            f"The threshold rose from {before.threshold:.4g} to {after.threshold:.4g}, and with no "
            "labelled seizure its cost in sensitivity is unknown. Run `ictal evaluate` on some. "
            f"{worst}"
        ).rstrip()


def _summary(
    scored: Scored,
    before: OperatingPoint,
    after: OperatingPoint,
    budget: float | None,
    sensitivity: float | None,
) -> str:
    records, people = scored.reference.records, len(scored.reference.patients)
    data = LineageStep.of("calibrated", "", records)
    aim = f"{budget:g} false alarms a day" if budget else f"a sensitivity of {sensitivity:g}"
    about = (
        f"Calibrated for {aim}. Data: {data.data}, {counted(len(records), 'recording')}, "
        f"{duration(data.duration_s)}, {counted(data.seizures, 'seizure')}. Events are scored by "
        "SzCORE, and brackets give 95% intervals. The new threshold was chosen on these recordings."
    )
    notes = []
    if free := sum(not (record.seizures or record.review) for record in records):
        notes.append(
            f"Taken as seizure-free, having no seizure label: {counted(free, 'recording')}."
        )
    if people < MIN_PATIENTS:
        notes.append(
            f"With {counted(people, 'patient')}, the interval does not allow for differences "
            f"between patients. That takes {MIN_PATIENTS}."
        )
    return document(text(about), points_table({"Before": before, "After": after}), bullets(notes))
