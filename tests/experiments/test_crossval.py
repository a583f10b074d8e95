from dataclasses import replace

import numpy as np
from helpers import TREES, trainer_on

from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.settings import Experiment
from ictal.experiments.train import cross_validate


def test_a_folds_own_labels_change_neither_its_scores_nor_its_threshold(corpus, tmp_path):
    trainer = trainer_on(corpus, tmp_path)
    fold = split_patients(trainer.records, SplitSettings(folds=3)).folds[0]
    experiment = Experiment(**TREES, training={"name": "supervised", "patience": 3, "refit": True})

    def with_wrong_labels(patients):
        records = [
            replace(r, events=[e._replace(onset_s=(e.onset_s + 50) % 70) for e in r.events[:1]])
            if r.patient in patients
            else r
            for r in trainer.records
        ]
        return cross_validate(replace(trainer, records=records), [(experiment, fold)])[0]

    true, scored, held = map(with_wrong_labels, ([], fold.scored, fold.holdout))
    np.testing.assert_array_equal(scored.scored.scores, true.scored.scores)
    assert scored.threshold == true.threshold != held.threshold
