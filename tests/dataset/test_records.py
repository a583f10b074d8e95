from dataclasses import replace

import numpy as np
from helpers import record
from hypothesis import given
from hypothesis import strategies as st

from ictal.dataset.records import Lots
from ictal.dataset.splits import folds_by_window


@given(st.integers(2, 7), st.integers(1, 10), st.lists(st.integers(1, 90), min_size=1, max_size=4))
def test_each_window_is_whole_in_one_part_of_a_fold_and_scored_once(count, stride_s, lengths):
    whole = record(spans=[(5, 50)], segments=[(100 * at, n) for at, n in enumerate(lengths)])

    def labelled(names):
        labels = replace(whole, lots=Lots.named(names)).labels()
        assert (labels == whole.labels())[labels >= 0].all()
        return (labels >= 0).astype(int)

    folds = folds_by_window(count, stride_s)
    assert (sum(labelled(fold.scored) for fold in folds) == 1).all()
    within = np.concatenate([np.arange(n) % stride_s > 0 for n in lengths])
    for fold in folds:
        parts = [labelled(part) for part in (fold.fit, fold.holdout, fold.scored)]
        assert (sum(parts) == 1).all()
        assert not any(np.diff(part)[within[1:]].any() for part in parts)


def test_patients_names_are_not_lots():
    assert Lots.named(["corpus/lot 1 of 5, in windows of 2 s"]) is None
