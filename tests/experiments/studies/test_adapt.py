from types import SimpleNamespace

import pytest
from helpers import write, write_edf
from ruamel.yaml import YAML

import ictal
from ictal import IctalError
from ictal.api.scaffold import GivenCorpus, point_at
from ictal.api.template import default_params
from ictal.dataset.splits import SplitSettings
from ictal.experiments.registry.promotion import Promotion
from ictal.experiments.studies import papers
from ictal.experiments.studies.adapt import study_params
from ictal.experiments.studies.settings import Study, merged
from ictal.pipeline.project import Project
from ictal.signals.montages import DOUBLE_BANANA, TEN_TWENTY

SIXTH = {
    "citation": "A. Author, Trees on band powers (2025)",
    "data": "A private corpus.",
    "full": {
        "study": {
            "base": {"montage": "any", "features": "band-power", "model": "xgboost"},
            "axes": {"depth": {"shallow": {"model": {"max_depth": 2}}, "deep": None}},
            "tables": {"main": {"title": "Depth", "rows": ["depth"]}},
        }
    },
}
PIECES_OF_3_S = {"seconds": 6, "onsets": [0, 1, 2, 10, 11, 12]}


def adapted(folder, *, types=("seizure",) * 3, odd=None, full=False, study="tonic-clonic", **edf):
    """Adapt a study to a corpus with a patient for each type. `odd` is the first one's labels."""
    edf = {"labels": TEN_TWENTY, "seconds": 24, "rates": 200} | edf
    rows = ["file,start,stop,type"]
    for i, kind in enumerate(types):
        write_edf(folder / f"c/p{i}/a.edf", **edf | ({"labels": odd} if odd and not i else {}))
        rows.append(f"p{i}/a.edf,0,{edf['seconds'] // 2},{kind}")
    write(folder / "c/seizures.csv", "\n".join(rows))
    records = point_at(default_params(), {"c": GivenCorpus(folder / "c", "train")})
    params = study_params(papers.read_paper(study), full=full, records=records)
    return SimpleNamespace(
        study=Study.parse(params["study"], study),
        split=SplitSettings.parse(params["split"], study),
        promotion=Promotion.parse(params.get("promotion"), study),
    )


@pytest.fixture
def sixth(tmp_path, monkeypatch):
    """A function that adds a paper, with changes to its study and to its other keys."""
    (folder := tmp_path / "papers").mkdir()
    monkeypatch.setattr(papers, "_FOLDER", folder)

    def add(study=None, **keys):
        yaml = YAML(typ="safe", pure=True)
        yaml.representer.sort_base_mapping_type_on_output = False
        yaml.dump(merged(SIXTH, {"full": {"study": study or {}}} | keys), folder / "sixth.yaml")
        return "sixth"

    return add


def compared(levels, **table):
    """A study's keys for one more axis, `by`, which is crossed with the depth."""
    return {"axes": {"by": levels}, "tables": {"main": {"columns": "by"} | table}}


def changes(params):
    return {key: change.to for key, change in params.study.adapted.items()}


def test_a_corpus_like_the_papers_is_left_alone(tmp_path):
    params = adapted(tmp_path, types=["tcsz"] * 5, full=True)
    first = params.study.experiments[0]
    assert (params.study.adapted, params.study.bundles, params.split.folds) == ({}, "all", 5)
    assert (first.targets, first.montage.name, first.window_s) == (
        ("tonic-clonic",),
        "referential",
        12,
    )
    assert len(params.study.experiments) == 21 + 18


def test_pairs_with_no_types_at_a_low_rate(tmp_path, capsys):
    params = adapted(tmp_path, labels=DOUBLE_BANANA, rates=128, full=True)
    first = params.study.experiments[0]
    assert (first.task, first.montage.name) == ("detection", "double-banana")
    assert (first.features.f_max, params.split.folds, params.split.targets) == (64, 3, ())
    assert len(params.study.experiments) == 21 + 18
    said = capsys.readouterr().err
    assert "no seizure types" in said
    assert all(change.why in said for change in params.study.adapted.values())


