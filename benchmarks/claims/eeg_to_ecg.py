"""Does an EEG teacher help a ResNet on the ECG, and which loss is best?

python benchmarks/claims/eeg_to_ecg.py PROJECT

PROJECT is on the SeizeIT2 excerpt.
"""

import sys

from cells import BEHIND_THE_EAR, cell, cohort_of, cross_validate, mean_of, show

EPOCHS, SEEDS = 10, (0, 1, 2)
TEACHING = ("ecg-alone", "inter", "triplet", "squared")


def experiment(teaching, seed):
    taught = {"training": {"montage": BEHIND_THE_EAR, "epochs": EPOCHS}}
    return cell(
        "eeg-to-ecg",
        {"backbone": "resnet", "teaching": teaching},
        {"window_s": 2, "stride_s": 2, "seed": seed, "optimizer": {"epochs": EPOCHS}},
        {"optimizer": {"epochs": 2 * EPOCHS}} if teaching == "ecg-alone" else taught,
    )


def main(root):
    cells = {(name, seed): experiment(name, seed) for seed in SEEDS for name in TEACHING}
    found = cross_validate(cohort_of(root), cells)
    pooled = {name: [found[name, seed].pooled for seed in SEEDS] for name in TEACHING}
    rows = [
        [
            name,
            mean_of(own, "auroc"),
            ", ".join(f"{one.metrics['auroc']:.3f}" for one in own),
            *(mean_of(own, "auroc", pooled[other]) * (name != other) for other in TEACHING[:2]),
            mean_of(own, "second_accuracy"),
            "; ".join(found[name, seed].converged for seed in SEEDS),
        ]
        for name, own in pooled.items()
    ]
    header = ["", "AUROC", "By seed", "Minus ecg-alone", "Minus inter", "Accuracy", "Converged"]
    show("Means over the seeds", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
