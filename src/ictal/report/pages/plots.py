"""The plots of the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ictal.report.markdown import LABELS, Results
from ictal.report.pages.layout import Json, Plot, label
from ictal.report.plots import AXES, COLOURS, CURVES

_DASHES = ("solid", "dash", "dot", "dashdot")
_SHARE = {"range": [-0.02, 1.02]}
_MOST_PATIENTS = 40


def _titled(words: str, **axis: Any) -> Json:
    return {"title": {"text": words}, **axis}


def _line(name: str, rank: int, points: Sequence[Sequence[float]], **line: str) -> Json:
    """A model has the same colour and dash in each plot."""
    style = {"color": COLOURS[rank % len(COLOURS)], "dash": _DASHES[rank % len(_DASHES)]}
    x, y = np.reshape(points, (-1, 2)).T
    return {"name": label(name), "x": x, "y": y, "mode": "lines", "line": style | line}


def _rows(names: Sequence[str]) -> Json:
    """An axis with a row for each name, from the top. Names such as 007 are not read as numbers."""
    ticks = [label(name if len(name) <= 28 else f"…{name[-27:]}") for name in names]
    span = [len(names) - 0.5, -0.5]
    return {"tickvals": list(range(len(names))), "ticktext": ticks, "range": span}


def intervals(splits: Mapping[str, Results], metric: str) -> Plot:
    """`splits` holds the models' figures under each caption. The first has them all."""
    names, data = list(next(iter(splits.values()))), []
    for at, (caption, parts) in enumerate(splits.items()):
        parts = {name: one for name, one in parts.items() if one["metrics"][metric] is not None}
        values = np.array([part["metrics"][metric] for part in parts.values()])
        ends = [p["intervals"].get(metric) or [p["metrics"][metric]] * 2 for p in parts.values()]
        low, high = np.reshape(ends, (-1, 2)).T
        data.append(
            {
                "name": label(caption),
                "x": values,
                "y": [names.index(name) + 0.28 * at - 0.14 * (len(splits) - 1) for name in parts],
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


def curve(parts: Results, key: str, caption: str) -> Plot:
    """A curve of each model and, for one of events, a dot for its own thresholds."""
    wanted = CURVES[key]
    data: list[Json] = []
    for rank, (name, part) in enumerate(parts.items()):
        line: Json = {**_line(name, rank, wanted.points(part)), "legendgroup": name}
        data.append(line)
        if wanted.block == "events":
            x, y = ([part["metrics"][axis]] for axis in (wanted.x, wanted.y))
            dot = {"mode": "markers", "marker": {"size": 10, "color": line["line"]["color"]}}
            data.append(line | dot | {"x": x, "y": y, "showlegend": False, "cliponaxis": False})
    across = _SHARE if wanted.block == "seconds" else {"rangemode": "tozero"}
    axes = {"xaxis": _titled(AXES[wanted.x], **across), "yaxis": _titled(AXES[wanted.y], **_SHARE)}
    return Plot(caption, data, axes | {"showlegend": True})


def latency(delays_s: Mapping[str, Sequence[float | None]]) -> Plot:
    """`delays_s` has an item for each seizure whose onset was recorded: None if it was missed."""
    data = []
    for rank, (name, own) in enumerate(delays_s.items()):
        found = sorted(delay for delay in own if delay is not None)
        points = [(delay, (at + 1) / len(own)) for at, delay in enumerate(found)]
        data.append(_line(name, rank, [(delay, 0) for delay in found[:1]] + points, shape="hv"))
    layout = {
        "xaxis": _titled("Seconds from the labelled onset", zeroline=True),
        "yaxis": _titled("Share of seizures found", **_SHARE),
        "showlegend": True,
    }
    caption = "Latency, over the seizures whose onset was recorded. A live system is later."
    return Plot(caption, data, layout)


def patients(parts: Results) -> Plot:
    def cell(row: Mapping[str, Any] | None) -> tuple[float | None, str]:
        if row is None:
            return None, ""
        if "auroc" in row:
            return row["auroc"], "" if row["auroc"] is None else f"{row['auroc']:.2f}"
        right, seizures, _ = np.sum(row["seizures"], axis=1).tolist()
        return right / seizures, f"{right}/{seizures}"

    everyone = sorted({name for part in parts.values() for name in part["patients"]})
    cells = {name: [cell(p["patients"].get(name)) for p in parts.values()] for name in everyone}
    known = {name: [v for v, _ in row if v is not None] for name, row in cells.items()}
    order = sorted((name for name in everyone if known[name]), key=lambda n: np.mean(known[n]))
    shown, typing = order[:_MOST_PATIENTS], "classes" in next(iter(parts.values()))
    data = {
        "type": "heatmap",
        "z": [[value for value, _ in cells[name]] for name in shown],
        "text": [[words for _, words in cells[name]] for name in shown],
        "texttemplate": "%{text}",
        "hoverinfo": "skip",
        "colorscale": [[0, "#8c3b00"], [0.5, "#f2b277"], [1, "#f4f8fb"]],
        "showscale": False,
        "zmin": 0 if typing else 0.5,
        "zmax": 1,
        "xgap": 2,
        "ygap": 2,
    }
    across = _rows(list(parts)) | {"range": [-0.5, len(parts) - 0.5], "side": "top"}
    layout: Json = {"xaxis": across | {"showgrid": False}, "height": 80 + 21 * len(shown)}
    layout["yaxis"] = _rows(shown) | {"showgrid": False}
    caption = f"{'Seizures given the right class' if typing else 'AUROC'} by patient, worst first."
    if len(shown) < len(everyone):
        caption += f" These are {len(shown)} of {len(everyone)}; the table has all."
    return Plot(caption, [data], layout)


def seizure_types(parts: Results) -> Plot:
    kinds, data = next(iter(parts.values()))["by_type"], []
    for rank, (name, part) in enumerate(parts.items()):
        shares = [(own := part["by_type"][kind])["hits"] / own["seizures"] for kind in kinds]
        colour = COLOURS[rank % len(COLOURS)]
        bars = {"type": "bar", "orientation": "h", "marker": {"color": colour}}
        data.append(bars | {"name": label(name), "x": shares, "hoverinfo": "x+name"})
    layout = {
        "xaxis": _titled("Share of seizures found", range=[0, 1]),
        "yaxis": _rows([f"{kind} ({own['seizures']})" for kind, own in kinds.items()]),
        "height": 120 + len(kinds) * (14 + 14 * len(parts)),
        "showlegend": True,
    }
    return Plot("Sensitivity by seizure type, with the number of each.", data, layout)


def history(tuning: Mapping[str, Any]) -> Plot:
    data: list[Json] = []
    for state, words, symbol in (("complete", "finished", "circle"), ("pruned", "pruned", "x")):
        own = {n: t for n, t in enumerate(tuning["trials"], start=1) if t["state"] == state}
        values = [[*trial["after_fold"].values()][-1] for trial in own.values()]
        marker = {"color": COLOURS[len(data)], "size": 9, "symbol": symbol}
        data.append({"name": words, "x": [*own], "y": values, "mode": "markers", "marker": marker})
    best = tuning["best"]
    ring = {"color": "#000", "size": 17, "symbol": "circle-open"}
    chosen = {"x": [best + 1], "y": [tuning["trials"][best]["objective"]], "marker": ring}
    data.append({"name": "chosen", "mode": "markers", **chosen})
    whole = {"dtick": 1 + len(tuning["trials"]) // 12}
    layout: Json = {"xaxis": _titled("Trial", **whole), "yaxis": _titled(LABELS[tuning["metric"]])}
    caption = "The search's history. A pruned trial's figure is of fewer folds."
    return Plot(caption, data, layout | {"height": 280, "showlegend": True})


def importances(shares: Mapping[str, float]) -> Plot:
    bars = {"type": "bar", "orientation": "h", "marker": {"color": COLOURS[0]}, "hoverinfo": "x"}
    layout: Json = {"xaxis": _titled("Share of the variance"), "yaxis": _rows(list(shares))}
    layout |= {"height": max(280, 80 + 24 * len(shares))}
    return Plot(
        "What mattered, by fANOVA.", [bars | {"width": 0.6, "x": list(shares.values())}], layout
    )
