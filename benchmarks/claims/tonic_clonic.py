"""Do the loss, augmentation and the model matter for finding tonic-clonic seizures?

python benchmarks/claims/tonic_clonic.py PROJECT

PROJECT is on the SeizeIT2 excerpt, with `split.targets: [tonic-clonic]`.
"""

import sys

from cells import BEHIND_THE_EAR, cell, cohort_of, cross_validate, mean_of, show

from ictal.scoring.reference import Reference

MODELS, LOSSES = ("dcrnn", "lstm", "cnn"), ("cross-entropy", "dice", "focal")
CHANGES = {
    "montage": BEHIND_THE_EAR,
    "window_s": 2,
    "stride_s": 2,
    "optimizer": {"epochs": 16},
    "sampler": {"windows": 1200},
}


def experiment(model, loss, epochs="natural", augmentation="plain"):
    levels = {"model": model, "loss": loss, "epochs": epochs, "augmentation": augmentation}
    fewest = {"sampler": {"min_windows": 1200}} if epochs == "balanced" else {}
    return cell("tonic-clonic", levels, CHANGES, fewest)


def main(root):
    cells = {(model, loss): experiment(model, loss) for model in MODELS for loss in LOSSES}
    for model in MODELS:
        cells[model, "augmented"] = experiment(model, LOSSES[0], augmentation="augmented")
        cells[model, "balanced"] = experiment(model, LOSSES[0], epochs="balanced")
    found = cross_validate(cohort_of(root, ("tonic-clonic",)), cells)
    pooled = {name: [one.pooled] for name, one in found.items()}
    rows = [
        [
            model,
            variant,
            *(
                mean_of(pooled[model, variant], metric, minus)
                for metric in ("auroc", "average_precision")
                for minus in ((), pooled[model, LOSSES[0]])
            ),
            mean_of(pooled[model, variant], "auroc", pooled[MODELS[0], variant]),
            found[model, variant].converged,
        ]
        for model, variant in sorted(found, key=lambda name: MODELS.index(name[0]))
    ]
    header = ["Model", "Variant", "AUROC", "Minus cross-entropy", "Average precision"]
    header += ["Minus cross-entropy", "AUROC minus the DCRNN's", "Converged"]
    labels = Reference(found[MODELS[0], LOSSES[0]].predictions.records).labels
    show(f"{(labels == 1).sum()} of {(labels >= 0).sum()} s are tonic-clonic", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
