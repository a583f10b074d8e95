"""The manual's plugins pass the checks, and each check catches a fault that is put into one."""

import re

import pytest
import torch
from manual import write_plugins

import ictal

SMALL = {"features": "line_length", "montage": {"name": "custom", "channels": ["C3", "C4"]}}
HEAD = "self.head(self.each(windows).mean(dim=1).amax(dim=1))"
LAYER = "self.head = nn.Linear(hidden, spec.classes)"
CROSS = "nn.functional.cross_entropy(log_proba, classes, label_smoothing=self.smoothing)"
NOISE = "windows += rng.normal(0, self.deviation, windows.shape)"
METHOD = "    def transform("


def adding(method, result):
    return METHOD, f"    def {method}: return {result}\n{METHOD}"


FAULTS = [
    ("tiny", HEAD, f"{HEAD}[:, :, None].repeat(1, 1, 2)", "gives a logit for each class"),
    ("tiny", "self.each(windows)", "self.each(windows / windows.abs())", "takes masked signal"),
    ("tiny", "self.each(windows)", "self.each(windows - windows.mean(0))", "window by itself"),
    ("tiny", LAYER, f"{LAYER}; self.spare = nn.Linear(1, 1)", "every parameter`.*spare.weight"),
    ("tiny", "= nn.Linear(hidden, spec.classes)", "= nn.Linear(hidden, 2).forward", "by saving"),
    ("tiny", HEAD, f"{HEAD}.tanh() / 9", "learns an obvious seizure"),
    ("tiny", HEAD, "self.head(windows)", "tiny.py, line 21, raised RuntimeError"),
    ("tcn", ").transpose(1, 2)\n", ")\n", r"shape \(6, 2, 8\).*\(batch, steps, classes\)"),
    ("line_length", "axis=-1))\n", "axis=-1))[:, [0, 1, 2]]\n", "line 14, raised IndexError"),
    ("line_length", "return safe_log", "return np.log", "takes flat signal"),
    ("line_length", "step.mean(axis=-1)", "step.mean(axis=-1) / len(step)", "frame by itself"),
    ("line_length", *adding("gain_response(self)", 2), "response to gain"),
    ("line_length", *adding("frequencies(self)", "np.ones(9)"), "its frequencies"),
    ("line_length", *adding("finish(self, windows)", "windows[:, ::2]"), "shape of a window"),
    ("smoothed", CROSS, f"-{CROSS}", "favours the true class`.*sign"),
    ("smoothed", CROSS, f"{CROSS}.item()", "scalar tensor"),
    ("smoothed", CROSS, f"{CROSS} / classes.sum()", "batch of one class"),
    ("smoothed", "entropy(log_proba", "entropy(log_proba.exp().log()", "extreme logits"),
    ("jitter", "windows +=", "return windows +", "in place"),
    ("jitter", NOISE, "import random; windows += random.random()", "decided by the seed"),
    ("jitter", NOISE, "windows[:] = rng.random(windows.shape)", "gives values to a masked"),
    ("jitter", NOISE, "windows -= windows.mean(axis=2, keepdims=True)", "whole window NaN"),
]


@pytest.fixture
def plugins(tmp_path):
    return write_plugins("docs/extending.md", tmp_path)


@pytest.mark.parametrize(
    ("name", "count"), [("tiny", 6), ("tcn", 6), ("line_length", 6), ("smoothed", 3), ("jitter", 3)]
)
def test_the_manuals_plugins_pass_and_leave_the_callers_seed_alone(plugins, name, count):
    state = torch.get_rng_state()
    assert len(ictal.check_plugin(plugins / f"{name}.py")) == count
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(("name", "right", "wrong", "message"), FAULTS, ids=[f[3] for f in FAULTS])
def test_a_fault_is_caught(plugins, name, right, wrong, message):
    file = plugins / f"{name}.py"
    file.write_text(file.read_text().replace(right, wrong))
    with pytest.raises(ictal.IctalError, match=f"{re.escape(str(file))} fails .*{message}"):
        ictal.check_plugin(file, **SMALL)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("absent", {}, "absent.py is not a plugin"),
        ("plain", {}, "plain.py defines no component"),
        ("tiny", {"options": {"hiden": 3}}, "tiny.py: unknown key 'hiden'. Did you mean 'hidden'"),
        ("tiny", {"features": "spectra"}, "tiny.py: features: unknown features 'spectra'"),
        ("tcn", {"window_s": 1}, "tcn.py cannot be checked: .*Set window_s to 2 or more"),
    ],
)
def test_a_call_that_cannot_be_checked_says_why(plugins, name, arguments, message):
    (plugins / "plain.py").write_text("X = 1")
    with pytest.raises(ictal.IctalError, match=message):
        ictal.check_plugin(plugins / f"{name}.py", **arguments)
