"""What several test modules share.

Every test can run alone and in any order. What is slow to make, such as a corpus or a trained
project, is made by a function marked `@once`, and is never changed afterwards. A test works on its
own `copy_project` of it. Steps that depend on one another belong in one test.
"""

import fcntl
import io
import json
import os
import re
import shutil
import subprocess
import sys
import traceback
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import cache, wraps
from pathlib import Path
from unittest.mock import patch

import numpy as np
from ruamel.yaml import YAML
from scipy.signal import lfilter

import ictal
from ictal.cli import main
from ictal.core.cache import Cache
from ictal.core.files import as_paths
from ictal.core.parallel import Compute
from ictal.corpora.corpus import CorpusSettings, Event
from ictal.corpora.layouts import read_corpus
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.dataset.catalog import ingest
from ictal.dataset.records import Record
from ictal.experiments.crossval import FoldTrainer
from ictal.pipeline import stages
from ictal.pipeline.project import Project
from ictal.signals.formats import open_recording
from ictal.signals.montages import MONTAGES, TEN_TWENTY
from ictal.signals.recording import Segment

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
WARM = str(ROOT / "tests/warm")
"""A folder for the front of PATH. Its `python` starts the stages quickly."""
RUN_FOLDER = "ICTAL_TEST_RUN_FOLDER"
ALONE = Compute(jobs=1)
TINY = {"patients": 9, "recording_s": 120}
TREES = {
    "montage": "any",
    "features": "band-power",
    "model": {"name": "xgboost", "trees": 30, "learning_rate": 0.2},
}
NETWORK = {
    "montage": "double-banana",
    "features": {"name": "log-spectra", "sfreq": 64, "f_min": 1, "f_max": 24},
    "window_s": 3,
    "model": {"name": "lstm", "hidden": 8, "layers": 1},
    "optimizer": {"epochs": 3, "lr": 0.01},
    "augment": ["scale", "mirror"],
}
TYPES = {
    "task": "seizure-type",
    "montage": "tcp",
    "features": {"name": "log10-spectra", "f_max": 12},
    "model": "knn",
}
ROAMING = YAML(typ="safe", pure=True).load(ROOT / "params.yaml")["experiments"]["roaming"]
ROAMING |= {"training": "supervised", "copies": {"count": 2}}
ROAMING["sampler"] |= {"windows": 2000}
TAUGHT = {
    "task": "ecg-detection",
    "montage": "ecg",
    "features": {"name": "waveform", "sfreq": 50, "f_max": 20},
    "window_s": 2,
    "stride_s": 2,
    "model": {"name": "resnet-18-1d", "width": 0.06, "embedding": 8},
    "optimizer": {"epochs": 1},
    "training": {
        "name": "eeg-teacher",
        "montage": {"name": "custom", "channels": ["F7-T7", "C3-P3"]},
        "epochs": 1,
        "lr": 0.01,
    },
}
STUMP = {
    "montage": {"name": "custom", "channels": ["O1-O2"]},
    "features": {"name": "band-power", "band_edges_hz": [62, 63]},
    "model": {"name": "xgboost", "trees": 1, "max_depth": 1, "colsample_bytree": 0.01},
}


def once(build):
    """Have `build(home)` fill an empty folder once in a run, whichever worker asks first.

    It returns a path, which every later call of the decorated function returns too.
    """

    name = f"{build.__module__}-{build.__name__}".replace(".", "-")

    @wraps(build)
    def built():
        home = Path(os.environ[RUN_FOLDER], name)
        done, failed = home.with_suffix(".done"), home.with_suffix(".failed")
        with home.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            assert not failed.exists(), failed.read_text()
            if not done.exists():
                home.mkdir()
                try:
                    done.write_bytes(bytes(build(home)))
                except Exception:
                    failed.write_text(traceback.format_exc())
                    raise
        return Path(os.fsdecode(done.read_bytes()))

    return built


@once
def tiny_corpus(home):
    simulate(home / "tiny", Simulation(**TINY), ALONE)
    return home / "tiny"


