import numpy as np
import pytest
from helpers import record
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics

from ictal.dataset.classes import Seizure
from ictal.models.runtime import mean_and_votes
from ictal.report.markdown import why_not_above_baselines
from ictal.scoring import bootstrap
from ictal.scoring.classification import evaluate

NAMES = "abcde"


def scored(seed, count):
    rng = np.random.default_rng(seed)
    labels, owners = rng.integers(0, 4, count), rng.integers(0, 8, count)
    windows = [rng.dirichlet(1 + 2 * np.eye(5)[label], rng.integers(1, 9)) for label in labels]
    seizures = [Seizure(record(f"p{p}"), None, y, "") for p, y in zip(owners, labels, strict=True)]
    part = evaluate(seizures, np.array([mean_and_votes(own) for own in windows]), NAMES)
    return part, labels, owners, windows


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 40))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_figure_agrees_with_scikit_learn(seed, count):
    part, labels, _, windows = scored(seed, count)
    units = {
        ("", "seizures"): (labels, [own.mean(axis=0).argmax() for own in windows]),
        ("window_", "windows"): (
            labels.repeat(list(map(len, windows))),
            np.concatenate(windows).argmax(axis=1),
        ),
    }
    for (prefix, unit), (true, said) in units.items():
        commonest = np.full_like(true, np.bincount(true).argmax())
        every_pair = true.repeat(len(true)), np.tile(true, len(true))
        pairs = {"": (true, said), "_majority": (true, commonest), "_chance": every_pair}
        for average in ("weighted", "macro"):
            for suffix, pair in pairs.items():
                expected = metrics.f1_score(*pair, average=average)
                assert part["metrics"][f"{prefix}{average}_f1{suffix}"] == pytest.approx(expected)
        own, each = part["classes"][unit], {"labels": range(5)}
        assert own["confusion"] == metrics.confusion_matrix(true, said, **each).tolist()
        expected = metrics.precision_recall_fscore_support(true, said, zero_division=np.nan, **each)
        found = np.array([own[key] for key in ("precision", "recall", "f1")], float)
        np.testing.assert_allclose(found, expected[:3], atol=1e-6)


def test_an_interval_resamples_whole_patients():
    part, labels, owners, windows = scored(0, 60)
    said = [own.mean(axis=0).argmax() for own in windows]
    expected = [
        metrics.f1_score(labels, said, average="weighted", sample_weight=weights[owners])
        for weights in bootstrap.draws(8)[:20]
    ]
    np.testing.assert_allclose(bootstrap.resampled(part, "weighted_f1")[:20], expected, atol=1e-6)
    low, high = part["intervals"]["weighted_f1"]
    assert low < part["metrics"]["weighted_f1"] < high


def test_a_figure_that_does_not_beat_both_baselines_is_called_so():
    def said(value):
        figures = {"macro_f1": value, "macro_f1_majority": 0.2, "macro_f1_chance": 0.5}
        return why_not_above_baselines({"metrics": figures}, "macro_f1")

    assert said(0.3) == said(0.5) == "no better than the chance baseline's 0.500"
    assert said(0.51) is None
    assert why_not_above_baselines({"metrics": {"auroc": 0.1}}, "auroc") is None
