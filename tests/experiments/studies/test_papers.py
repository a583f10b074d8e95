import math
from functools import cache

import pytest
import torch
from helpers import trainer_on, write

from ictal import IctalError
from ictal.experiments.studies import papers
from ictal.experiments.studies.papers import read_paper
from ictal.experiments.studies.settings import Study, place_name, reduced_params
from ictal.models.base import MODELS, InputSpec
from ictal.training.job import Job
from ictal.training.loop import new_network

FULL = Study.parse(read_paper("tonic-clonic").full["study"], "the paper")


@cache
def scales(name):
    paper = read_paper(name)
    both = (paper.full, reduced_params(paper))
    return paper.published, [Study.parse(params["study"], name) for params in both]


SMALLEST = "citation: A paper\ndata: A corpus\nfull: {study: {base: {}, axes: {}, tables: {}}}\n"


def read_own(folder, monkeypatch, text):
    monkeypatch.setattr(papers, "_FOLDER", folder)
    write(folder / "own.yaml", text)
    return read_paper("own")


def test_the_smallest_paper_is_named_after_its_file_however_it_is_saved(tmp_path, monkeypatch):
    paper = read_own(tmp_path, monkeypatch, SMALLEST)
    study = {"name": "own", "paper": "own", "bundles": "winner"}
    study |= {"base": {}, "axes": {}, "tables": {}}
    assert paper.full == {"split": {"folds": 5, "seed": 0}, "study": study}
    assert read_own(tmp_path, monkeypatch, "\ufeff" + SMALLEST.replace("\n", "\r\n")) == paper


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "citation: this key is required"),
        ("citation: [", "is not valid YAML"),
        (SMALLEST.replace("study", "split"), "full: there is no `study.base`"),
        (SMALLEST.replace("tables", "table"), "full: there is no `study.tables`"),
        (SMALLEST.replace("base:", "paper: cascade, base:"), "full.study.paper: found 'cascade'"),
        (SMALLEST + "departure: []", "Did you mean 'departures'"),
        (SMALLEST + "reduced: {base: {}}", "reduced: unknown key 'base'"),
        (SMALLEST + "reduced: {study: 3}", "reduced: study is 3"),
        (SMALLEST + "adapt: [windows]", "adapt.0: .* Did you mean 'window'"),
        (SMALLEST + "adapt: [channel-sets]", "adapt.0.axis: this key is required"),
        (SMALLEST + "seizure_types: {focal: [1, 2]}", "seizure_types: unknown seizure type"),
        (SMALLEST + "published: {t: {values: {a: [1, 2, 3]}}}", "published.t: values.a has 3"),
        (SMALLEST + "published: {t: {rows: [[a, 1]]}}", "published.t: `rows` and `columns`"),
        (SMALLEST + "published: {t: {rows: [[a, 1]], columns: [x, y]}}", "published.t: rows:"),
    ],
)
def test_a_mistake_in_a_paper_names_the_file_and_the_key(tmp_path, monkeypatch, text, message):
    with pytest.raises(IctalError, match=f"^own.yaml.*{message}"):
        read_own(tmp_path, monkeypatch, text)


def test_both_scales_of_tonic_clonic_fill_the_published_tables():
    published, studies = scales("tonic-clonic")
    for study in studies:
        assert all(cell.experiment for cell in study.cells)
        for key, table in published.items():
            assert set(map(place_name, study.first_step.tables[key])) == table.values.keys()


def table_of(paper, key):
    full, reduced = scales(paper)[1]
    assert len(reduced.cells) < len(full.cells)
    return [full.first_step.cell_at(place).experiment for place in full.first_step.tables[key]]


def test_the_full_studies_have_each_papers_own_protocol_beside_the_honest_one():
    assert [one.sampler.name for one in table_of("tonic-clonic", "imbalance")] == ["natural"] * 18
    leaky = [bool(one.leaky_split) for one in table_of("eeg-to-ecg", "as-published")]
    assert leaky == [False, True] * 15
    splits = [one.leaky_split for one in table_of("seizure-types", "both-splits")[:3]]
    assert [one and one.shuffle for one in splits] == [None, False, True]
    searches = [one.search for one in table_of("seizure-types", "nesting")[:3]]
    assert [one.trials for one in searches] == [0, 100, 100]
    assert [one.nested for one in searches[1:]] == [True, False]


