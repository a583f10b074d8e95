"""Measure ictal against its speed and memory targets, on simulated data. It needs Linux.

python benchmarks/targets.py FOLDER [NAME ...]

The names are growth, read, detect, scores, epoch, waiting, sweep, start, inspect and live.

FOLDER keeps 7 GB of recordings for the next run. Everything runs on one thread, except whole runs
of `ictal detect` and their references.
"""

# ruff: noqa: E402
import os

EVERY_CORE = os.environ.copy()
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import shutil
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

import edfio
import numpy as np
from measuring import CHANNEL_SET, cost_of, quickest, write_noise

import ictal
from ictal.api.template import default_params, render
from ictal.core.parallel import Compute
from ictal.corpora.corpus import Event
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.dataset.records import Record
from ictal.experiments.settings import Experiment
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.report.markdown import table
from ictal.scoring.postprocess import PostProcess, Threshold
from ictal.scoring.reference import Reference
from ictal.signals.formats import open_recording
from ictal.signals.montages import TEN_TWENTY
from ictal.signals.recording import Segment, read_resampled
from ictal.training.job import Job

LABELS = (*TEN_TWENTY, "FT9", "FT10", "A1", "A2")
NETWORK = "channel-set"
ICTAL = (sys.executable, "-m", "ictal")
MNE = (
    "import mne; mne.io.read_raw_edf({!r}, preload=True, verbose='error')"
    ".resample(100, method={!r}, verbose='error')"
)
ROOT, RELEASE = Path(__file__).parents[1], "195f839"
BUNDLES = {"roaming": ROOT / "tests/stored/release-0.1/sound/roaming", "pretrained": "pretrained"}
SCORE = """
import sys, time, numpy, ictal
detector, times = ictal.Detector.load(sys.argv[1]), []
for _ in range(3):
    began, found = time.perf_counter(), detector.detect(sys.argv[2])
    times.append(time.perf_counter() - began)
numpy.savez(sys.argv[3], seconds=min(times), scores=found.scores["score"])
"""
CORPORA = {10: (2, 600), 100: (5, 2400)}
"""For each total in hours: how many recordings each of 30 patients has, and their length in s."""


def row(work, ours, reference, theirs, target=None, unit="s"):
    """Make a row of the table. `target` is the highest ratio allowed of `ours` to `theirs`."""
    shown = [f"{value:.{0 if value >= 100 else 2}f} {unit}" for value in (ours, theirs)]
    verdict = f"{target:.3g}: {'met' if ours <= target * theirs else 'missed'}" if target else ""
    return [work, shown[0], reference, shown[1], f"{ours / theirs:.3f}", verdict]


def noise(folder, hours):
    path = folder / f"{hours:.3g}h.edf"
    return path if path.exists() else write_noise(path, hours, LABELS)


def read(folder):
    path = noise(folder, 1)

    def ours():
        recording, out = open_recording(path), np.empty((len(LABELS), 360_000), np.float32)
        for start in range(0, 360_000, 24_000):  # In blocks, as features are computed.
            block = read_resampled(recording, range(len(LABELS)), 100, 0, start, start + 24_000)
            out[:, start : start + 24_000] = block

    references = [partial(exec, MNE.format(str(path), method)) for method in ("fft", "polyphase")]
    own, default, polyphase = quickest([ours, *references], 5)
    yield row("Read and resample an hour", own, "MNE", default, 1 / 3)
    yield row("", own, "MNE, polyphase", polyphase)


def detect(folder):
    """Take the better of two rounds, in each of which MNE and each bundle run once."""
    day, hours = noise(folder, 24), noise(folder, 2)
    commands = {"MNE": (sys.executable, "-c", MNE.format(str(day), "fft"))}
    for name, bundle in BUNDLES.items():
        commands[name] = (*ICTAL, "detect", "--model", bundle, "--out", folder / "found", day)
    rounds = [{k: cost_of(*own, env=EVERY_CORE) for k, own in commands.items()} for _ in range(2)]
    theirs = min(one["MNE"] for one in rounds)
    for name in BUNDLES:
        ours, short = min(one[name] for one in rounds), (*commands[name][:-1], hours)
        work = f"ictal detect on 24 hours, {name}"
        yield row(work, ours.seconds, "MNE, only reading", theirs.seconds, 0.25)
        yield row("", ours.seconds, "One thread", cost_of(*commands[name]).seconds)
        yield row("", ours.megabytes, "MNE", theirs.megabytes, unit="MB")
        yield row("", ours.megabytes, "2 hours", cost_of(*short, env=EVERY_CORE)[1], unit="MB")


