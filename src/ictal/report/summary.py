"""The experiments side by side: `metrics.json` for DVC, and a summary for people."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from ictal.report import class_tables, event_tables
from ictal.report.captions import LABELS, OPTIMISTIC, Results, caption, cv_caption
from ictal.report.markdown import bullets, document, figure, table, text
from ictal.scoring.metrics import TASKS
from ictal.scoring.tallies import difference

_SPLITS = {"cv": "Cross-validation", "test": "Test patients"}


def tables_for(part: Mapping[str, Any]) -> Any:
    """The module whose `about`, `headline` and `details` suit these figures."""
    return class_tables if "classes" in part else event_tables


def metrics(results: Results) -> dict[str, Any]:
    return {
        name: {
            **{split: one[split]["metrics"] if one[split] else {} for split in _SPLITS},
            "about": {
                "cv": cv_caption(one),
                "test": caption(one["test"]) if one["test"] else one["no_test"],
                "scorer": TASKS[one["task"]].scorer,
            },
        }
        for name, one in results.items()
    }


def leaderboard(everything: Results) -> str:
    """The headline figures of each split."""
    blocks = []
    for split, title, results in _sections(everything):
        parts = ranked(results, split)
        blocks.append(f"## {title}")
        if first := next(iter(parts.values()), None):
            blocks += [tables_for(first).about(first), tables_for(first).headline(parts)]
        blocks.append(notes(results, split))
    return document(*blocks)


def notes(results: Results, split: str) -> str:
    """What a reader of one task's figures has to know."""
    parts = ranked(results, split)
    lines = [f"{n} is {OPTIMISTIC}." for n in parts if results[n]["optimistic"] and split == "cv"]
    lines += [f"{n} has no test figure. {r['no_test']}" for n, r in results.items() if not r[split]]
    return bullets([*lines, *_lacking(parts), *_remarks(parts)])


def summary(everything: Results) -> str:
    """The leaderboard, then what lies behind it."""
    blocks = ["# Results", leaderboard(everything).rstrip()]
    for split, title, results in _sections(everything):
        if parts := ranked(results, split):
            first = next(iter(parts.values()))
            blocks += [f"## {title} in detail", f"Data: {text(caption(first))}.", *paired(parts)]
            blocks += tables_for(first).details(parts)
    return document(*blocks)


def by_task(results: Results) -> dict[str, Results]:
    """Tasks have other labels, so they stand apart. So do leaky figures."""
    groups: dict[str, dict[str, Any]] = {}
    for name, one in results.items():
        groups.setdefault(one["task"] + ", leaky" * one["cv"].get("leaky", False), {})[name] = one
    return {title: groups[title] for title in sorted(groups)}


def _sections(results: Results) -> Iterator[tuple[str, str, Results]]:
    """Each split of each task, with its title."""
    groups = by_task(results)
    for group, (split, title) in product(groups, _SPLITS.items()):
        yield split, f"{title} of {group}" if len(groups) > 1 else title, groups[group]


def ranked(results: Results, split: str) -> Results:
    """The experiments that have this split, best cross-validated headline first."""

    def merit(name: str) -> float:
        return results[name]["cv"]["metrics"][TASKS[results[name]["task"]].headline] or 0

    order = sorted(results, key=merit, reverse=True)
    return {name: results[name][split] for name in order if results[name][split]}


def _remarks(parts: Results) -> list[str]:
    """A remark names its experiments unless it is true of all."""
    owners: dict[str, list[str]] = {}
    for name, part in parts.items():
        for remark in part.get("remarks", ()):
            owners.setdefault(remark, []).append(name)
    return [
        remark if len(names) == len(parts) else f"{', '.join(names)}: {remark}"
        for remark, names in owners.items()
    ]


def _lacking(parts: Results) -> list[str]:
    labels: dict[str, dict[str, None]] = {}
    for part in parts.values():
        for key, reason in part["notes"].items():
            labels.setdefault(reason, {})[LABELS.get(key, "Intervals")] = None
    return [f"{', '.join(names)}: n/a, since {reason}." for reason, names in labels.items()]


def paired(parts: Results) -> list[str]:
    (leader, best), *others = parts.items()
    if not others:
        return []
    rows = [
        [LABELS[key], *(figure(*difference(part, best, key), "+") for _, part in others)]
        for key in best["intervals"]
        if all(part["metrics"][key] is not None for _, part in others)
    ]
    how = "Each draw takes the same patients for both. An interval that holds 0 may be noise."
    return [f"### Difference from {text(leader)}", how, table(["", *dict(others)], rows)]
