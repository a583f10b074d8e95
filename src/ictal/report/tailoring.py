"""How a calibrated, adapted or fine-tuned detector compares with its parent, in Markdown."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ictal.core.messages import counted, duration
from ictal.report.markdown import bullets, document, table, text
from ictal.scoring.operating_point import OperatingPoint
from ictal.scoring.results import format_false_alarms, format_metric

if TYPE_CHECKING:
    from ictal.detector.bundle import Manifest
    from ictal.detector.lineage import TrainingData


def points_table(points: Mapping[str, OperatingPoint], aurocs: Sequence[float] = ()) -> str:
    """Write a column for each of some detectors or thresholds, on the same recordings."""
    every = list(points.values())
    rows = [["Threshold", *(f"{one.threshold:.4g}" for one in every)]]
    if aurocs:
        rows.append(["AUROC by second", *map(format_metric, aurocs)])
    if seizures := every[0].hits + every[0].misses:
        rows.append(["Seizures found", *(f"{one.hits} of {seizures}" for one in every)])
    alarms = (format_false_alarms(one.false_alarms, one.seizure_free_s) for one in every)
    rows.append(["False alarms", *alarms])
    if every[0].seizure_free_s:
        rows.append(["Seizure-free time in alarm", *(f"{one.in_alarm:.2%}" for one in every)])
    return table(["", *points], rows)


def card(
    manifest: "Manifest", data: "TrainingData", summary: str, warnings: Sequence[str], earlier: str
) -> str:
    """Write a bundle's README. `earlier` is its parent's, which has the corpora's credits.

    The `warnings` are only counted, since they may name files and patients.
    """
    steps = [
        f"{step.method.capitalize()}, from the bundle {step.parent}. Data: {step.data}, "
        f"{duration(step.duration_s)} with {counted(step.seizures, 'seizure')}."
        for step in data.lineage
    ]
    alone = "**It is for one patient.** Do not use it for others." * data.for_one_patient
    return document(
        f"# {data.lineage[-1].method.capitalize()} detector",
        f"{text(f'Trained on {manifest.trained_on}.')} {alone}".rstrip(),
        summary.rstrip(),
        f"It was made with {counted(len(warnings), 'warning')}." * bool(warnings),
        "## Lineage",
        bullets(steps),
        "## The parent's card" * bool(earlier),
        re.sub(r"(?m)^#", "###", earlier).rstrip(),
    )
