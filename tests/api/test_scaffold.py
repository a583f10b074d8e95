import shutil

import pytest
from helpers import run, write, write_edf

import ictal
from ictal import IctalError
from ictal.pipeline.project import Project
from ictal.signals.montages import TEN_TWENTY


def test_a_project_is_committed_private_and_linked_to_several_corpora(corpus, tmp_path):
    write_edf(tmp_path / "2024 Zoë/p/a.edf")
    write_edf(tmp_path / "x/tiny/p/a.edf")
    root = ictal.init(
        tmp_path / "p", data=[corpus, tmp_path / "2024 Zoë"], test=tmp_path / "x/tiny"
    )
    params = Project(root).params
    assert {name: c.role for name, c in params.corpora.items()} == {
        "tiny": "train",
        "corpus-2024-Zoe": "train",
        "tiny-2": "test",
    }
    assert params.simulate == {}
    assert list(params.experiments) == ["band-power", "lstm", "roaming", "fine-tuned"]
    assert (root / "data/tiny").resolve() == corpus
    assert run(root, "git", "status", "--porcelain").stdout == ""
    assert "analytics = false" in (root / ".dvc/config").read_text()
    assert "MODE: committed" in (root / ".github/workflows/gate.yml").read_text()


def test_the_experiments_adapt_to_a_corpus_of_ecg_and_a_moved_corpus_is_linked_again(
    tmp_path, capsys
):
    write_edf(tmp_path / "heart/p/a.edf", labels=["ECG"])
    root = ictal.init(tmp_path / "p", data=tmp_path / "heart")
    assert {name: e.montage.names for name, e in Project(root).params.experiments.items()} == {
        "band-power": ("ECG",)
    }
    assert "lstm is left out" in capsys.readouterr().err
    params = (root / "params.yaml").read_text()
    ictal.init(root, data=shutil.move(tmp_path / "heart", tmp_path / "moved"))
    assert (root / "data/heart/p/a.edf").is_file()
    write_edf(tmp_path / "more/p/a.edf")
    with pytest.raises(IctalError, match="has no corpus 'more'"):
        ictal.init(root, data=tmp_path / "more")
    assert (root / "params.yaml").read_text() == params


def test_a_users_own_files_are_kept(tmp_path):
    write(tmp_path / "README.md", "mine")
    write(tmp_path / ".gitignore", "secret")
    write(tmp_path / "params.yaml", "mine")
    with pytest.raises(IctalError, match=r"already holds params\.yaml"):
        ictal.init(tmp_path)
    (tmp_path / "params.yaml").unlink()
    ictal.init(tmp_path)
    assert (tmp_path / "README.md").read_text() == "mine"
    assert (tmp_path / ".gitignore").read_text().startswith("secret\n")


@pytest.mark.parametrize(
    ("corpora", "message"),
    [
        ({"data": "empty"}, "holds no recordings"),
        ({"data": "nowhere"}, "not a folder"),
        ({"test": "c"}, "Give --data as well"),
        ({"data": "c", "test": "c/p"}, "the same recordings"),
        ({"data": "."}, "inside the corpus"),
    ],
)
def test_a_mistake_leaves_nothing_behind(tmp_path, corpora, message):
    (tmp_path / "empty").mkdir()
    write_edf(tmp_path / "c/p/a.edf")
    with pytest.raises(IctalError, match=message):
        ictal.init(tmp_path / "new", **{role: tmp_path / name for role, name in corpora.items()})
    assert not (tmp_path / "new").exists()


def test_an_experiment_whose_window_fits_no_seizure_is_left_out(tmp_path, capsys):
    rows = ["file,start,stop"]
    for patient in "abc":
        for name, seconds in (("ictal", 10), ("background", 30), ("later", 30)):
            write_edf(tmp_path / f"c/{patient}/{name}.edf", labels=TEN_TWENTY, seconds=seconds)
        rows.append(f"{patient}/ictal.edf,0,10")
    write(tmp_path / "c/seizures.csv", "\n".join(rows))
    params = Project(ictal.init(tmp_path / "p", data=tmp_path / "c")).params
    assert list(params.experiments) == ["band-power", "lstm"]
    assert "roaming is left out: most patients' seizure is in pieces" in capsys.readouterr().err


def test_a_study_of_long_recordings_has_them_simulated(tmp_path):
    params = Project(ictal.init(tmp_path, study="cascade")).params
    assert (params.simulate["simulated"].preset, params.promotion.metric) == ("long", "event_f1")
    assert params.simulate["simulated"].seizure_s == (70, 130)


def test_a_corpus_that_cannot_serve_a_study_leaves_nothing_behind(tmp_path):
    write_edf(tmp_path / "c/p/a.edf", labels=["ECG"])
    with pytest.raises(IctalError, match="needs EEG"):
        ictal.init(tmp_path / "p", data=tmp_path / "c", study="cascade")
    assert not (tmp_path / "p").exists()


def test_mistakes_in_asking_for_a_study(tmp_path):
    refused = run(tmp_path, "ictal", "init", "p", "--study", "tonic_clonic", status=2)
    assert "Did you mean 'tonic-clonic'" in refused.stderr
    with pytest.raises(IctalError, match="Give --study as well"):
        ictal.init(tmp_path / "p", full=True)
    ictal.init(tmp_path / "p")
    with pytest.raises(IctalError, match="a project already"):
        ictal.init(tmp_path / "p", study="tonic-clonic")