def test_short_pieces_behind_the_ear_and_too_few_of_the_type(tmp_path):
    study = adapted(
        tmp_path,
        labels=["BTEleft SD", "CROSStop SD"],
        odd=["BTEleft SD", "BTEright SD"],
        seconds=6,
        onsets=[0, 1, 5, 6, 10, 11],
        types=["fbtc", "focal", "focal"],
    ).study
    first = study.experiments[0]
    assert (first.montage.names, first.montage.min_channels) == (
        ("BTEleft", "BTEright", "CROSStop"),
        2,
    )
    assert (first.window_s, first.stride_s, first.targets) == (2, 2, ())
    assert "in 1 of the patients" in study.adapted["study.base.targets"].why
    reasons = [cell.why_not_valid for cell in study.cells if not cell.experiment]
    assert ["10-10 positions" in reason for reason in reasons] == [True] * 2


def test_a_recording_that_lacks_an_electrode_has_it_masked(tmp_path):
    montage = adapted(tmp_path, odd=TEN_TWENTY[:-2]).study.experiments[0].montage
    assert (montage.name, montage.min_channels) == ("referential", 17)


def test_one_bipolar_recording_makes_the_montage_bipolar(tmp_path):
    montage = adapted(tmp_path, odd=DOUBLE_BANANA).study.experiments[0].montage
    assert montage.name == "double-banana"


@pytest.mark.parametrize(
    ("corpus", "message"),
    [
        ({"labels": ["ECG"]}, "needs EEG"),
        ({"odd": ["ECG"]}, "finds none in p0/a.edf"),
        ({"types": ["tcsz"] * 2}, "needs 3 patients"),
        ({"study": "tdnn-lstm", "seconds": 4, "onsets": [0, 1, 5, 6]}, "needs 3 s of signal"),
        ({"study": "eeg-to-ecg"}, "0 recordings with ECG, none with EEG"),
    ],
)
def test_a_corpus_that_cannot_serve_is_told_what_it_lacks(tmp_path, corpus, message):
    with pytest.raises(IctalError, match=message):
        adapted(tmp_path, **corpus)


def test_seizure_types_keeps_the_windows_and_bands_that_the_corpus_can_give(tmp_path):
    options = {"seconds": 10, "rates": 128, "study": "seizure-types"}
    params = adapted(tmp_path, types=["fnsz", "absz"] * 2, **options)
    assert list(params.study.axes["window"]) == ["w1", "w2", "w4"]
    assert list(params.study.axes["f_max"]) == ["f12", "f24", "f48", "f64"]
    assert list(params.study.adapted) == ["study.axes.window", "study.axes.f_max"]
    with pytest.raises(IctalError, match=r"two classes are needed .* The types are: 3 sz\."):
        adapted(tmp_path / "untyped", **options)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (TEN_TWENTY, [("F7", 4, None), ("Fz", 9, None), ("Fz", 19, None)]),
        (DOUBLE_BANANA, [("F7-T7", 4, None), ("Fz-Cz", 9, None), ("Fz-Cz", 18, None)]),
        (TEN_TWENTY[:-3], [("F7", 4, None), ("Fz", 9, 8), ("Fz", 19, 16)]),
        (["BTEleft SD", "CROSStop SD"], [("BTEleft", 2, None)]),
    ],
)
def test_tdnn_lstm_takes_the_channel_sets_and_the_window_that_fit(tmp_path, labels, expected):
    params = adapted(tmp_path, labels=labels, study="tdnn-lstm")
    cells = params.study.experiments
    assert params.promotion.metric == "auroc"
    montages = sorted((cell.montage for cell in cells), key=lambda montage: len(montage.names))
    assert [(one.names[0], len(one.names), one.min_channels) for one in montages] == expected
    assert {cell.window_s for cell in cells} == {22}


