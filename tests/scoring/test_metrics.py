import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn import metrics as sklearn

from ictal.scoring.metrics import Ranking, calibration


@given(st.lists(st.tuples(st.integers(-1, 1), st.integers(0, 9)), min_size=2, max_size=60))
def test_ranking_agrees_with_scikit_learn(rows):
    labels, scores = np.array(rows).T
    assume({0, 1} <= set(labels))
    ranking, kept = Ranking(labels, scores), labels >= 0
    assert ranking.auroc == pytest.approx(sklearn.roc_auc_score(labels[kept], scores[kept]))
    assert ranking.average_precision == pytest.approx(
        sklearn.average_precision_score(labels[kept], scores[kept])
    )


def test_calibration_gives_the_brier_score_and_the_expected_error():
    truth, scores = np.array([0, 0, 0, 1, 1, 1]), np.array([0.25] * 4 + [0.65] * 2)
    found = calibration(truth, scores)
    assert found.brier == pytest.approx(sklearn.brier_score_loss(truth, scores))
    assert found.error == pytest.approx(0.35 * 2 / 6)
