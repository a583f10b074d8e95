"""Run the projects that this folder was cut from: `python make.py SCRATCH`, with commit 195f839."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import mlflow.pyfunc
from helpers import NETWORK, TAUGHT, TREES, TYPES, here_and_away, noise, run_stages, set_params

import ictal
from ictal.pipeline import stages
from ictal.signals.montages import TEN_TWENTY

HOME = Path(sys.argv[1]).resolve()
KEPT = HOME / "release-0.1"
CLASSES = {"focal": ["sz_foc"], "generalised": ["sz_gen"]}
SEARCH = {"trials": 3, "space": {"optimizer.lr": {"low": 0.003, "high": 0.03, "log": True}}}
DEPTH = {"trials": 2, "space": {"model.max_depth": {"low": 1, "high": 3}}}
FEW_TREES = {"name": "xgboost", "trees": 8, "learning_rate": 0.3}
SMALL_TREES = TREES | {"model": FEW_TREES}
SMALL_TYPES = TYPES | {"model": FEW_TREES, "classes": CLASSES}
PLUGIN = """\
from torch import Tensor, nn

import ictal


class Tiny(ictal.Network):
    hidden: int = 16

    def build(self, spec: ictal.InputSpec) -> nn.Module:
        return Pooled(spec, self.hidden)


class Pooled(nn.Module):
    def __init__(self, spec: ictal.InputSpec, hidden: int) -> None:
        super().__init__()
        self.each = nn.Sequential(nn.Linear(spec.features, hidden), nn.ReLU())
        self.head = nn.Linear(hidden, spec.classes)

    def forward(self, windows: Tensor) -> Tensor:
        return self.head(self.each(windows).mean(dim=1).amax(dim=1))
"""


def keep(source, target):
    """Copy files, with each `.gitignore` renamed so that it hides nothing in this repository."""
    for file in [source] if source.is_file() else source.rglob("*"):
        if file.is_file() and "__pycache__" not in file.parts:
            place = target / file.relative_to(source)
            place = place.with_name("_gitignore") if place.name == ".gitignore" else place
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, place)


def tracked(root):
    listed = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=root)
    return listed.decode().splitlines()


def project():
    root = ictal.init(HOME / "project")
    (root / "plugins/tiny.py").write_text(PLUGIN)
    experiments = {
        "trees": SMALL_TREES,
        "net": NETWORK | {"search": SEARCH},
        "tiny": NETWORK | {"model": {"name": "tiny", "hidden": 8}},
        "types": SMALL_TYPES,
    }
    corpus = {"patients": 9, "recordings_per_patient": 1, "recording_s": 120}
    changes = {"simulate.simulated": corpus | {"seizures_per_patient": 2}, "split.folds": 3}
    set_params(root, changes | {"experiments": experiments, "compute": {"jobs": 1}})
    subprocess.run(["dvc", "repro"], cwd=root, check=True)
    for name in [*tracked(root), "build"]:
        keep(root / name, KEPT / "project" / name)
    for version in root.glob("registry/*/v*/"):
        keep(version, KEPT / "project" / version.relative_to(root))


def models():
    root, signal, scores = HOME / "project", noise(19, 1200), {}
    for name in ("trees", "net", "tiny", "types"):
        bundle = (root / "build/models" / name / "bundle/detector.json").read_bytes()
        logged = next(
            file.parents[2]
            for file in sorted(root.glob("mlartifacts/**/data/bundle/detector.json"))
            if file.read_bytes() == bundle
        )
        keep(logged, KEPT / "mlflow" / name)
        given = {"sfreq": 100, "ch_names": list(TEN_TWENTY)}
        if name == "types":
            found = ictal.load_classifier(name, project=root).classify(signal, **given)
        else:
            found = ictal.load_detector(name, project=root).detect(signal, **given).scores
        assert found.equals(
            mlflow.pyfunc.load_model(str(logged)).predict({"signal": signal} | given)
        )
        scores[name] = found.to_dict("list")
    (KEPT / "scores.json").write_text(json.dumps({"ch_names": TEN_TWENTY, "models": scores}) + "\n")


def keep_run(run, name):
    keep(run.results_file, KEPT / "runs" / name / "results.json")
    keep(run.training_file, KEPT / "runs" / name / "training.json")


def study():
    root = ictal.init(HOME / "study", data=HOME / "here", test=HOME / "away", study="eeg-to-ecg")
    for name in tracked(root):
        keep(root / name, KEPT / "study" / name)
    changes = {
        "axes.backbone": {"resnet": {"model": TAUGHT["model"]}},
        "base.features": TAUGHT["features"],
        "base.training.features": None,
        "base.training.epochs": 1,
        "base.optimizer.epochs": 2,
        "base.sampler.windows": 64,
        "axes.teaching.ecg-alone.optimizer.epochs": 2,
        "axes.teaching.eeg-alone.optimizer.epochs": 2,
        "axes.split.leaky.leaky_split.folds": 2,
    }
    set_params(root, {f"study.{k}": v for k, v in changes.items()} | {"compute": {"jobs": 1}})
    stages.study(made := run_stages(root, last="split"))
    keep_run(made.run("eeg-to-ecg"), "study-winner")
    keep_run(made.cell("resnet_squared"), "ecg-cell")
    keep_run(made.cell("resnet_squared_leaky"), "ecg-cell-leaky")


def variants():
    root = ictal.init(HOME / "variants", data=HOME / "here", test=HOME / "away")
    experiments = {
        "nested": SMALL_TREES | {"search": DEPTH | {"nested": True}},
        "error-aware": SMALL_TREES | {"training": "error-aware"},
        "types-tested": SMALL_TYPES | {"search": DEPTH},
        "types-leaky": SMALL_TYPES | {"leaky_split": {"by": "seizure", "folds": 2}},
    }
    set_params(root, {"experiments": experiments, "split.folds": 3, "compute": {"jobs": 1}})
    made = run_stages(root, last="evaluate")
    for name in experiments:
        keep_run(made.run(name), name)
        keep(made.tuning / f"{name}.json", KEPT / "runs" / name / "tuning.json")


def corpora():
    here_and_away(HOME, 9, 2, recording_s=120)


for step in sys.argv[2:] or ("project", "models", "corpora", "study", "variants"):
    globals()[step]()
