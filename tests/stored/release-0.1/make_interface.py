"""Print interface.json: `python make_interface.py`, with commit 195f839."""

import inspect
import json
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from test_public_interface import commands, described_options, described_signature, parsed

import ictal
from ictal.core.compute import Compute
from ictal.core.files import to_json
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.simulator.corpus import Simulation
from ictal.dataset.rules import Validation
from ictal.dataset.splits import LeakySplit, SplitSettings
from ictal.experiments.experiment import Dimension, Experiment, Search
from ictal.experiments.gate import Gate
from ictal.experiments.promotion import Promotion
from ictal.experiments.rules import Rule
from ictal.experiments.studies.grid import Fitting, Study
from ictal.experiments.studies.papers import paper_names
from ictal.experiments.studies.table import Best, Table
from ictal.features.base import FEATURES
from ictal.models.base import MODELS
from ictal.pipeline import stages
from ictal.pipeline.params import Params
from ictal.scoring.metrics import HIGHER_IS_BETTER
from ictal.scoring.steps import STEPS
from ictal.signals.montages import MONTAGES
from ictal.training.augment import AUGMENTATIONS
from ictal.training.losses import LOSSES
from ictal.training.recipe import SCHEMES, Optimizer
from ictal.training.samplers import SAMPLERS

functions, attributes = {}, {}
for name in ictal.__all__:
    if not inspect.isclass(one := getattr(ictal, name)):
        functions[name] = one
        continue
    own = [base for base in one.__mro__ if base.__module__.startswith("ictal")]
    keys = {key for base in own for key in [*vars(base), *inspect.get_annotations(base)]}
    keys -= {*dir(BaseModel), "of"}  # InputSpec.of takes an object that is not public.
    attributes[name] = sorted(key for key in keys if key[0] != "_")
    members = {f"{name}.{key}": getattr(one, key, None) for key in attributes[name]}
    functions |= {key: member for key, member in members.items() if inspect.isroutine(member)}
functions |= {"InputSpec": ictal.InputSpec, "Verdict": ictal.Verdict}
for name, one in vars(stages).items():
    if inspect.isfunction(one) and one.__module__ == stages.__name__:
        functions[f"pipeline.stages.{name}"] = one

TREES = {"montage": "double-banana", "features": "band-power", "model": "xgboost"}
NETWORK = {"montage": "double-banana", "features": "log-spectra", "window_s": 4, "model": "lstm"}
ECG = {"task": "ecg-detection", "montage": "ecg", "window_s": 10}
EXPERIMENTS = {
    "trees": TREES,
    "network": NETWORK,
    "graph": NETWORK | {"model": "dcrnn"},
    "rhythms": NETWORK | {"features": "rhythms", "window_s": 18},
    "long-rhythms": NETWORK | {"features": "rhythms", "window_s": 24},
    "wavelets": NETWORK | {"features": "wavelets"},
    "lfcc": NETWORK | {"features": "lfcc", "window_s": 21},
    "waveform": ECG | {"features": "waveform", "model": "resnet-18-1d"},
    "heart-rate": ECG | {"features": "heart-rate", "window_s": None, "model": "rate-rise"},
    "types": {
        "task": "seizure-type",
        "montage": "tcp",
        "features": "log10-spectra",
        "model": "knn",
    },
}
TABLE = {"title": "Seeds", "rows": ["seed"]}
STUDY = {"name": "s", "base": TREES, "axes": {"seed": {"one": {"seed": 1}}}}
COMMON = {
    "simulate": {"a": {}},
    "corpora": {"a": {}, "b": {}},
    "validation": {},
    "split": {},
    "promotion": {},
    "gate": {"rules": {"auroc": {"tolerance": 0.1}}},
}
CONTEXTS = {name: {"experiments": {"e": one}} for name, one in EXPERIMENTS.items()}
CONTEXTS["study"] = {"experiments": {}, "study": STUDY | {"tables": {"t": TABLE, "u": dict(TABLE)}}}
CONTEXTS["search"] = {
    "experiments": {"e": TREES | {"search": {"space": {"seed": {"choices": [1]}}}}}
}
E = "experiments.e"
BLOCKS = [  # Each block's place, and the keys that it needs.
    ("", Params, {}),
    ("simulate.a", Simulation, {}),
    ("corpora.a", CorpusSettings, {}),
    ("validation", Validation, {}),
    ("split", SplitSettings, {}),
    (E, Experiment, {}),
    (f"{E}.optimizer", Optimizer, {}),
    (f"{E}.search", Search, {"space": {"seed": {"choices": [1]}}}),
    (f"{E}.search.space.seed", Dimension, None),
    (f"{E}.leaky_split", LeakySplit, {"by": "window"}),
    ("study", Study, {}),
    ("study.tables.t", Table, {}),
    ("study.tables.u.best", Best, {"of": "t"}),
    ("study.fitted.seed", Fitting, {"to": 1, "why": "to suit the corpus"}),
    ("promotion", Promotion, {}),
    ("gate", Gate, {}),
    ("gate.rules.auroc", Rule, {}),
    ("compute", Compute, {}),
]
PARTS = {
    "montage": MONTAGES,
    "features": FEATURES,
    "model": MODELS,
    "loss": LOSSES,
    "augment.0": AUGMENTATIONS,
    "sampler": SAMPLERS,
    "training": SCHEMES,
    "postprocess.0": STEPS,
}
for key, registry in PARTS.items():
    for name in registry.builtin:
        needs = {"name": name} | ({"channels": ["F7-T7"]} if name == "custom" else {})
        BLOCKS.append((f"{E}.{key}", registry.find(name), needs))


def literals(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [value for inner in get_args(annotation) for value in literals(inner)]


def attempt(context, place, block):
    try:
        return parsed(COMMON | CONTEXTS[context], place, block)
    except ictal.IctalError:
        return None


cases = {}


def case(context, place, needs):
    blank = {"place": place, "context": context, "needs": needs, "defaults": {}, "values": {}}
    return cases.setdefault(json.dumps([context, place, needs]), blank)


for place, settings, needs in BLOCKS:
    needs = needs or {}
    own = ["study"] if "study" in place else ["search"] if "space" in place else list(EXPERIMENTS)
    case(next(c for c in own if attempt(c, place, needs)), place, needs)
    for key, field in settings.model_fields.items():
        if not field.is_required() and (key, place) != ("choices", f"{E}.search.space.seed"):
            default = json.loads(json.dumps({} if field.default_factory else field.default))
            context = next(
                c
                for c in own
                if (plain := attempt(c, place, needs))
                and plain == attempt(c, place, needs | {key: default})
            )
            case(context, place, needs)["defaults"][key] = default
        named = {("promotion", "metric"): HIGHER_IS_BETTER, ("study", "paper"): paper_names()}
        for value in named.get((place, key)) or literals(field.annotation):
            context = next(c for c in own if attempt(c, place, needs | {key: value}))
            case(context, place, needs)["values"].setdefault(key, []).append(value)

snapshot = {
    "names": ictal.__all__,
    "attributes": attributes,
    "signatures": {name: described_signature(one) for name, one in functions.items()},
    "commands": {name: described_options(one) for name, one in commands().items()},
    "params": {"common": COMMON, "contexts": CONTEXTS, "blocks": list(cases.values())},
}
print(to_json(snapshot), end="")
