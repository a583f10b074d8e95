"""Positive controls: where simulated data is made to bear a paper's claim out, ictal finds it.

Each takes cells of the paper's study, made small. docs/claims.md says what each one shows. For the
figures there, run this file with `-s` and with CONTROL_SEEDS=6 in the environment.
"""

import os

import numpy as np
import pytest
import torch
from helpers import eeg_like, record, trainer_on, write_edf, write_events
from sklearn.metrics import roc_auc_score

from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.settings import Experiment
from ictal.experiments.studies.papers import read_paper
from ictal.experiments.studies.settings import merged, reduced_params
from ictal.experiments.tasks import task_of
from ictal.models.base import MODELS, InputSpec
from ictal.scoring.events import CountsByThreshold, event_ratios, patient_counts
from ictal.scoring.reference import Reference
from ictal.signals.montages import DOUBLE_BANANA
from ictal.training.job import Job
from ictal.training.losses import LOSSES

pytestmark = pytest.mark.slow
SEEDS = range(1, 1 + int(os.environ.get("CONTROL_SEEDS", "1")))
RATE = 32
SIDES = ["F7-T7", "F8-T8"]
TWO_CHANNELS = {"montage": {"name": "custom", "channels": SIDES}}


def cell(paper, levels, *changes):
    study = reduced_params(read_paper(paper))["study"]
    block = study["base"]
    for change in (*(study["axes"][axis][level] for axis, level in levels.items()), *changes):
        block = merged(block, change)
    return Experiment.parse(block, paper)


class Patient:
    """Background, to which rhythms and labels are added."""

    def __init__(self, seconds, rng, labels=SIDES):
        self.rng, self.labels, self.seizures = rng, labels, []
        self.signal = eeg_like(len(labels), seconds * RATE, rng).astype(float)

    def add(self, start, stop, hz, sizes_uv):
        wobble = self.rng.uniform(0.9, 1.1, stop - start).repeat(RATE)
        wave = np.sin(2 * np.pi * np.cumsum(hz * wobble) / RATE)
        self.signal[:, start * RATE : stop * RATE] += np.outer(sizes_uv, wave)

    def seize(self, start, stop, hz, sizes_uv):
        self.add(start, stop, hz, sizes_uv)
        self.seizures.append((start, stop))

    def write(self, folder, name="a", code="sz"):
        write_edf(folder / f"{name}.edf", self.signal.round(), labels=self.labels, rates=RATE)
        write_events(folder / f"{name}_events.tsv", self.seizures, len(self.signal[0]) / RATE, code)


def trainer_for(patients, folder):
    for number, patient in enumerate(patients):
        patient.write(folder / f"corpus/p{number}")
    return trainer_on(folder / "corpus", folder / "cache")


def raw_scores(trainer, experiment, trained):
    """Train on the first patients, and return the labels and raw scores of the others."""
    dataset, others = trainer.dataset(experiment), trainer.records[trained:]
    fitted = Job(experiment, dataset.windows(trainer.records[:trained]), None, None, 0, "cpu").run()
    return Reference(others), np.nan_to_num(dataset.score(fitted.predictor, others))


def auroc(trainer, experiment, trained):
    reference, scores = raw_scores(trainer, experiment, trained)
    return roc_auc_score(reference.labels, scores)


def false_alarms(experiment, reference, raw, recall=0.8):
    chain = experiment.chain
    scores = chain.scores(raw, reference.timeline)
    counts = CountsByThreshold.of(reference, scores, chain, "tolerance")
    return counts.false_alarms_at(recall).values[0]


def with_a_rare_artefact(seed, folder):
    """Return the false alarms of both stages, where a rare artefact is much like a seizure."""
    rng, patients = np.random.default_rng(seed), []
    for _ in range(4):
        patients.append(patient := Patient(10_000, rng))
        for start, size_uv in ((300, 40), (1500, 80)):
            patient.seize(start, start + 100, 4, [size_uv] * 2)
        for start in range(2000, 3000, 200):
            patient.add(start, start + 10, 4, [120, 120])
            patient.add(start, start + 10, 10, [30, 30])
    small = TWO_CHANNELS | {
        "features": {"sfreq": RATE, "f_max": 12, "decimation": 16},
        "model": {"width": 4},
        "optimizer": {"epochs": 4, "lr": 0.003, "batch_size": 16},
    }
    trainer, stages = trainer_for(patients, folder), ("baseline", "error-aware")
    cells = [cell("cascade", {"stage": stage, "step": "raw"}, small) for stage in stages]
    return [false_alarms(one, *raw_scores(trainer, one, 2)) for one in cells]


def test_the_error_aware_model_learns_a_rare_artefact(tmp_path):
    found = [with_a_rare_artefact(seed, tmp_path / str(seed)) for seed in SEEDS]
    baseline, error_aware = np.sum(found, axis=0)
    print(f"False alarms at equal recall: {baseline:g} and {error_aware:g}")
    assert baseline >= 3
    assert error_aware <= baseline / 3


