"""Do 4 or 9 channels do as well as all, and does the threshold keep its rate of false alarms?

python benchmarks/claims/tdnn_lstm.py CHBMIT WITH_BACKGROUND SIMULATED

CHBMIT is a project on that excerpt, and WITH_BACKGROUND is the one for cascade.py. SIMULATED is
the project that `ictal init --study tdnn-lstm` makes with no data.
"""

import sys

from cells import cell, cohort_of, cross_validate, has_no_short_seizure, mean_of, scored_on, show

from ictal.dataset.records import Patients
from ictal.dataset.splits import Fold
from ictal.scoring.events import CountsByThreshold, event_metrics, patient_counts, seizure_metrics
from ictal.scoring.results import format_metric

BIPOLAR = {"montage": {"bipolar": True}}
SHORTER = {"optimizer": {"epochs": 18}}


def tdnn(channels, *changes):
    return cell("tdnn-lstm", {"channels": channels}, SHORTER, *changes)


def with_more_validation(cohort):
    """Move two thirds of the seizure-free people who would be trained on to the threshold."""
    free, folds = {r.patient for r in cohort.trainer.records if r.background}, []
    for fold in cohort.split.folds:
        people = sorted(fold.train.ids & free)
        moved = Patients(set(people) - set(people[::3]))
        folds.append(
            Fold(Patients(fold.train.ids - moved.ids), fold.validation | moved, fold.held_out)
        )
    return folds


def events(outcome, kept):
    """Count the events in some recordings by any overlap, at the folds' own thresholds."""
    reference, _, flags = scored_on(outcome, kept)
    alarms = reference.events(flags)
    found = event_metrics(patient_counts(reference, alarms, "ovlp"))
    onsets = seizure_metrics(reference, alarms, "ovlp").by_onset
    return [
        f"{reference.durations_s.sum() / 3600:.1f}",
        f"{found.hits} of {found.hits + found.misses}",
        format_metric(found.sensitivity, found.intervals["sensitivity"]),
        found.false_alarms,
        format_metric(found.fp_per_day, found.intervals["fp_per_day"]),
        ", ".join(f"{kind} {one.hits} of {one.seizures}" for kind, one in onsets.items()),
        outcome.converged,
    ]


def main(chbmit, with_background, simulated):
    found = cross_validate(cohort_of(chbmit), {n: tdnn(n, BIPOLAR) for n in ("ch19", "ch9", "ch4")})
    every = [found["ch19"].pooled]
    rows = [
        [name, *(mean_of([one.pooled], "auroc", minus) for minus in ((), every)), one.converged]
        for name, one in found.items()
    ]
    show("CHB-MIT by second", ["Channels", "AUROC", "Minus all channels", "Converged"], rows)

    cohort = cohort_of(with_background)
    real = cross_validate(cohort, {"": tdnn("ch4", BIPOLAR)}, with_more_validation(cohort))[""]
    made_up = cross_validate(cohort_of(simulated), {"": tdnn("ch4")})[""]
    rows = [
        [
            "CHB-MIT, long",
            *events(real, lambda one: bool(one.seizures) and has_no_short_seizure(one)),
        ],
        ["CHB-MIT, the rest", *events(real, lambda one: not has_no_short_seizure(one))],
        ["Seizure-free corpora", *events(real, lambda one: one.background)],
        ["Simulated", *events(made_up, lambda _: True)],
    ]
    header = ["Data", "Hours", "Found", "Recall", "False alarms", "A day", "By onset", "Converged"]
    show("4 channels, by any overlap, at the folds' own thresholds", header, rows)
    rows = []
    for name, one in (("Real, long seizures", real), ("Simulated", made_up)):
        reference, scores, _ = scored_on(one, has_no_short_seizure)
        counts = CountsByThreshold.of(reference, scores, one.experiment.chain, "ovlp")
        rows.append(
            [name, counts.recall_at(one.experiment.chain.threshold.max_fp_per_day).written(3)]
        )
    show("With the threshold set on those who are scored, as in the paper", ["", "Recall"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
