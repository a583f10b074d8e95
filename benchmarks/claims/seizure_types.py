"""Can a new patient's seizures be typed, how much do leaky folds add, and which settings matter?

python benchmarks/claims/seizure_types.py PROJECT

PROJECT is on the SeizeIT2 excerpt. Nothing is tuned.
"""

import sys

import numpy as np
from cells import BEHIND_THE_EAR, cell, cohort_of, cross_validate, mean_of, show
from sklearn.metrics import roc_auc_score

from ictal.dataset.classes import classed
from ictal.features.store import SeizureStore
from ictal.scoring import bootstrap
from ictal.scoring.results import format_metric

PERMUTATIONS = 499
USUAL = {"method": "spectra", "f_max": "f24", "window": "w1", "overlap": "o75", "split": "patient"}
MODELS = ("knn", "sgd", "xgboost")
VARIANTS = {"split": ("leaky", "shuffled"), "f_max": ("f12", "f48", "f96")}
VARIANTS |= {"window": ("w2",), "overlap": ("o50",)}
TWO_CLASSES = {"classes": {"other": ["sz_foc_a", "sz_foc_ia"], "tonic-clonic": ["tonic-clonic"]}}


def experiment(model, levels=None, *changes):
    levels = USUAL | (levels or {}) | {"model": model, "tuning": "untuned"}
    return cell("seizure-types", levels, {"montage": BEHIND_THE_EAR}, *changes)


def three_classes(cohort):
    changed = {level: {axis: level} for axis, own in VARIANTS.items() for level in own}
    variants = {"usual": {}} | changed
    cells = {(m, name): experiment(m, own) for m in MODELS for name, own in variants.items()}
    found = {name: [one.pooled] for name, one in cross_validate(cohort, cells).items()}
    majority = found[MODELS[0], "usual"][0].metrics["weighted_f1_majority"]
    rows = [
        ["majority class", *[format_metric(majority)] * len(MODELS)],
        ["usual", *(mean_of(found[model, "usual"], "weighted_f1") for model in MODELS)],
    ]
    rows += [
        [name, *(mean_of(found[m, name], "weighted_f1", found[m, "usual"]) for m in MODELS)]
        for name in changed
    ]
    show("Weighted F1 by seizure, and what each change adds to it", ["", *MODELS], rows)


def two_classes(cohort):
    """Test the paper's best features by patient, with the model that is quickest to fit again.

    A permutation shuffles the order of the patients, and lays the labels over their seizures in the
    old order. So labels still come in runs, as one patient's do, and every fold is fitted again.
    """
    settings, trainer = experiment("sgd", {"f_max": "f96"}, TWO_CLASSES), cohort.trainer
    seizures = sorted(classed(trainer.records, settings.classes), key=lambda s: s.record.patient)
    store = SeizureStore(settings, trainer.data, trainer.cache)
    windows = [store.windows(one, np.concatenate(store.excerpt(one).batches)) for one in seizures]
    owner = np.arange(len(seizures)).repeat([len(own) for own in windows])
    windows, labels = np.concatenate(windows), np.array([one.label for one in seizures])
    names, patient = np.unique([one.record.patient for one in seizures], return_inverse=True)
    folds = [
        np.isin(names, f.held_out.names)[patient] for f in trainer.folds(settings, cohort.split)
    ]

    def out_of_fold(truth):
        scores = np.zeros(len(owner))
        for held in (fold[owner] for fold in folds):
            train = windows[~held], truth[owner][~held]
            if train[1].any():
                options = {"seed": 0, "patience": None, "rounds": None}
                fitted = settings.model.fit(train, None, settings.spec, **options)
                scores[held] = fitted.predictor.predict_proba(windows[held])[:, 1]
        return np.bincount(owner, scores) / np.bincount(owner)

    scores, rng, by_chance = out_of_fold(labels), np.random.default_rng(0), []
    for _ in range(PERMUTATIONS):
        shuffled = np.empty_like(labels)
        shuffled[np.argsort(rng.permutation(len(names))[patient], kind="stable")] = labels
        by_chance.append(roc_auc_score(shuffled, out_of_fold(shuffled)))
    auroc = roc_auc_score(labels, scores)
    drawn = [
        roc_auc_score(labels, scores, sample_weight=weights[patient])
        for weights in bootstrap.draws(len(names))
        if weights[patient] @ labels
    ]
    row = [
        f"{labels.sum()} of {len(labels)}, in {len(set(patient[labels == 1]))} of {len(names)}",
        format_metric(auroc, bootstrap.interval(np.array(drawn), len(names))),
        format_metric(np.median(by_chance), np.quantile(by_chance, [0.025, 0.975]).tolist()),
        f"{(1 + np.sum(np.array(by_chance) >= auroc)) / (1 + PERMUTATIONS):.3f}",
    ]
    show("Tonic-clonic against the rest", ["Seizures, patients", "AUROC", "Permuted", "p"], [row])


def main(root):
    three_classes(cohort := cohort_of(root))
    two_classes(cohort)


if __name__ == "__main__":
    main(*sys.argv[1:])