def scores(folder):
    """Score an hour with this code and with release 0.1's, by turns."""
    if not (old := folder / RELEASE).exists():
        files = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
        old.mkdir()
        subprocess.run(["tar", "--extract"], input=files, cwd=old, check=True)
    command = [sys.executable, "-c", SCORE, BUNDLES["roaming"], noise(folder, 1), folder / "s.npz"]
    found = {ROOT: [], old: []}
    for code in [*found] * 3:
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(code / "src")}, check=True)
        found[code].append(dict(np.load(command[-1])))
    np.testing.assert_allclose(found[ROOT][0]["scores"], found[old][0]["scores"], atol=1e-3)
    ours, theirs = (min(float(one["seconds"]) for one in own) for own in found.values())
    yield row("An hour's signal to scores", ours, "Release 0.1", theirs, 0.5)


def epoch(folder):
    trainer = load_cohort(trained(folder, 100), ()).trainer
    for name, given in {
        "lstm": default_params()["experiments"]["lstm"],
        NETWORK: CHANNEL_SET,
    }.items():
        block = given | {"search": None, "training": "supervised"}
        for suffix, own in (("", {"augment": []}), (", augmented", {})):
            experiment = Experiment.parse(block | own, name)
            (dataset := trainer.dataset(experiment)).fill(trainer.records, Compute())
            times = _epochs(experiment, dataset.windows(trainer.records), folder / "checkpoints")
            yield row(f"Epochs of {name}{suffix}", times[0], "One batch", times[1], 1.15)


def _epochs(experiment, windows, checkpoints):
    from ictal.training.loop import new_network, train_network

    class OneBatch(Job):
        def draw(self, rng):
            return picks

        def loaded(self, batches, rng):
            return ([(held[0][: len(own)], held[1][: len(own)])] for own in batches)

    shutil.rmtree(checkpoints, ignore_errors=True)
    files, given = (checkpoints / str(n) for n in count()), (experiment, windows, None, 4, 0, "cpu")
    job = Job(*given, checkpoints=files)
    held = windows.take((picks := job.draw(job.rng()))[: experiment.optimizer.batch_size])
    with new_network(job) as network:
        return quickest([partial(train_network, j, network) for j in (job, OneBatch(*given))], 5)


