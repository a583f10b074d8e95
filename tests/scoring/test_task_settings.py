"""The settings that each task implies, and those that it refuses."""

import pytest
from helpers import TREES, TYPES

from ictal import IctalError
from ictal.experiments.settings import Experiment


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"classes": {"one": ["focal"]}}, "two classes or more"),
        ({"classes": {}}, "two classes or more"),
        ({"classes": {"a": "fnsz", "b": ["focal"]}}, "sz_foc is in both a and b"),
        ({"classes": {"a": "focal", "b": None}}, "b lists no seizure types"),
        ({"classes": {"a": "focal", "b": "absense"}}, "unknown seizure type 'absense'"),
        ({"classes": {"a": "focal", "=b": "absence"}}, "Begin it with a letter"),
        ({"classes": ["focal", "absence"]}, "block of `key: value` lines"),
        ({"task": "detection", "overlap": 0.5}, "no `overlap`. It is for the task seizure-type"),
        ({"task": "detection", "leaky_split": {"by": "seizure"}}, "by seizure. Set `by` to window"),
        ({"task": "detection", "postprocess": None}, "postprocess is empty"),
        ({"targets": ["focal"]}, "takes no `targets`"),
        ({"stride_s": 2, "window_s": 2}, "Set `overlap` instead"),
        ({"overlap": 75}, "less than 1"),
        ({"postprocess": ["threshold"]}, "takes no `postprocess`"),
        ({"training": {"name": "supervised", "patience": 2}}, "has no validation patients"),
        ({"model": "lstm", "loss": "focal"}, "is for detection"),
        ({"model": "resnet-50", "features": "correlations"}, "a row for each channel"),
        ({"model": "resnet-50", "augment": ["scale"]}, "sees each window once"),
        ({"search": {"metric": "auroc", "space": {"seed": {"choices": [1]}}}}, "has no auroc"),
    ],
)
def test_settings_that_cannot_work_say_why(change, message):
    with pytest.raises(IctalError, match=message):
        Experiment.parse(TYPES | change, "params")


def test_targets_and_the_task_imply_each_other():
    assert Experiment(**TREES, targets=["absence"]).task == "targeted-detection"
    assert Experiment(**TREES, task="targeted-detection").targets == ("tonic-clonic",)
    with pytest.raises(IctalError, match="takes no `targets`"):
        Experiment.parse(TREES | {"task": "detection", "targets": ["absence"]}, "params")
