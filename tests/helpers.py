"""What several test modules share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

import ictal
from ictal.core.cache import Cache
from ictal.core.parallel import Compute
from ictal.corpora.corpus import CorpusSettings, Event
from ictal.corpora.layouts import read_corpus
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.dataset.catalog import ingest
from ictal.dataset.records import Record
from ictal.experiments.crossval import FoldTrainer
from ictal.pipeline import stages
from ictal.pipeline.project import Project
from ictal.signals.recording import Segment

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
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
ROAMING |= {"search": None, "training": "supervised"}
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


def noise(channels, samples, seed=0):
    return np.random.default_rng(seed).integers(-100, 100, (channels, samples))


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
        signals = [rng.integers(-100, 100, rate * seconds) for rate in rates]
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


def trainer_on(root, cache, compute=ALONE):
    return FoldTrainer(catalog_of(root).records(), root.parent, Cache(cache), compute)


def record(patient="p", spans=(), segments=((0, 100),), name=None, part=None, code="sz"):
    events = [Event(start, stop - start, code, code) for start, stop in spans]
    own = [Segment(*segment) for segment in segments]
    return Record(name or patient, "c", patient, part, False, name or patient, {}, own, [], events)


def run(folder, *command, status=0):
    command = [sys.executable, "-m", *command] if command[0] in ("ictal", "dvc") else command
    done = subprocess.run(
        list(map(str, command)), cwd=folder, capture_output=True, text=True, check=False
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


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


def new_project(root, experiments, **corpora):
    ictal.init(root, **corpora)
    set_params(root, {"experiments": experiments, "split.folds": 3, "compute": {"jobs": 1}})
    return root


def run_stages(root, first="ingest", last="report"):
    """Run the stages in this process, which is quicker than `dvc repro`."""
    project = Project(root)
    params = project.params
    keys = {"simulate": params.simulate, "ingest": params.corpora, "validate": None, "split": None}
    keys |= dict.fromkeys(("featurize", "tune", "train", "evaluate"), params.experiments)
    keys |= dict.fromkeys(("promote", "report", "page"))
    order = list(keys)
    for stage in order[order.index(first) : order.index(last) + 1]:
        for arguments in [()] if keys[stage] is None else [(key,) for key in keys[stage]]:
            getattr(stages, stage)(project, *arguments)
    return project
