"""The tables of a summary, for detectors."""

from collections.abc import Mapping
from typing import Any

from ictal.report.markdown import LABELS, Results, caption, figure, table, text
from ictal.scoring.metrics import COUNTS


def about(part: Mapping[str, Any]) -> str:
    data = part["data"]
    return text(
        f"Data: {caption(part)}. {data['patients']} patients, {data['seizures']} seizures, "
        f"{data['duration_s'] / 3600:.1f} h. Figures are pooled, and brackets hold 95% intervals "
        "over patients. Events are scored by SzCORE, which merges close ones and cuts long ones."
    )


def headline(parts: Results) -> str:
    rows = [
        [label, *(figure(p["metrics"][key], p["intervals"].get(key)) for p in parts.values())]
        for key, label in LABELS.items()
        if all(key in part["metrics"] for part in parts.values())
    ]
    for key in ("auroc", "event_f1"):
        means = [
            (p["metrics"][f"{key}_patient_mean"], p["metrics"][f"{key}_patients"])
            for p in parts.values()
        ]
        cells = ["n/a" if mean is None else f"{figure(mean)} over {count}" for mean, count in means]
        rows.append([f"{LABELS[key]}, patient mean", *cells])
    return table(["", *parts], rows)


def details(parts: Results) -> list[str]:
    tables = {"scorer": by_scorer, "seizure type": by_type, "patient": by_patient}
    return [block for by, make in tables.items() for block in (f"### By {by}", make(parts))]


def by_scorer(parts: Results) -> str:
    keys = (*COUNTS, "sensitivity", "precision", "f1", "fp_per_day", "neureka")
    rows = [
        [name, method, *(figure(found[key]) if key in found else "" for key in keys)]
        for name, part in parts.items()
        for method, found in part["scorers"].items()
    ]
    return table(["Experiment", "Scorer", *keys], rows)


def by_type(parts: Results) -> str:
    first = next(iter(parts.values()))
    rows = [
        [
            f"all {group} onset" if block == "by_onset" else group,
            *("{hits} of {seizures}".format(**part[block][group]) for part in parts.values()),
        ]
        for block in ("by_onset", "by_type")
        for group in first[block]
    ]
    return table(["Seizures found", *parts], rows)


def by_patient(parts: Results) -> str:
    def cell(row: Mapping[str, Any]) -> str:
        hits, misses, false_alarms = row["events"]
        return f"{figure(row['auroc'])}, {hits} of {hits + misses} found, {false_alarms} false"

    patients = next(iter(parts.values()))["patients"]
    rows = [[name, *(cell(part["patients"][name]) for part in parts.values())] for name in patients]
    return table(["AUROC and events", *parts], rows)
