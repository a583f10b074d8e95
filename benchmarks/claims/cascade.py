"""Do the error-aware model and the median filter cut false alarms?

python benchmarks/claims/cascade.py PROJECT

PROJECT is on the CHB-MIT excerpt, with eegmat, eegmat2, guineabissau and assorted as `background`.
"""

import sys

import numpy as np
from cells import (
    LONG_S,
    cell,
    cohort_of,
    cross_validate,
    has_no_short_seizure,
    mean_of,
    scored_on,
    show,
)

from ictal.scoring.events import CountsByThreshold

RECALL = 0.8
TEMPORAL = ["F7-T7", "T7-P7", "P7-O1", "F8-T8", "T8-P8", "P8-O2"]
"""The pairs that all of these corpora have. A masked channel would give the corpus away."""
CHANGES = {
    "montage": {"name": "custom", "channels": TEMPORAL},
    "sampler": {"name": "per-corpus", "windows": 1600},
}
STAGES = {
    "baseline": ("baseline", {}),
    "error-aware": ("error-aware", {}),
    "baseline, as many steps": ("baseline", {"optimizer": {"epochs": 20}}),
}
"""The second model's epochs are twice as long, so a baseline is also trained twice as long."""
STEPS = ("raw", "filtered", "merged")


def main(root):
    cells = {
        (stage, step): cell("cascade", {"stage": level, "step": step}, CHANGES, own)
        for step in STEPS
        for stage, (level, own) in STAGES.items()
    }
    found = cross_validate(cohort_of(root), cells)
    rows = [
        [
            *name,
            mean_of([one.pooled], "auroc"),
            one.converged,
            mean_of([one.pooled], "auroc", [found["baseline", name[1]].pooled]),
        ]
        for name, one in found.items()
    ]
    show("CHB-MIT by second", ["Model", "Step", "AUROC", "Converged", "Minus the baseline"], rows)
    for title, kept in (
        (f"Seizures of {LONG_S} s or more", has_no_short_seizure),
        ("All seizures", lambda _: True),
    ):
        compare(title, {name: scored_on(one, kept) for name, one in found.items()}, cells)


def compare(title, scored, cells):
    equal, rows = {}, []
    for name, (reference, scores, _) in scored.items():
        counts = CountsByThreshold.of(reference, scores, cells[name].chain, "tolerance")
        equal[name] = counts.false_alarms_at(RECALL)
    for (stage, step), (reference, scores, flags) in scored.items():
        chain = cells[stage, step].chain
        own = equal[stage, step]
        hits, misses, false = reference.count_events(reference.events(flags), "tolerance").sum(0)
        level = np.quantile(scored[stage, "raw"].scores[reference.labels == 0], 0.95)
        fixed = reference.events(chain.at(level).flags(scores, reference.timeline))
        changes = (own.minus(equal[other]) for other in (("error-aware", step), (stage, "raw")))
        rows.append(
            [
                *(stage, step, own.written(0), *(one.written(0, "+") for one in changes)),
                f"{hits} of {hits + misses}, {false}",
                "{0}, {2}".format(*reference.count_events(fixed, "tolerance").sum(0)),
            ]
        )
    header = [
        "Model",
        "Step",
        f"False alarms at recall {RECALL}",
        "Minus error-aware",
        "Minus raw",
    ]
    header += ["Hits and false alarms at the folds' thresholds", "At one threshold for all steps"]
    hours = reference.durations_s.sum() / 3600
    show(f"{title}: {len(reference.patients)} people, {hours:.1f} h", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
