"""Calibrate on half the people of a seizure-free corpus, and count false alarms on the others.

python benchmarks/tailoring/calibrate.py PROJECT

Run `parents.py` first. The detector never saw the corpus, nor the CHB-MIT patients whose seizures
are counted. The threshold is chosen by the function that `ictal calibrate` calls.
"""

import sys

import numpy as np
from parents import Bench

from ictal.report.markdown import table
from ictal.scoring.operating_point import Scored, seconds_needed
from ictal.scoring.reference import Reference

HALVES = 200
BUDGETS = (12, 24, 48, 96)
CORPUS = "guineabissau"


def part(scored, people):
    records = scored.reference.records
    kept = np.array([record.patient in people for record in records])
    rows = kept.repeat(np.diff(scored.reference.bounds))
    own = Reference([record for record in records if record.patient in people])
    return Scored(own, scored.scores[rows], scored.chain)


def rows_of(title, free, ictal):
    rng, people = np.random.default_rng(0), free.reference.patients
    orders = [rng.permutation(people).tolist() for _ in range(HALVES)]
    half = len(people) // 2
    halves = [(part(free, set(order[:half])), part(free, set(order[half:]))) for order in orders]
    own, seizures = free.at(free.threshold), ictal.at(ictal.threshold)
    total = seizures.hits + seizures.misses
    yield [title, "None", "", "", f"{own.false_alarms.per_day:.0f}", f"{seizures.hits} of {total}"]
    for budget in BUDGETS:
        chosen = [first.for_budget(budget) for first, _ in halves]
        pairs = zip(chosen, halves, strict=True)
        rates = np.array([rest.at(one.threshold).false_alarms.per_day for one, (_, rest) in pairs])
        hits = np.quantile([ictal.at(one.threshold).hits for one in chosen], [0.5, 0.05, 0.95])
        warned = np.mean([one.seizure_free_s < seconds_needed(budget) for one in chosen])
        yield [
            title,
            f"{budget}" + " (warns)" * bool(warned > 0.5),
            f"{np.mean(rates <= budget):.0%}",
            f"{np.mean(rates <= 2 * budget):.0%}",
            f"{rates.mean():.0f}",
            "{:.0f} ({:.0f} to {:.0f})".format(*hits),
        ]


def main(root):
    bench, rows = Bench(root), []
    at = next(at for at in range(len(bench.folds)) if bench.left_out(at)[1][0].corpus == CORPUS)
    ictal, free = bench.left_out(at)
    for title, kind in (("roaming", "fold"), ("band-power", "trees")):
        rows += rows_of(
            title, *(bench.scored(bench.of_fold(at, kind), own) for own in (free, ictal))
        )
    header = ["Within it", "Within twice it", "Mean rate", "Seizures found: median (5% to 95%)"]
    print(table(["Detector", "Budget a day", *header], rows))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
