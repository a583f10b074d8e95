import pytest
from helpers import run, write, write_edf

import ictal
from ictal import IctalError
from ictal.pipeline.project import Project
from ictal.signals.montages import DOUBLE_BANANA, TEN_TWENTY


def fitted(folder, *, types=("seizure",) * 3, odd=None, full=False, study="tonic-clonic", **edf):
    """Make the study for a corpus with a patient for each type. `odd` is the first one's labels."""
    edf = {"labels": TEN_TWENTY, "seconds": 24, "rates": 200} | edf
    rows = ["file,start,stop,type"]
    for i, kind in enumerate(types):
        write_edf(folder / f"c/p{i}/a.edf", **edf | ({"labels": odd} if odd and not i else {}))
        rows.append(f"p{i}/a.edf,0,{edf['seconds'] // 2},{kind}")
    write(folder / "c/seizures.csv", "\n".join(rows))
    root = ictal.init(folder / "p", data=folder / "c", study=study, full=full)
    return Project(root).params


def test_a_corpus_like_the_papers_is_left_alone(tmp_path):
    params = fitted(tmp_path, types=["tcsz"] * 5, full=True)
    first = params.study.experiments[0]
    assert (params.study.fitted, params.study.bundles, params.split.folds) == ({}, "all", 5)
    assert (first.targets, first.montage.name, first.window_s) == (
        ("tonic-clonic",),
        "referential",
        12,
    )
    assert (len(params.study.experiments), params.experiments) == (21, {})


def test_pairs_with_no_types_at_a_low_rate(tmp_path, capsys):
    params = fitted(tmp_path, labels=DOUBLE_BANANA, rates=128, full=True)
    first = params.study.experiments[0]
    assert (first.task, first.montage.name) == ("detection", "double-banana")
    assert (first.features.f_max, params.split.folds, params.split.targets) == (64, 3, ())
    assert len(params.study.experiments) == 21
    said = capsys.readouterr().err
    assert "no seizure types" in said
    assert all(fitting.why in said for fitting in params.study.fitted.values())


def test_short_pieces_behind_the_ear_and_too_few_of_the_type(tmp_path):
    study = fitted(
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
    assert "in 1 of the patients" in study.fitted["study.base.targets"].why
    assert ["10-10 positions" in cell.misfit for cell in study.cells if cell.misfit] == [True] * 2


def test_a_recording_that_lacks_an_electrode_has_it_masked(tmp_path):
    montage = fitted(tmp_path, odd=TEN_TWENTY[:-2]).study.experiments[0].montage
    assert (montage.name, montage.min_channels) == ("referential", 17)


def test_one_bipolar_recording_makes_the_montage_bipolar(tmp_path):
    montage = fitted(tmp_path, odd=DOUBLE_BANANA).study.experiments[0].montage
    assert montage.name == "double-banana"


@pytest.mark.parametrize(
    ("corpus", "message"),
    [
        ({"labels": ["ECG"]}, "needs EEG"),
        ({"odd": ["ECG"]}, "finds none in p0/a.edf"),
        ({"types": ["tcsz"] * 2}, "needs 3 patients"),
    ],
)
def test_a_corpus_that_cannot_serve_is_told_what_it_lacks(tmp_path, corpus, message):
    with pytest.raises(IctalError, match=message):
        fitted(tmp_path, **corpus)
    assert not (tmp_path / "p").exists()


def test_seizure_types_keeps_the_windows_and_bands_that_the_corpus_bears(tmp_path):
    options = {"seconds": 10, "rates": 128, "study": "seizure-types"}
    params = fitted(tmp_path, types=["fnsz", "absz"] * 2, **options)
    assert list(params.study.axes["window"]) == ["w1", "w2", "w4"]
    assert list(params.study.axes["f_max"]) == ["f12", "f24", "f48", "f64"]
    assert list(params.study.fitted) == ["study.axes.window", "study.axes.f_max"]
    assert list(params.experiments) == ["band-power"]
    with pytest.raises(IctalError, match=r"two classes are needed .* The types are: 3 sz\."):
        fitted(tmp_path / "untyped", **options)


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
    params = fitted(tmp_path, labels=labels, study="tdnn-lstm")
    cells = params.study.experiments
    assert params.promotion.metric == "auroc"
    montages = sorted((cell.montage for cell in cells), key=lambda montage: len(montage.names))
    assert [(one.names[0], len(one.names), one.min_channels) for one in montages] == expected
    assert {cell.window_s for cell in cells} == {22}


def test_the_studies_of_long_recordings_say_what_they_need_and_simulate_it(tmp_path):
    with pytest.raises(IctalError, match="needs 3 s of signal at a stretch"):
        fitted(tmp_path, study="tdnn-lstm", seconds=4, onsets=[0, 1, 5, 6])
    params = Project(ictal.init(tmp_path / "s", study="cascade")).params
    assert (params.simulate["simulated"].preset, params.promotion.metric) == ("long", "event_f1")


def test_mistakes_on_the_command_line(tmp_path):
    def refused(*options):
        return run(tmp_path, "ictal", "init", "p", *options, status=2).stderr

    assert "Did you mean 'tonic-clonic'" in refused("--study", "tonic_clonic")
    assert "Give --study as well" in refused("--full")
    ictal.init(tmp_path / "p")
    assert "a project already" in refused("--study", "tonic-clonic")
