"""Smoke runs of studies, and the estimate of what the real ones cost."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    NETWORK,
    TREES,
    TYPES,
    call_ictal,
    catalog_of,
    copy_project,
    eeg_like,
    prepared_project,
    run_stages,
    set_params,
    trainer_on,
    write_edf,
    write_events,
)

import ictal
from ictal import IctalError
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.crossval import Cohort, FoldTrainer
from ictal.experiments.settings import Experiment, dotted
from ictal.experiments.studies import cost
from ictal.experiments.studies.papers import paper_names, read_paper
from ictal.experiments.studies.settings import Study
from ictal.experiments.studies.smoke import pieces
from ictal.pipeline import stages
from ictal.pipeline.project import Project

STEPS = r"(\.epochs|\.trees|windows|\.trials)($|\.)"


@pytest.mark.parametrize("name", paper_names())
def test_a_smoke_run_has_every_table_and_level_and_cuts_only_steps_and_trials(name):
    smoke = Study.parse(read_paper(name).full["study"] | {"smoke": True}, name)
    real = smoke.model_copy(update={"smoke": False})  # Parsing all its cells would be slow.
    assert smoke.second_step(lambda *_: 0).tables.keys() == smoke.tables.keys()
    for key, places in smoke.first_step.tables.items():
        for axis in (table := smoke.tables[key]).axes:
            assert {at[axis] for at in places} == set(real.levels_of(table, axis))
        for at in places:
            if cut := smoke.first_step.cell_at(at).experiment:
                whole = real._cell(at, chosen_by_results=False).experiment
                ours, whole = dotted(cut.dump()), dotted(whole.dump())
                changed = {key for key in ours | whole if ours.get(key) != whole.get(key)}
                assert all(re.search(STEPS, key) for key in changed)
                assert ours.get("optimizer.epochs", 1) == 1
                assert ours.get("search.trials", 0) <= 2
                assert cut.with_values({k: d.choices[0] for k, d in cut.space.items() if d.choices})


def test_pieces_have_the_signal_and_labels_of_their_own_times(tmp_path):
    signal, onsets = eeg_like(2, 100 * 90), [*range(40), *range(100, 150)]
    write_edf(tmp_path / "c/p/a.edf", signal, onsets=onsets)
    write_events(tmp_path / "c/p/a_events.tsv", [(30, 120)], 150)
    (whole,) = catalog_of(tmp_path / "c").records()
    (cut,) = pieces([whole], Experiment(**TREES), 1)
    assert cut.segments == [(0, 24), (30, 10), (100, 14)]
    assert cut.labels().tolist() == [0] * 24 + [1] * 24
    assert cut.digest != whole.digest
    recording = cut.open(tmp_path)
    for segment, first in enumerate((0, 3000, 4000)):
        found = recording.read([0, 1], segment, 5, 1000)
        np.testing.assert_allclose(found, signal[:, first + 5 : first + 1000], atol=0.01)


def test_a_classifiers_pieces_are_seizures_of_as_many_classes_as_can_be(corpus):
    few = pieces(catalog_of(corpus).records(), Experiment(**TYPES), 4)
    assert len({one.patient for one in few}) == len({one.seizures[0].type for one in few}) == 4
    assert all(one.labels().all() for one in few)


@pytest.mark.slow
def test_a_smoke_run_reaches_its_tables_is_marked_and_leaves_the_champion_alone(tmp_path):
    project = run_stages(copy_project(prepared_project(), tmp_path / "p"), "tune", "promote")
    root, before = project.root, ictal.versions(project=project.root)
    study = read_paper("tdnn-lstm").full["study"] | {"smoke": True}
    study["axes"]["channels"] = {"ch4": study["axes"]["channels"]["ch4"]}
    set_params(root, {"study": study})
    with pytest.raises(IctalError, match=r"study\.smoke cuts the data"):
        Project(root).params  # noqa: B018
    set_params(root, {"experiments": {}})
    stages.study(Project(root))
    run_stages(root, "promote", "page")

    report = (root / "reports/study.md").read_text()
    assert "every figure of ours is meaningless" in report
    assert report.count("Data: tiny (simulated) (smoke run, so meaningless)") == 4
    assert "ch4 (smoke run)" in report
    assert "Recall at 11.13 FP per day" in report
    assert "This is a smoke run" in project.page_file.read_text()
    for found in json.loads(project.metrics_file.read_text()).values():
        assert "meaningless" in found["about"]["cv"]
    assert "meaningless" in ictal.load_detector("tdnn-lstm", project=root).trained_on
    refusal = call_ictal(root, "registry", "promote", "tdnn-lstm", status=2)
    assert "is a smoke run" in refusal.stderr
    assert ictal.versions(project=root) == before != []


def test_init_writes_the_papers_own_settings_and_a_tiny_corpus(tmp_path):
    with pytest.raises(IctalError, match="--smoke goes with a study"):
        ictal.init(tmp_path, smoke=True)
    call_ictal(tmp_path, "init", ".", "--study", "cascade", "--full", "--smoke")
    params = Project(tmp_path).params
    assert params.study.smoke
    assert params.study.base == read_paper("cascade").full["study"]["base"]
    assert params.promotion.metric == "auroc"
    simulated = params.simulate["simulated"]
    assert simulated.patients * simulated.recordings_per_patient * simulated.recording_s < 3600


def study_of(base, *levels, **more):
    axes = {"a": {f"l{number}": level for number, level in enumerate(levels)}}
    tables = {"t": {"title": "T", "rows": "a"}}
    return Study.parse({"name": "s", "base": base, "axes": axes, "tables": tables} | more, "")


def count(study, folds):
    return sum(one.folds + one.finals for one in cost.fits_of(study, folds))


def test_fits_are_counted_once_however_many_cells_share_them():
    search = {"trials": 10, "space": {"model.k": {"low": 1, "high": 9}}}
    assert count(study_of(TREES, {}, {"postprocess": ["threshold"]}), 5) == 5 + 1
    assert count(study_of(TREES, {}, {"repeats": 3}, {"seed": 7}, bundles="all"), 5) == 25 + 3
    assert count(study_of(TYPES, {}, {"leaky_split": {"by": "seizure"}}), 3) == 3 + 5 + 1
    assert count(study_of(TYPES, {"search": search}), 3) == 30 + 1
    assert count(study_of(TYPES, {"search": search | {"nested": True}}), 3) == 30 + 90 + 3 + 1


def test_a_few_settings_stand_for_all_the_fits_of_a_large_grid():
    fits = cost.fits_of(study_of(TREES, {"model": "knn"}, *({"seed": n} for n in range(32))), 5)
    few = cost._representatives(fits)
    assert [(one.experiment.model.name, one.folds) for one in few] == [
        ("knn", 5),
        *[("xgboost", 10)] * 16,
    ]


def cohort_on(corpus, cache):
    trainer = trainer_on(corpus, cache)
    return Cohort(split_patients(trainer.records, SplitSettings(folds=3)), trainer, [])


def test_the_estimate_counts_a_fits_windows_and_the_features_bytes(corpus, tmp_path, monkeypatch):
    cohort = cohort_on(corpus, tmp_path)
    pace = cost._Pace(window_s=1, scoring_s=0, windows=2, weights=0, activations=1e9)
    monkeypatch.setattr(cost._Meter, "_measure", lambda *_: pace)
    base = NETWORK | {"sampler": {"windows": 50, "name": "balanced"}}
    base |= {"training": {"name": "supervised", "holdout_windows": 30}}

    def estimate(level, records=cohort.trainer.records):
        study = study_of(base, level)
        larger = replace(cohort, trainer=replace(cohort.trainer, records=records))
        sample = pieces(cohort.trainer.records, study.representative, 2)
        return cost.estimate(cost.fits_of(study, 3), larger, sample)

    plain, twice = estimate({}), estimate({"training": "error-aware"})
    # Three folds, and a final model on half as much again. Each has 3 epochs, with validation.
    assert (plain.work_s, twice.work_s) == (4.5 * 3 * (50 + 10), 4.5 * 3 * (150 + 10))
    assert 64e9 < plain.memory < 72e9
    assert plain.disk == pytest.approx(18 * 120 * 18 * 23 * 4, rel=0.05)
    absent = [replace(one, files={"gone": ""}, digest=one.id) for one in cohort.trainer.records]
    assert estimate({}, absent).work_s == plain.work_s  # So it reads nothing but the sample.


def test_a_long_study_is_measured_once_and_a_cell_that_fails_is_named(
    corpus, tmp_path, monkeypatch
):
    absent = {"montage": {"name": "custom", "channels": ["Oz"]}, "augment": []}
    study, cohort = study_of(NETWORK, {}, absent), cohort_on(corpus, tmp_path)
    assert cost.describe_cost(study, cohort) == "The study s takes up to 7 fits."
    monkeypatch.setattr(cost, "_SHORT_CORPUS_S", 0)
    monkeypatch.setattr(cost, "_MOST_WINDOWS", 100)
    said = cost.describe_cost(study, cohort)
    assert re.search(r"1 worker on this machine's CPU, expect about \d+ s, [\d.]+ GB", said)
    assert re.search(r"could not be measured: .*Oz", said)
    monkeypatch.delattr(FoldTrainer, "workers")
    assert cost.describe_cost(study, cohort) == said
