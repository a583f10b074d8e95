import numpy as np
from helpers import record
from hypothesis import given
from hypothesis import strategies as st

from ictal.dataset.records import Patients
from ictal.dataset.splits import folds_by_window


@given(st.integers(2, 7), st.integers(1, 10), st.lists(st.integers(1, 90), min_size=1, max_size=4))
def test_each_window_is_whole_on_one_side_of_a_fold_and_held_out_once(count, stride_s, lengths):
    whole = record(spans=[(5, 50)], segments=[(100 * at, n) for at, n in enumerate(lengths)])

    def labelled(side):
        labels = side.select([whole])[0].labels()
        assert (labels == whole.labels())[labels >= 0].all()
        return (labels >= 0).astype(int)

    folds = folds_by_window(count, stride_s)
    assert (sum(labelled(fold.held_out) for fold in folds) == 1).all()
    within = np.concatenate([np.arange(n) % stride_s > 0 for n in lengths])
    for fold in folds:
        sides = [labelled(side) for side in fold.sides]
        assert (sum(sides) == 1).all()
        assert not any(np.diff(side)[within[1:]].any() for side in sides)


def test_a_patient_who_is_named_like_a_window_group_is_selected_as_a_patient():
    name = folds_by_window(2, 2)[0].held_out.names[0]
    records = [record(name), record("other")]
    assert Patients([name]).select(records) == records[:1]