def test_eeg_to_ecg_adapts_the_teacher_and_its_control_but_not_the_ecg(tmp_path):
    corpus = {"labels": ["BTEleft SD", "ECG"], "odd": ["ECG"], "types": ["seizure"] * 4}
    own = {"name": "custom", "channels": ["BTEleft"]}
    assert changes(adapted(tmp_path, study="eeg-to-ecg", **corpus)) == {
        "study.base.training.montage": own,
        "study.axes.teaching.eeg-alone.montage": own,
        "study.tables.continuous": None,
    }


def test_a_sixth_paper_is_one_file(sixth, corpus, tmp_path):
    name = sixth(keeps=["band-power"], full={"split": {"folds": 20}})
    params = Project(ictal.init(tmp_path / "p", data=corpus, study=name)).params
    assert (params.study.name, params.study.paper) == ("sixth", "sixth")
    assert [cell.name for cell in params.study.cells] == ["shallow", "deep"]
    assert list(params.experiments) == ["band-power"]
    assert changes(params) == {"split.folds": params.split.folds}
    assert 3 <= params.split.folds <= 9


@pytest.mark.parametrize("adapt", [None, ["montage", "window", "band", "folds"]])
def test_bare_names_and_defaults_are_adapted(sixth, tmp_path, adapt):
    name = sixth({"base": {"montage": "referential"}}, adapt=adapt)
    params = adapted(tmp_path, study=name, labels=DOUBLE_BANANA, rates=64, **PIECES_OF_3_S)
    assert changes(params) == {
        "study.base.montage": {"name": "double-banana"},
        "study.base.features.band_edges_hz": [0.5, 2, 4, 6, 8, 13, 20, 30, 32],
        "split.folds": 3,
    }
    assert params.study.experiments[0].features.band_edges_hz[-1] == 32


def test_an_empty_list_leaves_the_study_alone(sixth, tmp_path):
    params = adapted(tmp_path, study=sixth(adapt=[]), rates=64)
    assert (changes(params), params.split.folds) == ({}, 5)


def test_a_montage_keeps_its_options(sixth, tmp_path):
    own = {"name": "custom", "channels": ["Fp1", "Fz", "Pz"]}
    name = sixth({"base": {"montage": own}}, adapt=["montage"])
    params = adapted(tmp_path, study=name, odd=TEN_TWENTY[:-1])
    assert changes(params) == {"study.base.montage": own | {"min_channels": 2}}
    name = sixth({"base": {"montage": own | {"min_channels": 1}}}, adapt=["montage"])
    assert changes(adapted(tmp_path, study=name, odd=TEN_TWENTY[:-1])) == {}


def test_a_setting_is_changed_in_the_level_that_it_comes_from(sixth, tmp_path):
    spectra = {"montage": "tcp", "features": "log-spectra", "window_s": 8, "stride_s": 2}
    name = sixth(compared({"powers": {}, "spectra": spectra}), adapt=["window", "band"])
    params = adapted(tmp_path, study=name, rates=128, **PIECES_OF_3_S)
    assert changes(params) == {
        "study.axes.by.spectra.window_s": 3,
        "study.axes.by.spectra.features.f_max": 64,
    }


def test_a_level_that_only_compares_a_setting_is_dropped(sixth, tmp_path):
    levels = {"short": {"window_s": 2}, "long": {"window_s": 8}}
    name = sixth(compared(levels, only={"by": ["short", "long"]}))
    params = adapted(tmp_path, study=name, **PIECES_OF_3_S)
    assert [cell.name for cell in params.study.cells] == ["shallow_short", "deep_short"]
    name = sixth(compared({one: {"montage": one} for one in ("referential", "double-banana")}))
    params = adapted(tmp_path / "bipolar", study=name, labels=DOUBLE_BANANA)
    assert list(params.study.axes["by"]) == ["double-banana"]


