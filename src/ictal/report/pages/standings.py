"""The report's first question: which model won, and is that more than noise?"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ictal.report import summary
from ictal.report.captions import LABELS, Results, caption
from ictal.report.markdown import figure, table, text
from ictal.report.pages import figures
from ictal.report.pages.layout import Block, Folded
from ictal.scoring.metrics import TASKS
from ictal.scoring.tallies import difference


def blocks(results: Results, champion: str | None, barred: Sequence[str]) -> Iterator[Block]:
    """`results` are of one task. `barred` says why any of them cannot be its champion."""
    cv, test = summary.ranked(results, "cv"), summary.ranked(results, "test")
    metric, lead = TASKS[next(iter(results.values()))["task"]].headline, next(iter(cv.values()))
    studies = [
        f"{name} stands for its study, whose best cell on these folds is {one['cell']['name']}."
        for name, one in results.items()
        if "cell" in one
    ]
    yield f"{_verdict(cv, metric)} {text(' '.join([*studies, *barred]))}"
    yield f"**Champion:** {text(champion)}" if champion else "There is no champion of these."
    columns = {LABELS[metric]: [_shown(part, metric) for part in cv.values()]}
    if len(cv) > 1:
        behind = (figure(*difference(part, lead, metric), "+") for part in [*cv.values()][1:])
        columns["Less the leader's"] = ["", *behind]
    cost = "false_alarms" if "fp_per_day" in lead["notes"] else "fp_per_day"
    for key in ("event_sensitivity", cost, "macro_f1"):
        if lead["metrics"].get(key) is not None:
            columns[LABELS[key]] = [_shown(part, key) for part in cv.values()]
    if test:
        columns[f"{LABELS[metric]} on test patients"] = [_shown(test.get(n), metric) for n in cv]
    yield table(["Model", *columns], zip(cv, *columns.values(), strict=True))
    splits = {"cross-validation": cv} | ({"test patients": test} if test else {})
    yield figures.intervals(splits, metric)
    yield summary.tables_for(lead).about(lead)
    yield summary.notes(results, "cv")
    yield "".join(f"Data: {text(caption(part))}." for part in [*test.values()][:1])
    yield "" if len(test) == len(cv) else summary.notes(results, "test")
    yield Folded("Every figure", [summary.leaderboard(results), *summary.paired(cv)])


def _shown(part: Mapping[str, Any] | None, metric: str) -> str:
    return figure(part["metrics"][metric], part["intervals"].get(metric)) if part else "n/a"


def _verdict(cv: Results, metric: str) -> str:
    (leader, best), *others = cv.items()
    if not others:
        return f"**{text(leader)}** has {LABELS[metric]} {_shown(best, metric)}."
    second, part = others[0]
    lead = difference(best, part, metric)
    if lead.interval is None:
        noise = "There are too few patients to tell that from noise."
    elif lead.interval[0] > 0:
        noise = "The paired interval is above 0, so that is **more than noise** between patients."
    else:
        noise = "The paired interval holds 0, so that **may be noise**."
    close = [
        text(name)
        for name, other in others[1:]
        if (span := difference(best, other, metric).interval) and span[0] <= 0
    ]
    noise += f" Its lead over {', '.join(close)} may be noise." * bool(close)
    margin = f"{figure(*lead, '+')} in {LABELS[metric]}"
    return f"**{text(leader)}** leads {text(second)} by {margin}. {noise}"
