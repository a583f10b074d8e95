"""DVC depends on ictal's own listing of a corpus, and not on its folder."""

import pytest
from helpers import read_json, run, write, write_edf

import ictal
from ictal.api.registry import _stale_stages
from ictal.dataset.catalog import Catalog
from ictal.pipeline.project import Project


@pytest.mark.slow
def test_linked_folders_unfetched_files_and_a_corpus_that_is_a_dvc_project(tmp_path):
    corpus = tmp_path / "ward"
    write_edf(corpus / "p1/a.edf", labels=["E1", "E2"], notes=[(1, 5, "Seizure")])
    write_edf(tmp_path / "elsewhere/a.edf")
    (corpus / "p2").symlink_to(tmp_path / "elsewhere")
    (corpus / "p1/b.edf").symlink_to("../.git/annex/objects/b.edf")
    run(corpus, "git", "init")
    run(corpus, "dvc", "init")
    project = Project(ictal.init(tmp_path / "project", data=corpus, channel_map={"E1": "C3"}))

    def seizures_after_repro():
        said = run(project.root, "dvc", "repro", "ingest").stdout
        return len(Catalog.load(project.catalogs / "ward").events), "stages/ingest.py" in said

    def stale():
        return [text for text in _stale_stages(project) if not text.endswith("has never run")]

    assert seizures_after_repro() == (1, True)
    (corpus / "p1/a.edf").touch()
    assert (seizures_after_repro(), stale()) == ((1, False), [])
    write(tmp_path / "elsewhere/a_seizures.csv", "start,stop\n1,4\n")
    assert stale() == ["list@ward has changes in data/ward"]
    assert seizures_after_repro() == (2, True)
    run(project.root, "python", "stages/validate.py", status=2)
    (error,) = [
        p for p in read_json(project.validation_file)["problems"] if p["severity"] == "error"
    ]
    assert (error["path"], "datalad get" in error["message"]) == ("ward/p1/b.edf", True)