def noisy_scores(hours, seizure_s, seed, step_s=10):
    """Scores that rise in an hourly seizure and in brief artefacts, and drift slowly."""
    rng, seconds = np.random.default_rng(seed), hours * 3600
    spans = [(start, start + seizure_s) for start in range(600, seconds, 3600)]
    reference = Reference([record("p", spans, [(0, seconds)])])
    steps = seconds // step_s
    logits = rng.normal(0, 1, steps // 6).repeat(6) + 5 * (rng.random(steps) < 0.01)
    return reference, 1 / (1 + np.exp(3 - logits.repeat(step_s) - 4.5 * reference.labels))


def test_the_median_filter_cuts_false_alarms_if_seizures_are_long_and_adds_them_if_short():
    raw, filtered = (cell("cascade", {"step": step}) for step in ("raw", "filtered"))
    long, short = noisy_scores(20, 100, 0), noisy_scores(20, 20, 0)
    assert 5 * false_alarms(filtered, *long) < false_alarms(raw, *long)
    assert false_alarms(filtered, *short, 0.4) > 3 * false_alarms(raw, *short, 0.4)


def with_few_labels(seed, folder):
    """Return the AUROC on an ECG with a weak trace of the EEG's rhythm, after 64 labelled windows.

    The models are taught and then barely fine-tuned, trained alone as briefly, and alone as long.
    """
    rng = np.random.default_rng(seed)
    patients = [Patient(seconds, rng, [SIDES[0], "ECG"]) for seconds in (128, 800)]
    for patient in patients:
        end = len(patient.signal[0]) // RATE
        patient.seizures.append((end // 2, end))
        for start in range(end // 2, end, 2):
            patient.add(start, start + 2, 5, [1000, 45])
    small = {"features": {"sfreq": RATE, "f_max": 12}, "window_s": 2, "stride_s": 2, "augment": []}
    small |= {"model": {"width": 0.06, "embedding": 8}, "optimizer": {"batch_size": 32}}
    teacher = {"montage": {"name": "custom", "channels": SIDES[:1]}, "epochs": 24, "lr": 0.003}
    teacher["features"] = small["features"] | {"knee_uv": 1000}
    brief, trainer = {"optimizer": {"epochs": 2, "lr": 0.0001}}, trainer_for(patients, folder)
    return [
        auroc(trainer, cell("eeg-to-ecg", {"teaching": level}, small, own), 1)
        for level, own in (
            ("inter", brief | {"training": teacher}),
            ("ecg-alone", brief),
            ("ecg-alone", {"optimizer": {"epochs": 26, "lr": 0.003}}),
        )
    ]


def test_what_an_eeg_teacher_taught_reaches_the_detector(tmp_path):
    found = np.array([with_few_labels(seed, tmp_path / str(seed)) for seed in SEEDS])
    print("AUROC by seed, taught, briefly alone and alone:", found.round(3), found.mean(axis=0))
    taught, briefly_alone, alone = found.mean(axis=0)
    assert taught > 0.8 > briefly_alone
    assert taught > alone - 0.06


def typed(tmp_path, add, **levels):
    """Return the weighted F1 of k-NN on 12 patients, who each have seizures of one of two types."""
    rng, channels = np.random.default_rng(0), DOUBLE_BANANA[:4]
    for number in range(12 * (not (tmp_path / "corpus").exists())):
        patient = Patient(18, rng, channels)
        for start in (0, 6, 12):
            add(patient, start, start + 5, number)
            patient.seizures.append((start, start + 5))
        patient.write(tmp_path / f"corpus/p{number}", code=("sz_foc", "sz_gen")[number % 2])
    usual = {"split": "patient", "method": "spectra", "f_max": "f12", "overlap": "o50"}
    small = {"montage": {"name": "custom", "channels": channels}, "features": {"sfreq": RATE}}
    experiment = cell(
        "seizure-types", usual | levels | {"model": "knn", "tuning": "untuned"}, small
    )
    trainer, task = trainer_on(tmp_path / "corpus", tmp_path / "cache"), task_of(experiment)
    split = split_patients(trainer.records, SplitSettings(folds=3))
    folds = trainer.cross_validate([(experiment, one) for one in trainer.folds(experiment, split)])
    return task.pool(task.join([fold.predictions for fold in folds])).metrics["weighted_f1"]


def test_types_that_differ_in_frequency_are_told_apart_in_new_patients(tmp_path):
    def add(patient, start, stop, number):
        patient.add(start, stop, (4, 8)[number % 2], [100] * 4)

    assert typed(tmp_path, add) > 0.95


def test_only_the_correlations_tell_types_that_differ_in_how_channels_move_together(tmp_path):
    def add(patient, start, stop, number):
        patient.add(start, stop, 5, [100, 100, -100, -100] if number % 2 else [100, -100] * 2)

    assert typed(tmp_path, add) < 0.7
    assert typed(tmp_path, add, method="correlations") > 0.95


def test_leaky_folds_find_a_type_that_is_only_the_patient(tmp_path):
    def add(patient, start, stop, number):
        patient.add(start, stop, (3, 6, 10)[number // 4], 200 * np.eye(4)[number % 4 ^ number // 4])

    assert typed(tmp_path, add) < 0.6
    assert typed(tmp_path, add, split="shuffled") > 0.9


@pytest.fixture(scope="module")
def one_sided(tmp_path_factory):
    """Train on a rare seizure on the left. Score one patient like that, and one on the right."""
    rng = np.random.default_rng(0)
    patients = [Patient(seconds, rng) for seconds in (1000, 200, 200)]
    for patient, stop, sizes_uv in zip(
        patients, (20, 60, 60), ([90, 0], [90, 0], [0, 90]), strict=True
    ):
        patient.seize(0, stop, 5, sizes_uv)
    small = TWO_CHANNELS | {"targets": [], "window_s": 2, "stride_s": 2}
    small |= {"features": {"sfreq": RATE, "f_max": 12}, "optimizer": {"epochs": 6, "lr": 0.01}}
    trainer = trainer_for(patients, tmp_path_factory.mktemp("sides"))

    def left_and_right(levels, *changes):
        reference, scores = raw_scores(trainer, cell("tonic-clonic", levels, small, *changes), 1)
        return [
            roc_auc_score(reference.labels[own], scores[own]) for own in reference.patient_rows()
        ]

    return left_and_right


def test_mirroring_lets_an_lstm_find_seizures_on_the_side_that_it_never_saw(one_sided):
    small = {"model": {"hidden": 8, "layers": 1}, "sampler": {"windows": 240}}
    plain, augmented = (
        one_sided({"model": "lstm", "augmentation": level}, small)
        for level in ("plain", "augmented")
    )
    assert plain[1] < min(augmented) - 0.1
    assert min(plain[0], *augmented) > 0.9


def test_mirroring_cannot_change_a_dcrnn():
    torch.manual_seed(0)
    spec = InputSpec(3, 18, 5, names=DOUBLE_BANANA)
    network = MODELS.create({"name": "dcrnn", "hidden": 4}).scaled(spec)
    windows = np.random.default_rng(0).normal(size=(4, 3, 18, 5)).astype(np.float32)
    order = cell("tonic-clonic", {"model": "dcrnn"}, {"montage": "double-banana"}).montage
    found, mirrored = map(network.predict_proba, (windows, windows[:, :, order.mirror_order()]))
    assert np.ptp(found[:, 1]) > 1e-3
    np.testing.assert_allclose(found, mirrored, atol=1e-5)


@pytest.mark.parametrize("loss", ["cross-entropy", "dice", "focal"])
def test_each_loss_learns_a_seizure_that_is_one_window_in_fifty(loss, one_sided):
    levels = {"model": "dcrnn", "loss": loss, "epochs": "natural"}
    assert min(one_sided(levels, {"model": {"hidden": 8, "layers": 1}})) > 0.9


def test_dice_and_focal_keep_easy_background_from_drowning_out_a_rare_seizure():
    def share_of_the_seizure(name):
        """Of the gradient, in a batch with one doubtful seizure and 999 windows that score 0.02."""
        logits = torch.tensor([[0, 0.0]] + [[0, -3.9]] * 999, requires_grad=True)
        LOSSES.create(name)(logits.log_softmax(1), (torch.arange(1000) == 0).long()).backward()
        return float(logits.grad[0, 1].abs() / logits.grad[:, 1].abs().sum())

    assert share_of_the_seizure("cross-entropy") < 0.03
    assert share_of_the_seizure("dice") > 0.1
    assert share_of_the_seizure("focal") > 0.7


def test_the_tdnn_lstm_finds_long_seizures_in_any_channel_and_absorb_drops_short_ones(tmp_path):
    rng, patients = np.random.default_rng(0), []
    for seizure_s in (100, 100, 20):
        patients.append(patient := Patient(1000, rng))
        for at, start in enumerate((100, 350, 600, 850)):
            patient.seize(start, start + seizure_s, 5, 70 * np.eye(2)[at % 2])
    small = TWO_CHANNELS | {
        "features": {"sfreq": RATE, "f_max": 15, "bands": 6, "coefficients": 6},
        "model": {"width": 8, "hidden": 8},
        "optimizer": {"epochs": 6, "lr": 0.02},
        "sampler": {"windows": 320, "min_windows": 320},
    }
    experiment = cell("tdnn-lstm", {}, small)
    reference, scores = raw_scores(trainer_for(patients, tmp_path), experiment, 1)
    flags = experiment.chain.at(0.8).flags(scores, reference.timeline)
    counts = reference.count_events(reference.events(flags), "ovlp")
    assert counts.tolist() == [[4, 0, 0], [0, 4, 0]]


def test_a_threshold_from_days_of_background_keeps_its_rate_of_false_alarms():
    chain = cell("tdnn-lstm", {}).chain
    threshold, (reference, scores) = (
        chain.choose(*noisy_scores(96, 100, 0)),
        noisy_scores(96, 100, 1),
    )
    alarms = reference.events(chain.at(threshold.value).flags(scores, reference.timeline))
    found = event_ratios(patient_counts(reference, alarms, "ovlp")[0])
    assert found["sensitivity"] > 0.9
    assert found["fp_per_day"] < 1.3 * chain.threshold.max_fp_per_day