def test_the_levels_of_a_named_axis_are_dropped_unless_a_table_needs_them(sixth, tmp_path):
    levels = {"short": {"window_s": 2}, "long": {"window_s": 8, "seed": 1}}
    adapt = [{"name": "window", "axis": "by"}]
    params = adapted(tmp_path, study=sixth(compared(levels), adapt=adapt), **PIECES_OF_3_S)
    assert list(params.study.axes["by"]) == ["short"]
    name = sixth(compared(levels, columns=None, fixed={"by": "long"}), adapt=adapt)
    with pytest.raises(IctalError, match="needs the level long of its axis by, and most of the"):
        adapted(tmp_path, study=name, **PIECES_OF_3_S)


def test_targets_that_come_with_the_task_give_way_to_any_seizure(sixth, tmp_path):
    params = adapted(tmp_path, study=sixth({"base": {"task": "targeted-detection"}}))
    first = params.study.experiments[0]
    assert (first.task, first.targets) == ("detection", ())


def test_a_paper_has_its_own_classes(sixth, tmp_path):
    classes = {"tonic": ["sz_gen_m_tonic"], "atonic": ["sz_gen_m_atonic"]}
    name = sixth({"base": {"classes": classes, "montage": "tcp"}})
    params = adapted(tmp_path, study=name, types=["tnsz", "atsz"] * 2, seconds=6)
    assert changes(params) == {"study.base.features.frame_s": 3, "split.folds": 4}


def test_a_paper_on_ecg_needs_no_eeg(sixth, tmp_path):
    name = sixth({"base": {"task": "ecg-detection", "montage": "ecg"}})
    assert changes(adapted(tmp_path, study=name, labels=["ECG"])) == {"split.folds": 3}
    with pytest.raises(IctalError, match="needs an ECG, and no patient outside the test set"):
        adapted(tmp_path / "eeg", study=name)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"adapt": ["targets"]}, "adapt: .* `targets`: no cell has targets"),
        ({"adapt": ["classes"]}, "adapt: .* `classes`: no cell has classes"),
        ({"adapt": ["seizure-window"]}, "adapt: .* `seizure-window`: no cell has classes"),
        ({"adapt": [{"name": "band", "axis": "dept"}]}, "adapt: .* Did you mean 'depth'"),
        ({"adapt": [{"name": "channel-sets", "axis": "depth"}]}, "adapt: .* the montage spread"),
        ({"adapt": [{"name": "heart-rate", "tables": ["x"]}]}, "adapt: .* no table 'x'"),
        (
            {"adapt": ["band"], "study": {"base": {"montage": "tcp", "features": "rhythms"}}},
            "adapt: .* `band`: no cell has features.f_max",
        ),
        (
            {"adapt": ["montage"], "study": {"base": {"montage": "ecg"}}},
            "adapt: .* no cell reads EEG",
        ),
        ({"study": {"base": {"window": 4}}}, "full: study: .* unknown key 'window'"),
        ({"study": {"axes": ["depth"]}}, "full: study: axes: found"),
        ({"reduced": {"split": {"folds": 1}}}, "full and reduced together: split: folds: found 1"),
        ({"published": {"mian": {}}}, "published: .* Did you mean 'main'"),
        ({"published": {"main": {"values": {"dep": 0.9}}}}, "published.main.values: .* 'deep'"),
        ({"published": {"main": {"metric": "event_f1"}}}, "published.main.metric: .* auroc"),
        ({"keeps": ["ltsm"]}, "keeps: .* Did you mean 'lstm'"),
    ],
)
def test_a_paper_that_does_not_hold_together_is_refused(sixth, tmp_path, keys, message):
    with pytest.raises(IctalError, match=f"^sixth.yaml: {message}"):
        ictal.init(tmp_path / "p", study=sixth(**keys))
    assert not (tmp_path / "p").exists()
