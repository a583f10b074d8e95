"""Fine-tuning against training from nothing, on 2, 4 and 8 CHB-MIT patients.

python benchmarks/tailoring/curve.py PROJECT [PICTURE.png]

Run `parents.py` first. The patients form thirds. Each third is scored in turn, and the others are
shared between the parent and the fine-tuning. The settings are those of a new project.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from parents import Bench

from ictal.api import template
from ictal.dataset.records import Patients
from ictal.dataset.splits import Fold
from ictal.experiments.parents import baselines_of, starting_from
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.report.base import COLOURS
from ictal.report.markdown import table
from ictal.scoring import bootstrap
from ictal.scoring.results import format_metric

SIZES = (2, 4, 8)
LABELS = {"tuned": "Fine-tuned", "scratch": "From nothing", "parent": "The parent as it is"}


def jobs_of(bench):
    blocks = template.default_params()["experiments"]
    template.add_fine_tuning(blocks, "roaming")
    default = Experiment.parse(dict(blocks["fine-tuned"]), "fine-tuned")
    for at, (scored, tuned_on, _) in enumerate(bench.thirds()):
        parent = SavedBundle.at(bench.of_third(at), None)
        tuned = default.with_values({"training.refit": False})
        tuned = starting_from(tuned, parent, bench.trainer.cache, "fine-tuned")
        models = baselines_of(tuned, parent) | {"tuned": tuned}
        for size in SIZES:
            own = Patients(tuned_on[:size])  # With no threshold to choose, none is held back.
            for key in LABELS:
                yield (key, size), models[key], Fold(own, own, Patients(scored))


def aurocs_of(bench):
    """Return each patient's AUROC, in one order, for each kind of model and each size."""
    trainer, jobs, found = bench.trainer, list(jobs_of(bench)), {}
    scored = trainer.cross_validate([(experiment, fold) for _, experiment, fold in jobs])
    for (key, experiment, _), fold in zip(jobs, scored, strict=True):
        patients = task_of(experiment).pool(fold.predictions).patients
        found.setdefault(key, []).extend(patients[name].auroc for name in sorted(patients))
    return {key: np.array(own) for key, own in found.items()}


def mean(values):
    drawn = bootstrap.whole_and_draws(len(values)) @ values / len(values)
    return drawn[0], bootstrap.interval(drawn[1:], len(values))


def draw(found, file):
    axes = (figure := Figure((6, 3.6), layout="constrained")).subplots()
    for shift, colour, (key, label) in zip((0.97, 1.03, 1), COLOURS, LABELS.items(), strict=False):
        values, spans = map(np.array, zip(*(mean(found[key, n]) for n in SIZES), strict=True))
        bars, places = np.abs(spans.T - values), np.multiply(SIZES, shift)
        axes.errorbar(places, values, bars, marker="o", capsize=3, color=colour, label=label)
    axes.set_xscale("log", base=2)
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set(xlabel="Patients to train on", ylabel="Mean AUROC of other patients")
    axes.set_title("CHB-MIT excerpt, 22 patients scored, with 95% intervals", fontsize=10)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(file, dpi=110)


def main(root, picture=None):
    found = aurocs_of(Bench(root))
    rows = [
        [size, *(f"{found[key, size].mean():.3f}" for key in LABELS)]
        + [format_metric(*mean(found["tuned", size] - found[k, size]), "+") for k in [*LABELS][1:]]
        for size in SIZES
    ]
    gains = ["Gain over training from nothing", "Gain over the parent"]
    print(table(["Patients", *LABELS.values(), *gains], rows))
    if picture:
        draw(found, picture)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
