"""Markdown in which users' text stays text, and which also reads well in a terminal."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_ENTITIES = {"<": "&lt;", "&": "&amp;", "@": "@\u200b"}  # A bare @ would notify someone.


def text(value: object) -> str:
    """Escape whatever Markdown would act on. An underscore within a word does nothing."""
    line = re.sub(r"[<&@]", lambda found: _ENTITIES[found[0]], " ".join(str(value).split()))
    return re.sub(r"[\\`*|\[\]~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", line)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def bullets(lines: Iterable[object]) -> str:
    return "\n".join(f"- {text(line)}" for line in lines)


def document(*blocks: str) -> str:
    return "\n\n".join(filter(None, blocks)) + "\n"


def figure(value: float | None, interval: Sequence[float] | None = None, sign: str = "") -> str:
    """Write a figure with its interval. A count stays whole, and a large figure has one decimal."""
    if value is None:
        return "n/a"
    if isinstance(value, int):
        return str(value)
    style = f"{sign}.{1 if max(map(abs, (value, *(interval or ())))) >= 10 else 3}f"
    span = f" ({interval[0]:{style}} to {interval[1]:{style}})" if interval else ""
    return f"{value:{style}}{span}"


Results = Mapping[str, Mapping[str, Any]]
"""Each experiment's results, by its name."""

LABELS = {
    "auroc": "AUROC",
    "average_precision": "Average precision",
    "second_sensitivity": "Sensitivity by second",
    "second_specificity": "Specificity by second",
    "second_accuracy": "Accuracy",
    "second_macro_recall": "Macro recall",
    "second_macro_precision": "Macro precision",
    "second_macro_f1": "Macro F1",
    "event_sensitivity": "Event sensitivity",
    "event_precision": "Event precision",
    "event_f1": "Event F1",
    "fp_per_day": "False alarms a day",
    "hits": "Seizures found",
    "misses": "Seizures missed",
    "false_alarms": "False alarms",
    "latency_s": "Median latency (s)",
    "calibration_error": "Calibration error",
    "weighted_f1": "Weighted F1 by seizure",
    "macro_f1": "Macro F1 by seizure",
    "window_weighted_f1": "Weighted F1 by window",
    "window_macro_f1": "Macro F1 by window",
}
BASELINES = ("majority", "chance")
OPTIMISTIC = "tuned on these folds, so optimistic"


def caption(part: Mapping[str, Any]) -> str:
    """Name the data and the split behind some figures."""
    return f"{part['data']['corpus']}, {part['split']}"


def marked(name: str, cv: Mapping[str, Any]) -> str:
    """The name of an experiment or cell, for where its split is not shown beside it."""
    return f"{name} (leaky)" if cv.get("leaky") else name


def why_not_above_baselines(part: Mapping[str, Any], metric: str) -> str | None:
    """Say so if a classifier's figure is no higher than one of its baselines."""
    metrics = part["metrics"]
    found = [(metrics[key], name) for name in BASELINES if (key := f"{metric}_{name}") in metrics]
    if not found or metrics[metric] > max(found)[0]:
        return None
    return "no better than the {1} baseline's {0:.3f}".format(*max(found))


def cv_caption(results: Mapping[str, Any]) -> str:
    """Name what is behind an experiment's cross-validated figures, and say if they flatter it."""
    return caption(results["cv"]) + (f"; {OPTIMISTIC}" if results["optimistic"] else "")