@once
def seizure_free_corpora(home):
    """A folder with the corpora `ward` and `lab`, of 3 and 4 simulated people with no seizures."""
    for name, people in (("ward", 3), ("lab", 4)):
        settings = {"recordings_per_patient": 1, "recording_s": 120, "seizures_per_patient": 0}
        simulate(home / name, Simulation(patients=people, seed=20 + people, **settings), ALONE)
    return home


def noise(channels, samples, seed=0):
    return np.random.default_rng(seed).integers(-100, 100, (channels, samples))


def eeg_like(channels, samples, seed=0):
    """Whole microvolts of noise whose power falls with frequency. White noise would be unscored."""
    return lfilter([1], [1, -0.9], noise(channels, samples, seed) / 4).round().astype(int)


def write_edf(
    path, signals=None, *, labels=("Fp1", "F7"), rates=100, seconds=10, unit="uV", notes=(),
    onsets=None, start="01.01.00 00.00.00", patient="X", bdf=False, records=None,
):  # fmt: skip
    """Write an EDF byte by byte, with 1 s records, so that a digital step is one unit.

    `notes` are (onset, duration, text) annotations, and `onsets` the record times of an EDF+D.
    """
    rates = [rates] * len(labels) if isinstance(rates, int) else list(rates)
    if signals is None:
        rng = np.random.default_rng(list(str(path).encode()[-60:]))
        signals = [eeg_like(1, rate * seconds, rng)[0] for rate in rates]
    count, width, plus = len(signals[0]) // rates[0], 3 if bdf else 2, bool(notes or onsets)
    top, units = (
        2 ** (8 * width - 1),
        [unit] * len(labels) if isinstance(unit, str | bytes) else unit,
    )

    def field(value, size):
        return (value if isinstance(value, bytes) else str(value).encode()).ljust(size)

    tals = [b"+%g\x14\x14\0" % (onsets[i] if onsets else i) for i in range(count)]
    for onset, duration, text in notes:
        length = b"" if duration is None else b"\x15%g" % duration
        tals[0] += b"+%g%s\x14%s\x14\0" % (onset, length, field(text, 0))
    room = max(map(len, tals)) // width + 1
    rows = list(zip(labels, units, rates, strict=True)) + [("EDF Annotations", "", room)] * plus
    kind = "EDF+D" if onsets else "EDF+C" if plus else ""
    fixed = [
        (b"\xffBIOSEMI" if bdf else 0, 8),
        (patient, 80),
        ("X", 80),
        (start.replace(" ", ""), 16),
    ]
    fixed += [(256 * (len(rows) + 1), 8), (kind, 44), (records or count, 8), (1, 8), (len(rows), 4)]
    out = [field(*one) for one in fixed]
    for value, size in [
        (0, 16),
        ("", 80),
        (1, 8),
        *[(f"{-top}", 8), (f"{top - 1}", 8)] * 2,
        ("", 80),
        (2, 8),
        ("", 32),
    ]:
        out += [field(row[value] if isinstance(value, int) else value, size) for row in rows]
    for i in range(count):
        for signal, rate in zip(signals, rates, strict=True):
            digits = np.asarray(signal[i * rate : (i + 1) * rate], "<i4").view("u1").reshape(-1, 4)
            out.append(digits[:, :width].tobytes())
        out += [tals[i].ljust(room * width, b"\0")] * plus
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(out))
    return path


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def results_of(run):
    """A run's results, as they are stored."""
    return read_json(run.results_file)


def write_events(path, spans, duration_s, code="sz"):
    rows = [
        f"{a}\t{b - a}\t{code}\t{sure[0] if sure else 'n/a'}\t{duration_s}" for a, b, *sure in spans
    ]
    header = "onset\tduration\teventType\tconfidence\trecordingDuration"
    return write(
        path, "\n".join([header, *(rows or [f"0\t{duration_s}\tbckg\tn/a\t{duration_s}"]), ""])
    )


def read(root, **settings):
    return read_corpus(root, CorpusSettings(**settings))


def seizures(corpus):
    """Each recording's (start, stop) spans, by its path."""
    return {
        entry.path: [
            (e.onset_s, round(e.onset_s + e.duration_s, 6))
            for e in entry.events
            if e.type[:2] == "sz"
        ]
        for entry in corpus.entries
    }


