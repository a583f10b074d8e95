"""Adapt on each patient's first seizure, and score the later recordings.

python benchmarks/tailoring/adapt.py PROJECT [ROW...]

Run `parents.py` first. Each patient's bundle is made by `ictal.adapt`, from the first seizure and
its clip of background. It is kept in PROJECT/adapted, so delete that to start again.
"""

import sys

import numpy as np
from parents import Bench

import ictal
from ictal.detector.bundle import PRETRAINED_BUNDLE
from ictal.report.markdown import table
from ictal.scoring import bootstrap
from ictal.scoring.results import format_metric

CHOSEN_ON = (0, 2)
"""The folds on whose patients the settings of `adapt` were chosen."""


def of_patient(bench, row, parent, records, free):
    """Return AUROC, hits, misses and false alarms there and in `free`: (parent and adapted, 5)."""
    first, second, *_ = [at for at, record in enumerate(records) if record.seizures]
    # A clip of background belongs to a seizure: in CHB-MIT it follows that, and in Siena precedes.
    second = first + 1 if first else second
    out = bench.project.root / "adapted" / row / records[0].patient
    given = [one for one in records[:second] if one.seizures or row != "ictal"]
    if not out.is_dir():
        ictal.adapt([bench.trainer.data / one.id for one in given], out, model=parent)
    found = []
    for folder in (parent, out):
        later, others = (bench.scored(folder, own) for own in (records[second:], free))
        here, there = (one.at(one.threshold) for one in (later, others))
        alarms = here.false_alarms.count, there.false_alarms.count
        found.append([later.auroc, here.hits, here.misses, *alarms, there.seizure_free_s / 3600])
    print(row, records[0].patient, np.round(found, 3).tolist(), file=sys.stderr)
    return found


def of_patients(bench, row, parent, records, free):
    patients = sorted({record.patient for record in records})
    own = ([record for record in records if record.patient == name] for name in patients)
    return [of_patient(bench, row, parent, one, free) for one in own]


def summed(title, found):
    found = np.array(found)
    aurocs, (_, hits, misses, own, free, hours) = found[..., 0].T, found.sum(axis=0).T
    gains = bootstrap.whole_and_draws(len(found)) @ np.diff(aurocs, axis=0)[0] / len(found)
    return [
        f"{title}, {len(found)} patients",
        "{:.3f} → {:.3f}".format(*aurocs.mean(axis=1)),
        format_metric(gains[0], bootstrap.interval(gains[1:], len(found)), "+"),
        f"{hits[0]:.0f} → {hits[1]:.0f} of {hits[0] + misses[0]:.0f}",
        "{:.0f} → {:.0f}".format(*own),
        f"{free[0]:.0f} → {free[1]:.0f} in {hours[0]:.0f} h",
    ]


def main(root, *wanted):
    bench, rows = Bench(root), []

    def by_fold(row, kind):
        folds = range(len(bench.folds))
        return [of_patients(bench, row, bench.of_fold(i, kind), *bench.left_out(i)) for i in folds]

    def joined(folds):
        return [patient for fold in folds for patient in fold]

    if not wanted or "chbmit" in wanted:
        folds = by_fold("chbmit", "fold")
        rows.append(summed("CHB-MIT", joined(folds)))
        others = [fold for at, fold in enumerate(folds) if at not in CHOSEN_ON]
        rows.append(summed("Of those, not used to choose settings", joined(others)))
    if not wanted or "siena" in wanted:
        free = [record for record in bench.trainer.records if record.background]
        found = of_patients(bench, "siena", PRETRAINED_BUNDLE, bench.test, free)
        rows.append(summed("Siena, from pretrained", found))
    if not wanted or "ictal" in wanted:
        rows.append(summed("CHB-MIT, with no background", joined(by_fold("ictal", "fold"))))
    if not wanted or "trees" in wanted:
        rows.append(summed("CHB-MIT, from band-power", joined(by_fold("trees", "trees"))))
    header = ["Mean AUROC", "Gain", "Found", "False alarms, own", "False alarms, seizure-free"]
    print(table(["Parent → adapted", *header], rows))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
