import math

import pytest
import torch

from ictal.api.checks.losses import CHECKS
from ictal.training.losses import LOSSES

# A seizure that is given 0.8, and background that is given 0.6.
LOG_PROBA, CLASSES = torch.tensor([[0.2, 0.8], [0.4, 0.6]]).log(), torch.tensor([1, 0])


@pytest.mark.parametrize(
    ("loss", "each"),
    [
        ("cross-entropy", (0.223144, 0.916291)),
        ("dice", (1 - 2.6 / 2.64, 1 - 1 / 1.36)),
        ({"name": "dice", "smoothing": 0.1}, (1 - 1.7 / 1.74, 1 - 0.1 / 0.46)),
        ("focal", (0.25 * 0.04 * 0.223144, 0.75 * 0.36 * 0.916291)),
        ({"name": "focal", "gamma": 0, "alpha": 0.5}, (0.223144 / 2, 0.916291 / 2)),
    ],
)
def test_a_loss_is_what_the_formula_gives(loss, each):
    found = LOSSES.create(loss)(LOG_PROBA, CLASSES)
    assert float(found) == pytest.approx(sum(each) / 2, abs=1e-6)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("loss", [*LOSSES.builtin, {"name": "focal", "gamma": 0.3}])
def test_each_loss_conforms(loss, check):
    check(LOSSES.create(loss))


@pytest.mark.parametrize("loss", LOSSES.builtin)
@pytest.mark.parametrize("size", [20, 200, 1e30])
def test_certainty_costs_nothing_if_right_and_much_if_wrong(loss, size):
    log_proba = torch.tensor([[0.0, size], [0, -size]]).log_softmax(1)
    right, wrong = (LOSSES.create(loss)(log_proba, classes) for classes in (CLASSES, 1 - CLASSES))
    assert 0 <= right < 1e-6
    assert 0.4 < wrong < math.inf