def test_given_the_papers_merits_seizure_types_chooses_the_papers_rows():
    published, studies = scales("seizure-types")
    rows = [tuple(row[:4]) for row in published["best-by-patient"].rows]

    def merit(cell, metric):
        own = tuple(cell.levels[axis] for axis in ("method", "f_max", "window", "overlap"))
        return -rows.index(own) if own in rows and cell.levels["model"] == "sgd" else -99

    for study in studies:
        assert len(study.first_step.tables["grid-by-patient"]) == 5 * 5 * 2 * 2 * 2
        plan = study.second_step(merit)
        places = plan.tables["best-by-patient"]
        assert [tuple(place.values())[2:6] for place in places[::4]] == rows
        assert [plan.cell_at(place).experiment is None for place in places] == [
            value is None for row in published["best-by-patient"].rows for value in row[4:]
        ]
        assert all(plan.cell_at(place).experiment.search.trials for place in places[:16])


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("dice_dcrnn_augmented", 403_841),
        ("augmented_cross-entropy_dcrnn_correlation_pre-trained", 403_841),
        ("augmented_cross-entropy_dcrnn_distance_pre-trained", 242_561),
        # Three LSTM layers, 25 slots, three controllers of two matrices, and the last layer.
        ("focal_lstm_augmented", 256 * (1966 + 2 * 130) + 25 * 64 + 6 * 64 * 64 + 65),
        ("cross-entropy_cnn_augmented", 10_926_763),
    ],
)
def test_each_full_model_takes_a_real_training_step(name, parameters, corpus, tmp_path):
    (full,) = (cell.experiment for cell in FULL.cells if cell.name == name)
    step = {"optimizer.epochs": 1, "sampler.windows": 2}
    step |= {"training.epochs": 1, "training.windows": 2} if "pre-trained" in name else {}
    settings, trainer = full.with_values(step), trainer_on(corpus, tmp_path)
    job = Job(
        settings, trainer.dataset(settings).windows(trainer.records[:2]), None, None, 0, "cpu"
    )
    assert job.train.shape == (12, 19, 100)
    fitted = job.run()
    assert all(math.isfinite(loss) for losses in fitted.history.values() for loss in losses)
    with new_network(job) as fresh:
        pairs = list(zip(fresh.parameters(), fitted.predictor.parameters(), strict=True))
    assert sum(before.numel() for before, _ in pairs) == parameters
    assert not any(torch.equal(before, after) for before, after in pairs if before.dim() > 1)


@pytest.mark.parametrize(
    ("paper", "name", "shape", "parameters"),
    [
        ("cascade", "merged_baseline", (1280, 19, 391), 11_278_401 - 6 * 64 * 7 * 7),
        ("tdnn-lstm", "ch9", (267, 9, 15), 607_874),
    ],
)
def test_the_full_detectors_take_a_real_training_step(
    paper, name, shape, parameters, corpus, tmp_path
):
    (full,) = (cell.experiment for cell in scales(paper)[1][0].cells if cell.name == name)
    settings = full.with_values({"optimizer.epochs": 1, "sampler.windows": 2})
    trainer = trainer_on(corpus, tmp_path)
    job = Job(
        settings, trainer.dataset(settings).windows(trainer.records[:2]), None, None, 0, "cpu"
    )
    assert job.train.shape == shape
    fitted = job.run()
    assert math.isfinite(fitted.history["train_loss"][0])
    assert sum(weights.numel() for weights in fitted.predictor.parameters()) == parameters


def test_resnet_18_has_the_papers_parameters_at_25_channels():
    network = MODELS.create("resnet-18").build(InputSpec(160, 25, 40))
    assert sum(weights.numel() for weights in network.parameters()) == 11_278_401
