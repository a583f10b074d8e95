from dataclasses import replace

import numpy as np
import pytest
from helpers import record
from hypothesis import given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.corpora.corpus import Event
from ictal.detector.detector import raw_scores
from ictal.features.frontend import FrontEnd
from ictal.training.windows import strides_of


def front(window_s, stride_s):
    settings = {"montage": "tcp", "features": "log-spectra", "window_s": window_s}
    return FrontEnd.parse(settings | {"stride_s": stride_s}, "params")


class FirstFrame:
    """Scores a window by the number in its first frame."""

    seen = 0

    def predict_proba(self, windows):
        self.seen += len(windows)
        return windows[:, 0, 0, [0, 0]]


def test_a_clip_is_a_seizure_if_any_of_it_is_and_a_tail_is_counted():
    one = record(spans=[(23, 25)], segments=[(0, 65), (100, 5)])
    ignored = [Event(12, 1, "ignore", "impd"), Event(40, 1, "ignore", "impd")]
    found = strides_of(front(12, 12), replace(one, events=[*one.events, *ignored]))
    assert found.first.tolist() == [0, 12, 24, 36, 48, 53, 65]
    assert found.labels.tolist() == [0, 1, 1, -1, 0, -1, -1]
    assert found.followed.tolist() == [True] * 4 + [False] * 3
    assert found.too_short_s == 10


@given(st.lists(st.integers(1, 700), min_size=1, max_size=3), st.integers(1, 15), st.data())
def test_every_second_gets_the_score_of_a_window_that_holds_it(lengths, window_s, data):
    stride_s = data.draw(st.integers(1, window_s))
    one = record(segments=[(1000 * i, length) for i, length in enumerate(lengths)])
    frames, model = np.arange(sum(lengths), dtype=np.float32)[:, None, None], FirstFrame()
    first = raw_scores(model, front(window_s, stride_s), frames, one.timeline)
    second = np.arange(sum(lengths))
    assert np.all((first <= second) & (second < first + window_s))
    assert np.array_equal(one.timeline.locate(first)[0], one.timeline.locate(second)[0])
    assert model.seen <= sum(-(-length // stride_s) for length in lengths) + 4


def test_a_stride_may_not_skip_signal():
    with pytest.raises(IctalError, match="stride_s is 13, but a window covers 12 s"):
        front(12, 13)
