"""A project whose model, features, loss and augmentation are the manual's plugins."""

import shutil

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
from helpers import copy_project, eeg_like, prepared_project, run_stages
from manual import blocks, write_plugins
from ruamel.yaml import YAML

import ictal
from ictal.experiments.crossval import training_code
from ictal.features.store import FeatureStore
from ictal.pipeline.project import Project
from ictal.signals.montages import TEN_TWENTY

PAGE = "docs/extending.md"
OWN = next(YAML(typ="safe").load(text) for _, text in blocks(PAGE) if "\n  own:" in text)
FILES = ["_maths.py", "jitter.py", "line_length.py", "smoothed.py", "tcn.py"]


@pytest.fixture
def root(tmp_path):
    root = copy_project(prepared_project(), tmp_path / "p", OWN | {"compute.jobs": 2})
    return write_plugins(PAGE, root).parent


@pytest.mark.slow
def test_an_edit_redoes_only_what_it_affects(root):
    def keys(name=None, old="", new=""):
        if name:
            file = root / "plugins" / name
            file.write_text(file.read_text().replace(old, new))
        project = Project(root)
        own = project.experiment("own")
        return np.array([FeatureStore(own, root, project.cache).digest, training_code(own)])

    for edit, changed in [
        (("_maths.py", "def ", "# A comment.\ndef "), [False, False]),
        (("tiny.py", "16", "8"), [False, False]),
        (("_maths.py", "1e-3", "1e-2"), [True, True]),
        (("smoothed.py", "return ", "return 2 * "), [False, True]),
        (("jitter.py", "+=", "-="), [False, True]),
    ]:
        assert (keys() != keys(*edit)).tolist() == changed, edit


@pytest.mark.slow
def test_it_trains_on_workers_and_its_version_outlives_the_projects_files(root):
    project = run_stages(root, first="featurize", last="promote")
    run = project.run("own")
    losses = run.training.final.history["train_loss"]
    assert losses[-1] < 0.9 * losses[0]
    assert sorted(file.name for file in run.plugins.iterdir()) == FILES
    assert ", ".join(FILES) in next(root.glob("registry/detection/*.md")).read_text()
    signal, given = eeg_like(19, 128 * 41), {"sfreq": 128, "ch_names": list(TEN_TWENTY)}
    expected = ictal.load_detector(run.bundle, project=root).detect(signal, **given).scores
    assert expected["score"].nunique() == 41  # Not one for each stride.
    logged = next(root.glob("mlartifacts/**/MLmodel")).parent

    (root / "plugins/_maths.py").write_text("1 / 0")
    with pytest.raises(ictal.IctalError, match=r"_maths\.py, line 1, raised ZeroDivisionError"):
        ictal.load_detector(run.bundle, project=root)  # By its path, it brings no code.
    shutil.rmtree(root / "plugins")
    stream = ictal.load_detector(project=root).stream(**given)
    parts = [*map(stream.push, np.array_split(signal, 23, axis=1)), stream.close()]
    streamed = pd.concat(part.scores for part in parts)
    served = mlflow.pyfunc.load_model(str(logged)).predict({"signal": signal} | given)
    for found in (streamed, served):
        np.testing.assert_allclose(found["score"], expected["score"], atol=1e-5)