def errors(corpus):
    return [f"{p.path}: {p.message}" for p in corpus.problems if p.severity == "error"]


def catalog_of(root, **settings):
    return ingest(root.name, "train", root, read(root, **settings), ALONE)


@cache
def _shared_catalog(root):
    return catalog_of(root)


def trainer_on(root, cache, compute=ALONE):
    """A trainer with no fits in its cache. On a corpus made `@once`, trainers share features."""
    shared = Path(os.environ[RUN_FOLDER])
    if not root.is_relative_to(shared):
        return FoldTrainer(catalog_of(root).records(), root.parent, Cache(cache), compute)
    if not (link := cache / "features").exists():
        for folder in (cache, shared / "features"):
            folder.mkdir(parents=True, exist_ok=True)
        link.symlink_to(shared / "features")
    return FoldTrainer(_shared_catalog(root).records(), root.parent, Cache(cache), compute)


def record(patient="p", spans=(), segments=((0, 100),), name=None, part=None, code="sz", **more):
    events = [Event(start, stop - start, code, code) for start, stop in spans]
    own = [Segment(*segment) for segment in segments]
    name = name or patient
    return replace(Record(name, "c", patient, part, False, name, {}, own, [], events), **more)


def run(folder, *command, status=0):
    command = [sys.executable, "-m", *command] if command[0] in ("ictal", "dvc") else command
    done = subprocess.run(
        list(map(str, command)), cwd=folder, capture_output=True, text=True, check=False
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def call_ictal(folder, *words, status=0):
    """Like `run(folder, "ictal", ...)`, but in this process, which has done its imports."""
    out, err, found = io.StringIO(), io.StringIO(), 0
    command = ["ictal", *map(str, words)]
    with chdir(folder), patch("sys.argv", command), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as end:
            found = end.code
    assert found == status, out.getvalue() + err.getvalue()
    return subprocess.CompletedProcess(command, found, out.getvalue(), err.getvalue())


def commit(root):
    run(root, "git", "add", "--all")
    run(root, "git", "commit", "--allow-empty", "--message", "Change")


def set_params(root, changes):
    """Set dotted keys in a project's params."""
    yaml = YAML(typ="safe", pure=True)
    params = yaml.load(root / "params.yaml")
    for key, value in changes.items():
        *steps, last = key.split(".")
        block = params
        for step in steps:
            block = block[step]
        block[last] = value
    yaml.representer.ignore_aliases = lambda _: True
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(params, root / "params.yaml")


def here_and_away(home, here, away, recording_s):
    """Simulate that many patients to train on and to test on, with a recording each."""
    settings = {"recordings_per_patient": 1, "recording_s": recording_s, "seizures_per_patient": 2}
    for name, patients in (("here", here), ("away", away)):
        simulate(home / name, Simulation(patients=patients, seed=patients, **settings), ALONE)
    return home


def copy_project(source, root, changes=None):
    """Copy a project, and set dotted keys in the copy's params. Its data stays shared."""
    shutil.copytree(source, root, symlinks=True, dirs_exist_ok=True)
    if changes:
        set_params(root, changes)
    return root


def own_data(root, name):
    """Link a project to its own copy of a corpus, which may be changed. Returns the copy."""
    link = root / "data" / name
    folder = shutil.copytree(link, root.parent / name)
    link.unlink()
    link.symlink_to(folder)
    return folder


def small_params(experiments):
    return {"experiments": experiments, "split.folds": 3, "compute": {"jobs": 1}}


@once
def _blank_project(home):
    return ictal.init(home / "p")


def new_project(root, experiments, **corpora):
    """A project on the corpora `data`, `test` and `background`, or on a simulated one.

    It is a copy of one that `ictal init` made, since that takes seconds.
    """
    copy_project(_blank_project(), root, small_params(experiments))
    if corpora:
        roles = {"data": "train", "test": "test", "background": "background"}
        listed = {
            folder.name: {"role": roles[key]}
            for key, folders in corpora.items()
            for folder in as_paths(folders)
        }
        set_params(root, {"simulate": {}, "corpora": listed})
        ictal.init(root, **corpora)
    return root


@once
def prepared_project(home):
    """The tiny corpus, validated and split, with the features of `TREES` as the experiment m."""
    root = new_project(home / "p", {"m": TREES}, data=tiny_corpus())
    return run_stages(root, last="featurize").root


@once
def unrun_project(home):
    """A project as `ictal init` makes it, with a test corpus, trees, and a network to tune."""
    simulate(home / "away", Simulation(patients=2, recording_s=60, seed=9), ALONE)
    root = ictal.init(home / "p", data=tiny_corpus(), test=home / "away")
    search = {"trials": 2, "space": {"augment.scale.spread": {"low": 0, "high": 0.5}}}
    set_params(root, small_params({"trees": TREES, "net": NETWORK | {"search": search}}))
    return root


@once
def reproduced_project(home):
    """`unrun_project` after a real `dvc repro` and a commit."""
    run(root := copy_project(unrun_project(), home / "my pröject"), "dvc", "repro")
    commit(root)
    return root


@once
def blank_mlflow_store(home):
    from mlflow import MlflowClient

    MlflowClient(f"sqlite:///{home}/mlflow.db").search_experiments()
    return home / "mlflow.db"


def logged(root, query=""):
    """The project's MLflow runs that match a filter."""
    store = Project(root).tracking_store
    return store.client.search_runs([store.experiment_id], query)


def run_stages(root, first="ingest", last="report"):
    """Run the stages in this process, which is quicker than `dvc repro`."""
    if not ((root / "mlflow.db").exists() or "MLFLOW_TRACKING_URI" in os.environ):
        shutil.copy(blank_mlflow_store(), root)  # MLflow takes seconds to make its tables.
    project = Project(root)
    params = project.params
    keys = {"simulate": params.simulate, "ingest": params.corpora, "validate": None, "split": None}
    for name in params.corpora if first in ("simulate", "ingest") else ():
        stages.list_files(project, name)
    keys |= dict.fromkeys(("featurize", "tune", "train", "evaluate"), params.experiments)
    keys |= dict.fromkeys(("promote", "report", "page"))
    order = list(keys)
    for stage in order[order.index(first) : order.index(last) + 1]:
        for arguments in [()] if keys[stage] is None else [(key,) for key in keys[stage]]:
            getattr(stages, stage)(project, *arguments)
    return project


def stages_run(done):
    """The stages that a DVC command ran, in order, without `list`, which always runs."""
    return re.findall(r"Running stage '(?!list@)(.+)'", done.stdout + done.stderr)


def stale_stages(root):
    """The stages whose own inputs have changed since DVC last recorded them."""
    changed = json.loads(run(root, "dvc", "status", "--json").stdout)
    return {name for name, how in changed.items() if how != ["always changed"]}


def ledger_of(root):
    """The text of each file of a project's ledger."""
    files = [root / "registry/ledger.json", *root.glob("registry/*/ledger/*.json")]
    return {file.name: file.read_text() for file in files}


def version_folder(root, number, task="detection"):
    """The folder of a registered version. Its card and its pointer are named after it."""
    return (
        root / "registry" / task / Project(root).registry(task).history.find(str(number)).full_name
    )


@once
def night_with_seizures(home):
    """Ten simulated minutes at 256 Hz on the 19 electrodes, in which `pretrained` finds events."""
    size = {"recordings_per_patient": 1, "recording_s": 600, "seizures_per_patient": 2}
    simulate(home / "c", Simulation(patients=1, seed=5, **size), ALONE)
    (own,) = catalog_of(home / "c").records()
    recording = own.open(home)
    derivation = MONTAGES.create("referential").derive(recording.channels, "")
    signal = derivation.read(recording, 256, 0, 0, 600 * 256).round()
    return write_edf(home / "night.edf", signal, labels=TEN_TWENTY, rates=256)


def signal_of(path):
    """An EDF's samples, in microvolts."""
    recording = open_recording(path)
    return recording.read(range(len(recording.channels)), 0, 0, recording.n_samples(0, 0))
