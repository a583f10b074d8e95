"""Every name, argument, flag and params key of release 0.1 still works. More may be added.

`stored/release-0.1/interface.json` was taken from the release. Never change it to pass a test.
"""

import copy
import functools
import inspect
import json
from pathlib import Path

import pytest
import typer
from helpers import write_edf

import ictal
import ictal.pipeline.stages
from ictal.cli.commands import app
from ictal.pipeline.params import Params

STORED = Path(__file__).parent / "stored/release-0.1"
RELEASE = json.loads((STORED / "interface.json").read_text())
# An alias need not show in a signature, so its default is read from the argument's new name.
RENAMED = {"shares": "contributions"}
# No model still means the champion in a project. Outside one, it was an error and is `pretrained`.
CHAMPION = "detection@champion"


def described_signature(function):
    """Each argument's name, its kind, and the `repr` of its default if it has one."""
    return {
        name: [one.kind.name, None if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
    }


def commands(command=None, name="ictal"):
    command = command or typer.main.get_command(app)
    found = {name: command}
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{name} {word}")
    return found


def described_options(command):
    """Each option by its flag, and each positional argument by its position."""
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    return {
        flag: {
            "required": one.required,
            "switch": getattr(one, "is_flag", False),
            "repeats": one.multiple or one.nargs != 1,
            "default": None if one.default is None else str(one.default),
        }
        for one in command.params
        for flag in ([str(arguments.index(one))] if one in arguments else one.opts)
    }


def parsed(params, place, keys):
    """Parse `params` with `keys` set in the block at a dotted place, and return every setting."""
    params = block = copy.deepcopy(params)
    steps = place.split(".") if place else []
    if place.endswith(".0"):  # The first component of a list.
        last = ["threshold"] if "postprocess" in steps and keys["name"] != "threshold" else []
        after = keys["name"] in ("bridge", "min-length", "absorb")
        params["experiments"]["e"][steps[-2]] = [*last, keys] if after else [keys, *last]
    else:
        for step in steps:
            if not isinstance(block.get(step), dict):
                block[step] = {}
            block = block[step]
        block.update(keys)
    return Params.parse(params, "params.yaml").model_dump(mode="json")


def test_every_name_is_still_exported():
    assert set(RELEASE["names"]) <= set(ictal.__all__)
    assert [name for name in ictal.__all__ if not callable(getattr(ictal, name))] == []


@pytest.mark.parametrize("name", RELEASE["attributes"])
def test_a_class_keeps_its_attributes(name):
    owner = getattr(ictal, name)
    fields = [key for base in owner.__mro__ for key in inspect.get_annotations(base)]
    assert set(RELEASE["attributes"][name]) <= {*dir(owner), *fields}


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_a_function_takes_the_calls_that_it_took(name):
    then = RELEASE["signatures"][name]
    now = described_signature(functools.reduce(getattr, name.split("."), ictal))
    for position, (argument, (kind, default)) in enumerate(then.items()):
        current = RENAMED[argument] if RENAMED.get(argument) in now else argument
        assert now[current][0] in (kind, "POSITIONAL_OR_KEYWORD")
        assert kind == "KEYWORD_ONLY" or list(now)[position] == argument
        assert default is None or now[current][1] == default.replace(repr(CHAMPION), "None")
    required = [key for key, (kind, default) in now.items() if not default and "VAR_" not in kind]
    assert set(required) <= then.keys()


@pytest.mark.parametrize("function", ["detect", "follow"])
def test_the_argument_shares_still_asks_for_channel_contributions(function, tmp_path):
    recording, trees = write_edf(tmp_path / "a.edf"), STORED / "project/build/models/trees"
    with pytest.raises(ictal.IctalError, match=r"gives no .*(shares|contributions)"):
        getattr(ictal, function)(recording, tmp_path / "out", model=trees, shares=True)


@pytest.mark.parametrize("name", RELEASE["commands"])
def test_a_command_keeps_its_arguments_flags_and_defaults(name):
    then, now = RELEASE["commands"][name], described_options(commands()[name])
    if then.get("--model", {}).get("default") == CHAMPION:
        then = then | {"--model": then["--model"] | {"default": None}}
    if name == "ictal review":  # It took one path, and now takes several too.
        then = then | {"0": then["0"] | {"repeats": True}}
    if name == "ictal detect":  # With --lsl, it needs no path.
        then = then | {"0": then["0"] | {"required": False}}
    assert {flag: now.get(flag) for flag in then} == then
    assert {flag for flag in now if now[flag]["required"]} <= then.keys()


@pytest.mark.parametrize(
    "block",
    RELEASE["params"]["blocks"],
    ids=lambda block: "-".join([block["place"], block["needs"].get("name", ""), block["context"]]),
)
def test_a_params_block_keeps_its_keys_defaults_and_values(block):
    params = RELEASE["params"]["common"] | RELEASE["params"]["contexts"][block["context"]]

    def settings(**keys):
        return parsed(params, block["place"], block["needs"] | keys)

    if block["defaults"] or not block["values"]:  # Some contexts suit only one of the values.
        assert settings(**block["defaults"]) == settings()
    for key, values in block["values"].items():
        distinct = {json.dumps(settings(**{key: value})) for value in values}
        assert len(distinct) == len(values), key
