"""A classifier's figures on one set of seizures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ictal.core.files import rounded
from ictal.dataset.classes import Seizure
from ictal.scoring import bootstrap
from ictal.scoring.metrics import divide
from ictal.scoring.tasks import CLASSIFYING


def _said(answers: np.ndarray) -> dict[str, np.ndarray]:
    """For each unit, how many of them in each seizure were given each class."""
    chosen = np.eye(answers.shape[-1], dtype=int)[answers[:, 0].argmax(axis=1)]
    return {"seizures": chosen, "windows": answers[:, 1].astype(int)}


def headline(seizures: Sequence[Seizure], answers: np.ndarray) -> dict[str, Any]:
    """Return pooled `metrics` with their baselines, and each patient's tallies."""
    truth = np.eye(answers.shape[-1], dtype=int)[[seizure.label for seizure in seizures]]
    names, owner = np.unique([seizure.record.patient for seizure in seizures], return_inverse=True)
    patients: dict[str, dict[str, np.ndarray]] = {name: {} for name in names.tolist()}
    baselines: dict[str, np.ndarray] = {}
    for unit, said in _said(answers).items():
        true = truth * said.sum(axis=1, keepdims=True)
        sums = np.zeros((len(names), 3, truth.shape[1]), int)
        np.add.at(sums, owner, np.stack([truth * said, true, said], axis=1))
        for row, counts in zip(patients.values(), sums, strict=True):
            row[unit] = counts
        shares = true.sum(axis=0) / true.sum()
        guesses = {"majority": np.eye(len(shares))[shares.argmax()], "chance": shares}
        for name, guess in guesses.items():
            found = bootstrap.f1_scores(np.stack([shares * guess, shares, guess]), unit)
            baselines |= {f"{metric}_{name}": value for metric, value in found.items()}
    metrics = bootstrap.pooled_classes(patients, np.ones(len(patients)))
    return rounded({"metrics": metrics | baselines, "patients": patients})


def evaluate(
    seizures: Sequence[Seizure], answers: np.ndarray, names: Sequence[str]
) -> dict[str, Any]:
    """Return every figure. A confusion matrix has a row for each true class."""
    part, labels = headline(seizures, answers), np.array([seizure.label for seizure in seizures])
    patients = len(part["patients"])
    carriers = np.count_nonzero([row["seizures"][1] for row in part["patients"].values()], axis=0)
    units = {}
    for unit, said in _said(answers).items():
        confusion = np.eye(len(names), dtype=int)[labels].T @ said
        hits, true, given = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
        units[unit] = {
            "confusion": confusion,
            "precision": divide(hits, given),
            "recall": divide(hits, true),
            "f1": divide(2 * hits, true + given),
        }
    lacking = bootstrap.why_not_intervals(patients)
    return rounded(
        {
            "metrics": part["metrics"],
            "intervals": {
                metric: bootstrap.interval(bootstrap.resampled(part, metric), patients)
                for metric in CLASSIFYING.metrics
            },
            "notes": {"intervals": lacking} if lacking else {},
            "classes": {"names": names, "patients": carriers, **units},
            "patients": part["patients"],
        }
    )
