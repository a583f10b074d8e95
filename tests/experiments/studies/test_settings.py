import pytest
from helpers import NETWORK, TREES

from ictal import IctalError
from ictal.experiments.studies.settings import Study, merged

STUDY = {
    "name": "mine",
    "base": NETWORK,
    "axes": {
        "model": {"small": None, "wide": {"model": {"hidden": 16}}, "trees": {"model": "xgboost"}},
        "loss": {"dice": {"loss": "dice"}, "focal": {"loss": "focal"}},
        "seed": {"s0": {"seed": 0}, "s1": {"seed": 1}},
    },
    "tables": {
        "one": {"title": "A", "rows": "loss", "columns": "model"},
        "two": {"title": "B", "rows": ["seed"], "fixed": {"loss": "dice", "model": "wide"}},
    },
}


def test_blocks_merge_but_lists_and_other_components_replace():
    base = {"model": {"name": "lstm", "hidden": 8}, "loss": "focal", "augment": ["scale"]}
    assert merged(base, {"model": {"layers": 1}, "loss": {"gamma": 1}, "augment": []}) == {
        "model": {"name": "lstm", "hidden": 8, "layers": 1},
        "loss": {"name": "focal", "gamma": 1},
        "augment": [],
    }
    assert merged(base, {"model": {"name": "dcrnn"}})["model"] == {"name": "dcrnn"}
    assert merged({"hops": 1}, {"name": "dcrnn"}) == {"name": "dcrnn", "hops": 1}
    assert merged(base, {"model": "lstm"})["model"] == base["model"]


def test_another_strategy_keeps_the_options_that_all_strategies_have():
    base = {"training": {"name": "next-clip", "epochs": 3, "patience": 2}}
    for change in ("supervised", {"name": "supervised"}):
        found = merged(base, {"training": change})
        assert found == {"training": {"name": "supervised", "patience": 2}}


def test_tables_give_each_cell_once_and_an_incompatible_one_says_why():
    study = Study.parse(STUDY, "params")
    cells = {cell.name: cell for cell in study.cells}
    names = [f"{loss}_{m}" for loss in ("dice", "focal") for m in ("small", "wide", "trees")]
    assert list(cells) == [*names, "dice_wide_s1"]
    assert study.first_step.cell_at(study.first_step.tables["two"][0]) is cells["dice_wide"]
    wide = cells["focal_wide"].experiment
    assert (wide.model.hidden, wide.model.layers, wide.loss.name) == (16, 1, "focal")
    assert cells["dice_trees"].experiment is None
    assert "takes no `loss`" in cells["dice_trees"].why_not_valid


def test_a_second_step_takes_the_best_rows_and_shares_the_first_steps_cells():
    first = {"title": "A", "rows": ["loss", "seed"], "columns": "model"}
    tables = {
        "later": first | {"best": {"of": "first", "rows": 1, "per": "loss"}},
        "first": first | {"only": {"model": ["small"]}},
    }
    study = Study.parse(STUDY | {"tables": tables}, "params")
    fold_means = {"dice_s0_small": 0.5, "dice_s1_small": 0.6, "focal_s0_small": 0.1}
    plan = study.second_step(lambda cell, metric: fold_means.get(cell.name))
    later = [plan.cell_at(place) for place in plan.tables["later"]]
    assert [(cell.name, cell.chosen_by_results) for cell in later if cell.experiment] == [
        ("dice_s1_small", False),
        ("dice_s1_wide", True),
        ("focal_s0_small", False),
        ("focal_s0_wide", True),
    ]
    assert study.second_step(lambda cell, metric: None).tables["later"] == []


def test_the_order_of_keys_changes_no_cell():
    def backwards(block):
        is_block = isinstance(block, dict)
        return {key: backwards(block[key]) for key in reversed(block)} if is_block else block

    one, other = (Study.parse(block, "params").cells for block in (STUDY, backwards(STUDY)))
    assert {cell.name: cell for cell in one} == {cell.name: cell for cell in other}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tables": {"one": {"rows": ["los"]}}}, "no axis 'los'. Did you mean 'loss'"),
        ({"tables": {"one": {"columns": "loss"}}}, "names the axis loss twice"),
        ({"tables": {"two": {"fixed": {"loss": "dise"}}}}, "no level 'dise'. Did you mean 'dice'"),
        ({"axes": {"seed": {"s1": {"sed": 1}}}}, "dice_wide_s1: unknown key 'sed'"),
        ({"axes": {"seed": {"s1": {"targets": ["absence"]}}}}, "differ in `targets`"),
        ({"axes": {"seed": {"s1": {"task": "ecg-detection"}}}}, "differ in `task`"),
        ({"axes": {"seed": {"a/b": {}}}}, "letters, digits"),
        ({"axes": {"seed": {4: {}}}}, "the name 4 .* Begin it with a letter"),
        ({"base": {"montage": "any"}}, "no cell applies.*need fixed channels"),
        ({"base": TREES | {"optimizer": {"lr": -1}}}, "optimizer.lr: found -1"),
        ({"tables": {"one": {"only": {"loss": ["dise"]}}}}, "only.loss: no level 'dise'"),
        ({"tables": {"one": {"summarise": "model"}}}, "summarise: no row axis 'model'"),
        ({"tables": {"one": {"best": {"of": "two"}}}}, "best.of: no first-step table with these"),
        ({"tables": {"one": {"also": "macro_f1"}}}, "task has no macro_f1"),
        (
            {
                "base": {"task": "seizure-type", "leaky_split": {"by": "seizure"}},
                "axes": {"loss": {"dice": {"loss": None}}},
            },
            "no cell could win. The first has a leaky split",
        ),
        ({"paper": "tonic"}, "unknown paper 'tonic'"),
    ],
)
def test_a_mistake_is_an_error_and_not_a_skipped_cell(change, message):
    with pytest.raises(IctalError, match=message):
        Study.parse(merged(STUDY, change), "params")
