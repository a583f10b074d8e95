from dataclasses import replace

import numpy as np
import psutil
import pytest
from helpers import NETWORK, record, trainer_on
from hypothesis import given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.core import parallel
from ictal.corpora.corpus import Event
from ictal.experiments.settings import Experiment
from ictal.features.preprocessing import Preprocessing
from ictal.features.store import FeatureStore, close_maps
from ictal.models.base import Spans
from ictal.models.runtime import raw_scores
from ictal.training.windows import RecordingWindows, cut_by_stride, cut_into_spans


def preprocessing(window_s, stride_s):
    settings = {"montage": "tcp", "features": "log-spectra", "window_s": window_s}
    return Preprocessing.parse(settings | {"stride_s": stride_s}, "params")


class FirstFrame:
    """Scores a window by the number in its first frame."""

    seen = 0

    def predict_proba(self, windows):
        self.seen += len(windows)
        return windows[:, 0, 0, [0, 0]]


def test_a_clip_is_a_seizure_if_any_of_it_is_and_a_tail_is_counted():
    one = record(spans=[(23, 25)], segments=[(0, 65), (100, 5)])
    ignored = [Event(12, 1, "ignore", "impd"), Event(40, 1, "ignore", "impd")]
    found = cut_by_stride(preprocessing(12, 12), replace(one, events=[*one.events, *ignored]))
    assert found.first.tolist() == [0, 12, 24, 36, 48, 53, 65]
    assert found.labels.tolist() == [0, 1, 1, -1, 0, -1, -1]
    assert found.followed.tolist() == [True] * 4 + [False] * 3
    assert found.too_short_s == 10


@given(st.lists(st.integers(1, 700), min_size=1, max_size=3), st.integers(1, 15), st.data())
def test_every_second_gets_the_score_of_a_window_that_holds_it(lengths, window_s, data):
    stride_s = data.draw(st.integers(1, window_s))
    one = record(segments=[(1000 * i, length) for i, length in enumerate(lengths)])
    frames, model = np.arange(sum(lengths), dtype=np.float32)[:, None, None], FirstFrame()
    first = raw_scores(model, preprocessing(window_s, stride_s), frames, one.timeline)
    second = np.arange(sum(lengths))
    assert np.all((first <= second) & (second < first + window_s))
    assert np.array_equal(one.timeline.locate(first)[0], one.timeline.locate(second)[0])
    assert model.seen <= sum(-(-length // stride_s) for length in lengths) + 4


def test_a_stride_may_not_skip_signal():
    with pytest.raises(IctalError, match="stride_s is 13, but a window covers 12 s"):
        preprocessing(12, 13)


@given(
    onset=st.integers(0, 150),
    length=st.integers(1, 120),
    gap_at=st.integers(1, 299),
    stride_s=st.sampled_from([None, 1, 7]),
)
def test_a_span_lies_in_one_label_and_its_context_in_one_segment(onset, length, gap_at, stride_s):
    one = record(spans=[(onset, onset + length)], segments=[(0, gap_at), (gap_at + 5, 300)])
    lfcc = Preprocessing(montage="tcp", features="lfcc", window_s=40)
    cuts, bounds = (
        cut_into_spans(lfcc, one, Spans((134, 267), 6), stride_s),
        lfcc.frame_bounds(one.timeline),
    )
    assert 0 in cuts.labels
    assert set(cuts.frames) <= {146, 279}
    for first, frames, label in zip(cuts.first, cuts.frames, cuts.labels, strict=True):
        later = int(first >= bounds[1])
        assert bounds[later] <= first < first + frames <= bounds[later + 1]
        middles = (np.arange(first + 6, first + frames - 6) - bounds[later] + 0.5) * 0.15
        assert set(one.labels()[later * gap_at + middles.astype(int)]) == {label}


def test_spans_step_as_the_authors_did_and_a_short_seizure_is_counted():
    lfcc, spans = Preprocessing(montage="tcp", features="lfcc", window_s=30), Spans((200,), 6)
    cuts = cut_into_spans(lfcc, record(spans=[(90, 150), (240, 255)], segments=[(0, 255)]), spans)
    onsets = ((cuts.first + 6) * 0.15).round().tolist()
    assert onsets == [1, 31, 90, 100, 110, 120, 150, 180, 210]
    assert (cuts.labels.tolist(), cuts.too_short_s) == ([0, 0, 1, 1, 1, 1, 0, 0, 0], 15)
    assert cut_into_spans(lfcc, record(segments=[(0, 400)]), spans).first.tolist() == [
        0,
        1000,
        2000,
    ]


@pytest.mark.parametrize("most_maps", [128, 1])
def test_windows_are_slices_of_the_store_mapped_or_read(corpus, tmp_path, monkeypatch, most_maps):
    monkeypatch.setattr("ictal.features.store._MOST_MAPS", most_maps)
    trainer, experiment = trainer_on(corpus, tmp_path), Experiment(**NETWORK)
    records, store = trainer.records[:2], FeatureStore(experiment, trainer.data, trainer.cache)
    expected = [
        store.open(store.path(one))[first : first + 3]
        for one in records
        for first in experiment.cut(one).first
    ]
    picks = np.random.default_rng(0).integers(len(expected), size=50)
    found = RecordingWindows(store, records, experiment.cut).take(picks)[0]
    np.testing.assert_array_equal(found, np.array(expected)[picks])


def test_a_dask_task_keeps_no_features_mapped(corpus, tmp_path):
    trainer, experiment = trainer_on(corpus, tmp_path), Experiment(**NETWORK)
    dataset, records = trainer.dataset(experiment), trainer.records[:2]
    dataset.fill(records, trainer.compute)

    def mapped_after_use():
        close_maps()
        dataset.windows(records).take(np.arange(100))
        dataset.score(experiment.model.scaled(experiment.spec), records)
        return [one for one in psutil.Process().memory_maps() if one.path.endswith(".f32")]

    assert mapped_after_use()
    with parallel._ONE_AT_A_TIME:
        assert not mapped_after_use()
