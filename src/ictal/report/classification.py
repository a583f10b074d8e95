"""The tables of a summary, for classifiers."""

from collections.abc import Mapping
from typing import Any

from ictal.report.markdown import BASELINES, LABELS, Results, caption, figure, table, text
from ictal.scoring.tasks import CLASSIFYING

UNITS = {"seizures": "by seizure", "windows": "by window"}
BASELINE_NOTE = (
    "Majority always names the commonest class of those scored. Chance guesses at their "
    "frequencies."
)


def about(part: Mapping[str, Any]) -> str:
    data = part["data"]
    return text(
        f"Data: {caption(part)}. {data['patients']} patients, {data['seizures']} seizures, "
        f"{data['seizure_s']:.0f} s. Figures are pooled, and brackets hold 95% intervals over "
        "patients. A seizure gets the class with the highest mean probability over its windows. "
        f"{BASELINE_NOTE}"
    )


def headline(parts: Results) -> str:
    rows = []
    for key in CLASSIFYING.metrics:
        own = (figure(part["metrics"][key], part["intervals"][key]) for part in parts.values())
        rows.append([LABELS[key], *own])
        rows += [
            [f"… {name}", *(figure(part["metrics"][f"{key}_{name}"]) for part in parts.values())]
            for name in BASELINES
        ]
    return table(["", *parts], rows)


def details(parts: Results) -> list[str]:
    return [
        block for name, part in parts.items() for block in (f"### {text(name)}", *by_class(part))
    ]


def by_patient(parts: Results) -> str:
    def cell(row: Mapping[str, Any] | None) -> str:
        return "{} of {}".format(*map(sum, row["seizures"])) if row else ""

    names = sorted({name for part in parts.values() for name in part["patients"]})
    rows = [[name, *(cell(p["patients"].get(name)) for p in parts.values())] for name in names]
    return table(["Seizures given the right class", *parts], rows)


def shown(part: Mapping[str, Any]) -> list[int]:
    """The classes that some window had or was given."""
    rows = part["classes"]["windows"]["confusion"]
    return [at for at, row in enumerate(rows) if sum(row) + sum(other[at] for other in rows)]


def by_class(part: Mapping[str, Any]) -> list[str]:
    """For each unit, the confusion matrix with each class's figures beside it."""
    classes, kept = part["classes"], shown(part)
    names, figures = [classes["names"][at] for at in kept], ("precision", "recall", "f1")
    blocks = ["Each row is a true class, and counts what it was taken for."]
    for unit, title in UNITS.items():
        own = classes[unit]
        rows = [
            [
                name,
                classes["patients"][at],
                *(own["confusion"][at][column] for column in kept),
                *(figure(own[key][at]) for key in figures),
            ]
            for name, at in zip(names, kept, strict=True)
        ]
        header = [title.capitalize(), "Patients", *names, *map(str.capitalize, figures)]
        blocks.append(table(header, rows))
    return blocks