def waiting(folder):
    """Stand in for a fast device by sleeping for each batch, and time the waits between."""
    trainer = load_cohort(trained(folder, 10), ()).trainer
    experiment = Experiment.parse(CHANNEL_SET | {"training": "supervised"}, NETWORK)
    (dataset := trainer.dataset(experiment)).fill(trainer.records, Compute())
    job = Job(experiment, dataset.windows(trainer.records), None, None, 0, "cpu")
    picks = np.concatenate([job.draw(job.rng(epoch)) for epoch in range(8)])
    batches = np.array_split(picks, len(picks) // experiment.optimizer.batch_size)

    def percent_waiting(loaders, step_s):
        began, busy_s = time.perf_counter(), 0
        for _ in replace(job, loaders=loaders).loaded(batches, job.rng()):
            busy_s -= time.perf_counter()
            time.sleep(step_s)
            busy_s += time.perf_counter()
        return 100 * (1 - busy_s / (time.perf_counter() - began))

    for step_ms in (1, 5):
        ahead, in_turn = (min(percent_waiting(n, step_ms / 1e3) for _ in range(3)) for n in (2, 0))
        yield row(f"Waiting for data, {step_ms} ms a step", ahead, "No loaders", in_turn, unit="%")


def sweep(folder):
    from scipy.ndimage import uniform_filter1d
    from timescoring.annotations import Annotation
    from timescoring.scoring import EventScoring

    rng, hour = np.random.default_rng(0), [Segment(0, 3600)]
    seizures = [[Event(int(t), 60, "sz", "sz")] for t in rng.integers(3500, size=1000)]
    records = [
        Record(str(n), "simulated", str(n // 20), None, True, "", {}, hour, [], own * (n % 4 == 0))
        for n, own in enumerate(seizures)
    ]
    labels = Reference(records).labels
    scores = uniform_filter1d(rng.normal(labels, 2), 9).astype(np.float32)
    levels, found = np.linspace(0.5, 3, 100), {}

    def ours():
        chain = PostProcess([Threshold(name="threshold")])
        found["ours"] = chain.sweep(Reference(records), scores, levels=levels)["false_alarms"]

    def theirs():
        truths = [Annotation(own == 1, 1) for own in labels.reshape(1000, -1)]
        found["theirs"] = [
            sum(
                EventScoring(truth, Annotation(flags, 1)).fp
                for truth, flags in zip(truths, scores.reshape(1000, -1) >= level, strict=True)
            )
            for level in levels
        ]

    own, loop = quickest([ours, theirs], 1)
    np.testing.assert_array_equal(found["ours"], found["theirs"])
    yield row("100 thresholds on 1,000 hours", own, "timescoring", loop, 0.1)


def start(folder):
    file = folder / "events.tsv"
    file.write_text("onset\tduration\teventType\trecordingDuration\n100\t40\tsz\t3600\n")
    commands = [(*ICTAL, "--help"), (*ICTAL, "score", file, file)]
    commands.append((*ICTAL, "detect", noise(folder, 1 / 6), "--out", folder / "found"))
    commands.append((sys.executable, "-c", "import torch"))
    run = partial(subprocess.run, check=True, capture_output=True, cwd=folder, env=EVERY_CORE)
    *ours, torch = quickest([partial(run, command) for command in commands], 5)
    for name, own in zip(("--help", "score", "detect on 10 minutes"), ours, strict=True):
        yield row(f"ictal {name}", own, "import torch", torch, 1)


def inspect(folder):
    for layout, name in (
        ("plain", "p{0}/{1}.edf"),
        ("BIDS", "sub-{0}/eeg/sub-{0}_run-{1}_eeg.edf"),
    ):
        small, large = (
            cost_of(*ICTAL, "inspect", many_files(folder / f"{layout}-{count}", name, count))
            for count in (1_000, 10_000)
        )
        yield row(f"ictal inspect, 10,000 {layout}", large.seconds, "1,000", small.seconds, 11)


def live(folder):
    """Train with and without live logging, by turns, on one core of the two."""
    root = trained(folder, 10).root
    code = (
        "import shutil; from ictal.experiments.tracking import live; from ictal.pipeline import "
        "stages; from ictal.pipeline.project import Project; live._START_AFTER_S = {}; "
        "[shutil.rmtree(f'.ictal/cache/{{kind}}') for kind in ('folds', 'models')]; "
        f"stages.train(Project.find('.'), '{NETWORK}')"
    )
    calls = [
        partial(subprocess.run, [sys.executable, "-c", code.format(after_s)], cwd=root, check=True)
        for after_s in (3, 1e9)
    ]
    logging, quiet = quickest(calls, 3)
    yield row("Train with live logging", logging, "Without", quiet, 1.02)


def many_files(corpus, name, count):
    """Write recordings of 4 s, each with a seizure, a remark and an unread file."""
    rng, notes = np.random.default_rng(0), [(1, 2, "Seizure"), (3, None, "Called the nurse")]
    for at in range(0 if corpus.exists() else count):
        (path := corpus / name.format(*divmod(at, 10))).parent.mkdir(parents=True, exist_ok=True)
        signals = [
            edfio.EdfSignal(rng.normal(0, 20, 400), 100, label=label, physical_dimension="uV")
            for label in LABELS[:4]
        ]
        edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*note) for note in notes]).write(path)
        path.with_suffix(".xml").touch()
    return corpus


def growth(folder):
    small, large = (pipeline(folder, hours) for hours in CORPORA)
    yield row("100 hours, ingest to evaluation", large.seconds, "10 hours", small.seconds, 11)
    yield row("", large.megabytes, "", small.megabytes, 1.3, "MB")


def pipeline(folder, hours):
    """Take `band-power` and `channel-set` from an empty cache to their results."""
    corpus, root = folder / f"simulated-{hours}", folder / f"project-{hours}"
    if not corpus.exists():
        size = dict(zip(("recordings_per_patient", "recording_s"), CORPORA[hours], strict=True))
        simulate(corpus, Simulation(patients=30, seizures_per_patient=hours / 5, **size), Compute())
    shutil.rmtree(root, ignore_errors=True)
    ictal.init(root, data=corpus)
    params = default_params()
    params["experiments"] = {
        "band-power": params["experiments"]["band-power"],
        NETWORK: CHANNEL_SET,
    }
    params |= {"simulate": {}, "corpora": {corpus.name: {"role": "train"}}, "compute": {"jobs": 1}}
    (root / "params.yaml").write_text(render(params))
    return cost_of(sys.executable, "-m", "dvc", "repro", "evaluate", cwd=root)


def trained(folder, hours):
    if not (project := Project(folder / f"project-{hours}")).run(NETWORK).is_complete:
        pipeline(folder, hours)
    return project


def main(folder, *names):
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    (folder := Path(folder).resolve()).mkdir(exist_ok=True)
    known = (growth, read, detect, scores, epoch, waiting, sweep, start, inspect, live)
    every, rows = {one.__name__: one for one in known}, []
    for name in names or every:
        for found in every[name](folder):
            rows.append(found)
            print(*found, file=sys.stderr)
    print(table(["Work", "ictal", "Reference", "Reference's result", "Ratio", "Target"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
