"""The interactive plots of the report page, as plotly.js figures."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ictal.report.base import AXIS_LABELS, COLOURS, LABELS, Curve, Point
from ictal.report.pages.layout import Json, Plot, label
from ictal.scoring.results import Metrics, Sensitivity

if TYPE_CHECKING:
    from ictal.experiments.runs import SearchResult

_DASHES = ("solid", "dash", "dot", "dashdot")
_ZERO_TO_ONE: Json = {"range": [-0.02, 1.02]}
_FROM_ZERO: Json = {"rangemode": "tozero"}
_MOST_PATIENTS = 40


def _titled(words: str, **axis: object) -> Json:
    return {"title": {"text": words}, **axis}


def _line(name: str, rank: int, points: Sequence[Sequence[float]], **line: str) -> Json:
    """Make a trace whose colour and dash follow the model's rank, so that all plots agree."""
    style = {"color": COLOURS[rank % len(COLOURS)], "dash": _DASHES[rank % len(_DASHES)]}
    x, y = np.reshape(points, (-1, 2)).T
    return {"name": label(name), "x": x, "y": y, "mode": "lines", "line": style | line}


def _rows(names: Sequence[str]) -> Json:
    """Make an axis with a row for each name, from the top. A name such as 007 stays text."""
    ticks = [label(name if len(name) <= 28 else f"…{name[-27:]}") for name in names]
    span = [len(names) - 0.5, -0.5]
    return {"tickvals": list(range(len(names))), "ticktext": ticks, "range": span}


def intervals(splits: Mapping[str, Mapping[str, Metrics]], metric: str) -> Plot:
    """Plot one metric with its interval, by split and then by model. The first split has all."""
    names, data = list(next(iter(splits.values()))), []
    for at, (caption, every) in enumerate(splits.items()):
        models = {name: one for name, one in every.items() if one.metrics[metric] is not None}
        values = np.array([one.metrics[metric] for one in models.values()])
        spans = (one.intervals.get(metric) for one in models.values())
        ends = [span or [value, value] for span, value in zip(spans, values, strict=True)]
        low, high = np.reshape(ends, (-1, 2)).T
        data.append(
            {
                "name": label(caption),
                "x": values,
                "y": [names.index(name) + 0.28 * at - 0.14 * (len(splits) - 1) for name in models],
                "error_x": {"array": high - values, "arrayminus": values - low, "width": 0},
                "mode": "markers",
                "marker": {"color": COLOURS[at], "size": 10, "symbol": ("circle", "diamond")[at]},
                "hoverinfo": "x",
            }
        )
    layout: Json = {"xaxis": _titled(LABELS[metric]), "yaxis": _rows(names) | {"showgrid": False}}
    layout |= {"height": 110 + 36 * len(names), "showlegend": True}
    return Plot(
        f"{LABELS[metric]}, with 95% intervals where there are enough patients.",
        data,
        layout,
        wide=True,
    )


def curves(
    curve: Curve,
    lines: Mapping[str, Sequence[Point]],
    dots: Mapping[str, Point],
    caption: str,
) -> Plot:
    """Plot a line for each model, and its operating point if it has one in `dots`."""
    data: list[Json] = []
    for rank, (name, points) in enumerate(lines.items()):
        line: Json = {**_line(name, rank, points), "legendgroup": name}
        data.append(line)
        if name in dots:
            x, y = dots[name]
            dot = {"mode": "markers", "marker": {"size": 10, "color": line["line"]["color"]}}
            data.append(line | dot | {"x": [x], "y": [y], "showlegend": False, "cliponaxis": False})
    across = _ZERO_TO_ONE if curve.source == "seconds" else _FROM_ZERO
    up = _FROM_ZERO if curve.y == "false_alarms" else _ZERO_TO_ONE
    layout = {
        "xaxis": _titled(AXIS_LABELS[curve.x], **across),
        "yaxis": _titled(AXIS_LABELS[curve.y], **up),
        "showlegend": True,
    }
    return Plot(caption, data, layout)


def latency(delays_s: Mapping[str, Sequence[float | None]]) -> Plot:
    """Plot each model's cumulative distribution of latency. A missed seizure's delay is None."""
    data = []
    for rank, (name, own) in enumerate(delays_s.items()):
        found = sorted(delay for delay in own if delay is not None)
        points = [(delay, (at + 1) / len(own)) for at, delay in enumerate(found)]
        data.append(_line(name, rank, [(delay, 0) for delay in found[:1]] + points, shape="hv"))
    layout = {
        "xaxis": _titled("Seconds from the labelled onset", zeroline=True),
        "yaxis": _titled("Fraction of seizures found", **_ZERO_TO_ONE),
        "showlegend": True,
    }
    caption = "Latency, over the seizures whose onset was recorded. Live alarms come later."
    return Plot(caption, data, layout)


