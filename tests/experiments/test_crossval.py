from dataclasses import replace

import numpy as np
from helpers import TREES, bench_on

from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.crossval import cross_validate
from ictal.experiments.experiment import Experiment


def test_a_folds_own_labels_change_neither_its_scores_nor_its_threshold(corpus, tmp_path):
    bench = bench_on(corpus, tmp_path)
    fold = split_patients(bench.records, SplitSettings(folds=3)).folds[0]
    experiment = Experiment(**TREES, training={"name": "supervised", "patience": 3, "refit": True})

    def with_wrong_labels(patients):
        records = [
            replace(r, events=[e._replace(onset_s=(e.onset_s + 50) % 70) for e in r.events[:1]])
            if r.patient in patients
            else r
            for r in bench.records
        ]
        return cross_validate(replace(bench, records=records), [(experiment, fold)])[0]

    true, scored, held = map(with_wrong_labels, ([], fold.scored, fold.holdout))
    np.testing.assert_array_equal(scored.scored.scores, true.scored.scores)
    assert scored.threshold == true.threshold != held.threshold
