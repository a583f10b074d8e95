import shutil
import sys

import pytest
from helpers import ROOT, run, set_params, write

from ictal import IctalError
from ictal.pipeline.params import Params


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("split.fold", 3, "split: unknown key 'fold'. Did you mean 'folds'"),
        ("split.folds", 1, "split.folds: found 1"),
        ("split.folds", True, "not a true-or-false key"),
        ("experiments.lstm.model.name", "lsmt", "unknown model 'lsmt'. Did you mean 'lstm'"),
        ("experiments.lstm.model.hiden", 3, "experiments.lstm.model: unknown key 'hiden'"),
        ("experiments.lstm.optimizer.lr", -1, "experiments.lstm.optimizer.lr: found -1"),
        ("experiments.lstm.features.f_max", 300, "above half of sfreq"),
        ("experiments.lstm.train_stride_s", 9, "train_stride_s is 9, but a window covers 8 s"),
        ("experiments.lstm.montage", "any", "need fixed channels"),
        (
            "experiments.lstm.search.space",
            {"model.hiden": {"low": 1, "high": 2}},
            "Did you mean 'hidden'",
        ),
        (
            "experiments.lstm.search.space",
            {"model.dropout": {"low": 0, "high": 2}},
            "search.space.model.dropout",
        ),
        ("experiments.band-power.augment", ["mirror"], "no left and right"),
        ("experiments.band-power.loss", "cross-entropy", "takes no `loss`"),
        ("corpora.a b", {}, "letters, digits"),
        ("corpora.simulated.role", "test", "Give one the role train"),
        ("gate.rules.auc", {"tolerance": 1}, "Did you mean 'auroc'"),
        ("compute", {"scheduler": "head-node"}, "Give a host and port"),
        ("compute", {"scheduler": "tcp://me:pw@head:8786"}, "found a login, which"),
        ("format", 2, "Upgrade ictal"),
    ],
)
def test_a_mistake_is_named(tmp_path, key, value, message):
    shutil.copy(ROOT / "params.yaml", tmp_path)
    set_params(tmp_path, {key: value})
    with pytest.raises(IctalError, match=message):
        Params.load(tmp_path / "params.yaml")


@pytest.mark.parametrize("text", ["split:\n\tfolds: 3\n", "split: {}\nsplit: {}\n"])
def test_broken_yaml_gives_the_line(tmp_path, text):
    with pytest.raises(IctalError, match="line 2"):
        Params.load(write(tmp_path / "params.yaml", text))


def test_the_reference_pages_are_made_from_the_code(tmp_path):
    run(ROOT, sys.executable, "docs/make_reference.py", tmp_path)
    for page in ("params.md", "api.md"):
        made = (tmp_path / page).read_text(encoding="utf-8")
        assert made == (ROOT / "docs" / page).read_text(encoding="utf-8"), "Run `make docs`."