class Tile(NamedTuple):
    """One model's result for one patient, in a heat map."""

    value: float | None
    text: str


def patients(tiles: Mapping[str, Mapping[str, Tile]], measure: str, lowest: float) -> Plot:
    """Plot a heat map of `tiles`, which are by model and then by patient, worst patient first.

    The colours run from `lowest` to 1.
    """
    everyone = sorted({name for own in tiles.values() for name in own})
    cells = {name: [own.get(name, Tile(None, "")) for own in tiles.values()] for name in everyone}
    known = {name: [v for v, _ in row if v is not None] for name, row in cells.items()}
    order = sorted((name for name in everyone if known[name]), key=lambda n: np.mean(known[n]))
    shown = order[:_MOST_PATIENTS]
    data = {
        "type": "heatmap",
        "z": [[value for value, _ in cells[name]] for name in shown],
        "text": [[words for _, words in cells[name]] for name in shown],
        "texttemplate": "%{text}",
        "hoverinfo": "skip",
        "colorscale": [[0, "#8c3b00"], [0.5, "#f2b277"], [1, "#f4f8fb"]],
        "showscale": False,
        "zmin": lowest,
        "zmax": 1,
        "xgap": 2,
        "ygap": 2,
    }
    across = _rows(list(tiles)) | {"range": [-0.5, len(tiles) - 0.5], "side": "top"}
    layout: Json = {"xaxis": across | {"showgrid": False}, "height": 80 + 21 * len(shown)}
    layout["yaxis"] = _rows(shown) | {"showgrid": False}
    caption = f"{measure} by patient, worst first."
    if len(shown) < len(everyone):
        caption += f" These are {len(shown)} of {len(everyone)}. The table has them all."
    return Plot(caption, [data], layout)


def seizure_types(by_type: Mapping[str, Mapping[str, Sensitivity]]) -> Plot:
    """Plot sensitivity as bars. `by_type` is by model and then by seizure type."""
    kinds, data = next(iter(by_type.values())), []
    for rank, (name, own) in enumerate(by_type.items()):
        found = [own[kind].hits / own[kind].seizures for kind in kinds]
        colour = COLOURS[rank % len(COLOURS)]
        bars = {"type": "bar", "orientation": "h", "marker": {"color": colour}}
        data.append(bars | {"name": label(name), "x": found, "hoverinfo": "x+name"})
    layout = {
        "xaxis": _titled("Fraction of seizures found", range=[0, 1]),
        "yaxis": _rows([f"{kind} ({own.seizures})" for kind, own in kinds.items()]),
        "height": 120 + len(kinds) * (14 + 14 * len(by_type)),
        "showlegend": True,
    }
    return Plot(
        "Sensitivity by seizure type, with the number of seizures in brackets.", data, layout
    )


def history(search: "SearchResult") -> Plot:
    """Plot each trial's metric in the order that they ran, with a ring around the best."""
    data: list[Json] = []
    for state, words, symbol in (("complete", "finished", "circle"), ("pruned", "pruned", "x")):
        own = {n: t for n, t in enumerate(search.trials, start=1) if t.state == state}
        values = [[*trial.after_fold.values()][-1] for trial in own.values()]
        marker = {"color": COLOURS[len(data)], "size": 9, "symbol": symbol}
        data.append({"name": words, "x": [*own], "y": values, "mode": "markers", "marker": marker})
    best = search.best
    ring = {"color": "#000", "size": 17, "symbol": "circle-open"}
    chosen = {"x": [best + 1], "y": [search.trials[best].objective], "marker": ring}
    data.append({"name": "chosen", "mode": "markers", **chosen})
    whole = {"dtick": 1 + len(search.trials) // 12}
    layout: Json = {"xaxis": _titled("Trial", **whole), "yaxis": _titled(LABELS[search.metric])}
    caption = "The search's history. A pruned trial was scored on fewer folds."
    return Plot(caption, data, layout | {"height": 280, "showlegend": True})


def importances(by_key: Mapping[str, float]) -> Plot:
    """Plot the fraction of the metric's variance that each searched setting explains."""
    bars = {"type": "bar", "orientation": "h", "marker": {"color": COLOURS[0]}, "hoverinfo": "x"}
    layout: Json = {"xaxis": _titled("Fraction of the variance"), "yaxis": _rows(list(by_key))}
    layout |= {"height": max(280, 80 + 24 * len(by_key))}
    return Plot(
        "Importance of each setting, by fANOVA.",
        [bars | {"width": 0.6, "x": list(by_key.values())}],
        layout,
    )
