from dataclasses import replace

import numpy as np
from helpers import TREES, trainer_on

from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.settings import Experiment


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
        return replace(trainer, records=records).cross_validate([(experiment, fold)])[0]

    true, held_out, validation = map(
        with_wrong_labels, ([], fold.held_out.ids, fold.validation.ids)
    )
    np.testing.assert_array_equal(held_out.predictions.scores, true.predictions.scores)
    assert held_out.threshold == true.threshold != validation.threshold
