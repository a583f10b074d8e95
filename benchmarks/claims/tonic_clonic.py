"""Do the loss, augmentation and the model matter, and why does the CNN trail the other models?

python benchmarks/claims/tonic_clonic.py SEIZEIT2 CHBMIT

Each is a project on that excerpt. The first has `split.targets: [tonic-clonic]`.
"""

import sys

import numpy as np
from cells import BEHIND_THE_EAR, cell, cohort_of, cross_validate, mean_of, show

from ictal.scoring import bootstrap
from ictal.scoring.bootstrap import Drawn
from ictal.scoring.reference import Reference

MODELS, LOSSES = ("dcrnn", "lstm", "cnn"), ("cross-entropy", "dice", "focal")
WEARABLE = {"montage": BEHIND_THE_EAR, "window_s": 2, "stride_s": 2, "optimizer": {"epochs": 16}}
WEARABLE["sampler"] = {"windows": 1200}
ANY_SEIZURE = {"targets": [], "montage": "double-banana", "window_s": 4, "stride_s": 4}
ANY_SEIZURE["optimizer"] = {"epochs": 16}


def experiment(model, *changes, loss=LOSSES[0], epochs="natural", augmentation="plain"):
    levels = {"model": model, "loss": loss, "epochs": epochs, "augmentation": augmentation}
    return cell("tonic-clonic", levels, *changes)


def losses(root):
    cells = {}
    for model in MODELS:
        cells |= {(model, loss): experiment(model, WEARABLE, loss=loss) for loss in LOSSES}
        cells[model, "augmented"] = experiment(model, WEARABLE, augmentation="augmented")
        fewest = {"sampler": {"min_windows": 1200}}
        cells[model, "balanced"] = experiment(model, WEARABLE, fewest, epochs="balanced")
    for loss in LOSSES:
        longer = {"optimizer": {"epochs": 64}}
        cells["dcrnn, 64 epochs", loss] = experiment("dcrnn", WEARABLE, longer, loss=loss)
    found = cross_validate(cohort_of(root, ("tonic-clonic",)), cells)
    pooled = {name: [one.pooled] for name, one in found.items()}
    rows = [
        [
            model,
            variant,
            mean_of(pooled[model, variant], "auroc"),
            mean_of(pooled[model, variant], "auroc", pooled[model, LOSSES[0]]),
            one.converged,
        ]
        for (model, variant), one in found.items()
    ]
    labels = Reference(found[MODELS[0], LOSSES[0]].predictions.records).labels
    title = f"{(labels == 1).sum()} of {(labels >= 0).sum()} s are tonic-clonic"
    show(title, ["Model", "Variant", "AUROC", "Minus cross-entropy", "Converged"], rows)


def within_patients(pooled):
    """Return the mean of each patient's own AUROC, which a shift of their scores cannot change."""
    own = np.array([counts.auroc for _, counts in sorted(pooled.patients.items())], float)
    own = own[~np.isnan(own)]
    return Drawn(bootstrap.whole_and_draws(len(own)) @ own / len(own), len(own))


def models(root):
    cells = {
        (model, level): experiment(model, ANY_SEIZURE, epochs="balanced", augmentation=level)
        for model in MODELS
        for level in ("plain", "augmented")
    }
    found = cross_validate(cohort_of(root), cells)
    pooled, rows = {name: one.pooled for name, one in found.items()}, []
    for (model, level), own in pooled.items():
        others = [pooled[model, "plain"]], [dcrnn := pooled["dcrnn", level]]
        within = within_patients(own)
        rows.append(
            [
                model,
                level,
                *(mean_of([own], "auroc", minus) for minus in ((), *others)),
                within.written(3),
                within.minus(within_patients(dcrnn)).written(3, "+"),
                found[model, level].converged,
            ]
        )
    header = ["Model", "", "Pooled AUROC", "Minus plain", "Minus dcrnn", "Within patients"]
    show("Any seizure, on CHB-MIT", [*header, "Minus dcrnn", "Converged"], rows)


if __name__ == "__main__":
    losses(sys.argv[1])
    models(sys.argv[2])
