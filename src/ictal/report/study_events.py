"""A study's table of one scorer's counts, with a line for each cell."""

import math
from collections.abc import Iterator

from ictal.report.markdown import figure, table, text
from ictal.report.study_layout import Grid, Scored
from ictal.scoring.event_figures import paired_events

_COLUMNS = {
    "precision": "Precision",
    "sensitivity": "Recall",
    "f1": "F1",
    "misses": "FN",
    "false_alarms": "FP",
    "hits": "TP",
    "fp_per_day": "FP a day",
}
_ONSETS = ("focal", "generalised")
_CHANGES = ("false_alarms", "fp_per_day", "sensitivity")
_WITH_INTERVAL = ("sensitivity", "fp_per_day")


def counts(grid: Grid, mark: str) -> list[str]:
    """`mark` is for a cell that had not converged."""
    found = [entry.scored for entry in grid.entries if entry.scored]
    onsets = [kind for kind in _ONSETS if found and kind in found[0].by_onset]
    rows = []
    for name, entry in grid.lines.items():
        cells = ["n/a"] * (len(_COLUMNS) + len(onsets))
        if own := entry.scored:
            intervals = {key: own.figures["intervals"][key] for key in _WITH_INTERVAL}
            cells = [figure(own.figures[key], intervals.get(key)) for key in _COLUMNS]
            cells += ["{hits} of {seizures}".format(**own.by_onset[kind]) for kind in onsets]
        rows.append([name + f" {mark}" * entry.unconverged, *cells])
    lead = (
        f"Counted by the scorer {grid.scorer} and pooled over the folds, with 95% intervals over "
        "patients. No threshold is chosen on the patients that it is scored on."
    )
    header = ["", *_COLUMNS.values(), *(f"Found, {kind}" for kind in onsets)]
    return [text(lead), table(header, rows)]


def count_notes(grid: Grid) -> Iterator[str]:
    for name, entry in grid.lines.items():
        if not (entry.results and (own := entry.scored)):
            continue
        notes = entry.results["cv"]["notes"]
        if own.figures["f1"] is None and "event_f1" in notes:
            yield f"Precision and F1 are n/a, since {notes['event_f1']}."
        if "fp_per_day" in notes:
            yield f"FP a day is n/a, since {notes['fp_per_day']}."
        if unmet := [one["reason"] for one in own.thresholds if "no threshold" in one["reason"]]:
            folds = f"{len(unmet)} of {len(own.thresholds)} folds"
            yield f"{name}: in {folds} the threshold is {unmet[0]}."


def count_changes(grid: Grid) -> list[list[str]]:
    """A header, and then each later column less the first."""

    def changes(new: Scored, old: Scored) -> Iterator[str]:
        found = paired_events(new.counts, old.counts, with_counts=True)
        for key in _CHANGES:
            shown = new.figures[key] is not None and math.isfinite(found[key]["value"])
            value, interval = found[key]["value"], found[key]["interval"]
            if key == "false_alarms" and value % 1 == 0:
                yield f"{value:+.0f}" + (
                    " ({:+.0f} to {:+.0f})".format(*interval) if interval else ""
                )
            else:
                yield figure(value, interval, "+") if shown else "n/a"

    first, *later = grid.columns
    rows = [
        [*levels, f"{column} less {first}", *changes(new, old)]
        for levels, row in grid.rows.items()
        for column in later
        if (new := row[column].scored) and (old := row[first].scored)
    ]
    return [[*grid.row_axes, "", *(_COLUMNS[key] for key in _CHANGES)], *rows]
