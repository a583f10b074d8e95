"""Scoring a cell's out-of-fold events for a table that names a scorer."""

from collections.abc import Sequence

import pandas as pd

from ictal.dataset.record import Record
from ictal.experiments.runs import Run
from ictal.report.study_layout import Scored
from ictal.scoring.event_curves import event_curves
from ictal.scoring.event_figures import patient_counts, seizure_figures
from ictal.scoring.ranking import ranked
from ictal.scoring.reference import Reference

_BY_ANY_ALARM = ("szcore", "ovlp", "tolerance")


def scored_by(method: str, run: Run, records: Sequence[Record]) -> Scored:
    seconds = pd.read_parquet(run.out_of_fold, columns=["recording", "score", "event"])
    by_id = {record.id: record for record in records}
    reference = Reference([by_id[name] for name in seconds["recording"].unique()])
    alarms = reference.events(seconds["event"].to_numpy())
    chain = run.experiment.chain
    # A seizure of one onset is found by any alarm near it, which is not how every scorer counts.
    onsets = (
        seizure_figures(reference, alarms, method)["by_onset"] if method in _BY_ANY_ALARM else {}
    )
    return Scored(
        figures=run.results["cv"]["scorers"][method],
        counts=patient_counts(reference, alarms, method),
        by_onset=onsets,
        curves=event_curves(reference, ranked(seconds["score"].to_numpy()), chain, method),
        thresholds=[fold["threshold"] for fold in run.training["folds"]],
    )
