"""Writing a simulated corpus as EDF files in a BIDS or TUSZ layout. `simulate` does it."""

import math
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator, model_validator

from ictal.core.files import atomic_folder, write_json, write_text
from ictal.core.parallel import Compute
from ictal.core.settings import ADDED, Settings
from ictal.corpora.bids import write_events_tsv
from ictal.corpora.corpus import SIMULATOR_MARK
from ictal.corpora.simulator.signals import (
    POSITIONS,
    SEIZURE_MODELS,
    EegBuffer,
    Patient,
    Seizure,
    add_artefacts,
    add_background,
    add_seizure,
    make_ecg,
)
from ictal.corpora.vocabulary import TUSZ_TYPES

_START = datetime(2000, 1, 1)

_RECORDING_S = {"quick": 360, "long": 2400}
# Patients take these pairs in turn, so 36 of them put every type in at least 8. A patient's
# first two seizures are one of each type, and the rest are of the first.
_TYPE_PAIRS = (
    *(("fnsz", "cpsz"), ("gnsz", "absz"), ("fnsz", "tcsz"), ("gnsz", "tnsz"), ("cpsz", "spsz")),
    *(("fnsz", "gnsz"), ("absz", "tnsz"), ("fnsz", "spsz"), ("gnsz", "tcsz")),
)
_RANGE_UV = 5000


class Simulation(Settings):
    """A simulated corpus, written to `data/<name>`."""

    preset: Literal["quick", "long"] = "quick"
    """Sets the default of `recording_s`. With the other defaults, `quick` gives 7.2 hours in all
    and `long` gives 48.
    """
    layout: Literal["bids", "tusz-v1", "tusz-v2"] = "bids"
    """The folder structure and the format of the annotation files."""
    seed: int = Field(0, ge=0)
    """The simulator's random seed. The split and training have their own."""
    patients: int = Field(36, ge=1)
    """The number of patients. Raising it does not change the existing patients."""
    recordings_per_patient: int = Field(2, ge=1)
    """The number of EDF files for each patient."""
    recording_s: int = Field(360, ge=10)
    """Each recording's duration in seconds. The default is 360 for `quick` and 2400 for `long`."""
    seizures_per_patient: float = Field(3, ge=0, le=1000)
    """The mean number of seizures for each patient. Beyond the first two, the number is random."""
    seizure_s: Annotated[tuple[float, float] | None, ADDED] = None
    """The shortest and the longest duration of a seizure, in seconds, whatever its type. By default
    each type has its own, from 5 to 100 s. Seizures never fill more than half of a recording."""

    @field_validator("seizure_s")
    @classmethod
    def _check_durations(cls, given: tuple[float, float] | None) -> tuple[float, float] | None:
        if given and not 1 <= given[0] <= given[1] < math.inf:
            raise ValueError(f"found {list(given)}. Give [shortest, longest], of 1 s or more.")
        return given

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, data: object) -> object:
        if isinstance(data, dict) and str(data.get("preset")) in _RECORDING_S:
            return {"recording_s": _RECORDING_S[data["preset"]], **data}
        return data


class _RecordingPlan(NamedTuple):
    """What one recording will hold. The patient's `number` and the `run` count from 0."""

    number: int
    run: int
    patient: Patient
    seizures: list[Seizure]
    length_s: int


def simulate(folder: Path, settings: Simulation, compute: Compute) -> None:
    """Write a simulated corpus to `folder`, replacing what is there.

    On one machine, the same settings give the same bytes, whatever the number of workers.
    """
    with atomic_folder(folder) as root:
        description = {"Name": "Simulated EEG and ECG", "BIDSVersion": "1.9.0"}
        write_json(root / "dataset_description.json",
                   description | {"GeneratedBy": [{"Name": SIMULATOR_MARK}]})  # fmt: skip
        write = partial(_write_patient, root, settings)
        compute.map(write, range(settings.patients), "Simulating patients")


def _write_patient(root: Path, settings: Simulation, number: int) -> None:
    rng = np.random.default_rng([settings.seed, number])
    patient = Patient.draw(rng)
    usual, other = _TYPE_PAIRS[number % len(_TYPE_PAIRS)]
    mean, runs = settings.seizures_per_patient, settings.recordings_per_patient
    codes = [usual, other][: round(mean)] + [usual] * rng.poisson(max(mean - 2, 0))
    for run in range(runs):
        seizures = _place_seizures(codes[run::runs], settings, rng)
        plan = _RecordingPlan(number, run, patient, seizures, settings.recording_s)
        _write_edf(_LABEL_WRITERS[settings.layout](root, plan), plan, rng)


def _place_seizures(
    codes: list[str], settings: Simulation, rng: np.random.Generator
) -> list[Seizure]:
    """Divide the recording into equal slots, and put one seizure at a random time in each."""
    seizures = []
    for place, code in enumerate(codes):
        slot_s = settings.recording_s / len(codes)
        limits_s = settings.seizure_s or SEIZURE_MODELS[code].duration_s
        duration_s = min(rng.uniform(*limits_s), slot_s / 2)
        onset_s = place * slot_s + rng.uniform(0.1 * slot_s, 0.9 * slot_s - duration_s)
        seizures.append(Seizure(round(onset_s, 2), round(duration_s, 2), code))
    return seizures


def _write_edf(path: Path, plan: _RecordingPlan, rng: np.random.Generator) -> None:
    import edfio

    patient, seizures, length_s = plan.patient, plan.seizures, plan.length_s
    buffer = EegBuffer(
        np.zeros((len(POSITIONS), length_s * patient.sfreq), np.float32), patient, rng
    )
    add_background(buffer)
    for seizure in seizures:
        add_seizure(buffer, seizure)
    add_artefacts(buffer)
    rows = [*(buffer.eeg * patient.amplitude_uv), make_ecg(buffer, seizures)]
    labels = [*(f"EEG {name}-REF" for name in POSITIONS), "ECG"]
    signals = [
        edfio.EdfSignal(
            np.clip(row, -_RANGE_UV, _RANGE_UV).astype(float),
            patient.sfreq,
            label=label,
            physical_dimension="uV",
            physical_range=(-_RANGE_UV, _RANGE_UV),
        )
        for row, label in zip(rows, labels, strict=True)
    ]
    edfio.Edf(signals, recording=edfio.Recording(startdate=_START.date())).write(path)


def _write_bids_labels(root: Path, plan: _RecordingPlan) -> Path:
    subject = f"sub-sim{plan.number + 1:02d}"
    stem = root / subject / "ses-01/eeg" / f"{subject}_ses-01_task-szMonitoring_run-{plan.run:02d}"
    events = [(s.onset_s, s.duration_s, TUSZ_TYPES[s.code], None) for s in plan.seizures]
    write_events_tsv(Path(f"{stem}_events.tsv"), events, plan.length_s, _START)
    sidecar = {"TaskName": "szMonitoring", "EEGReference": "common", "SoftwareFilters": "n/a"}
    rates = {"SamplingFrequency": plan.patient.sfreq, "PowerLineFrequency": plan.patient.mains_hz}
    write_json(Path(f"{stem}_eeg.json"), sidecar | rates)
    return Path(f"{stem}_eeg.edf")


def _write_tusz_v1_labels(root: Path, plan: _RecordingPlan) -> Path:
    name, part = f"{plan.number + 1:08d}", "dev" if plan.number % 5 == 4 else "train"
    folder = root / "edf" / part / "03_tcp_ar_a" / name[3:6] / name / "s001_2000_01_01"
    edf, rows, reached_s = folder / f"{name}_s001_t{plan.run:03d}.edf", [], 0.0
    for seizure in plan.seizures:
        stop_s = seizure.onset_s + seizure.duration_s
        rows += [(reached_s, seizure.onset_s, "bckg"), (seizure.onset_s, stop_s, seizure.code)]
        reached_s = stop_s
    for suffix in (".tse", ".tse_bi"):
        lines = [
            f"{start:.4f} {stop:.4f} "
            f"{code if suffix == '.tse' or code == 'bckg' else 'seiz'} 1.0000"
            for start, stop, code in [*rows, (reached_s, plan.length_s, "bckg")]
        ]
        write_text(edf.with_suffix(suffix), "\n".join(["version = tse_v1.0.0", "", *lines, ""]))
    return edf


def _write_tusz_v2_labels(root: Path, plan: _RecordingPlan) -> Path:
    name = "sim" + f"{plan.number + 1:05d}".translate(str.maketrans("0123456789", "abcdefghij"))
    part = ("train", "train", "train", "dev", "eval")[plan.number % 5]
    edf = root / "edf" / part / name / "s001_2000/03_tcp_ar_a" / f"{name}_s001_t{plan.run:03d}.edf"
    header = ["# version = csv_v1.0.0", f"# bname = {edf.stem}"]
    header += [f"# duration = {plan.length_s:.2f} secs", "#"]
    header += ["channel,start_time,stop_time,label,confidence"]
    for suffix, channels in ((".csv", ("FP1-F7", "F7-T3")), (".csv_bi", ("TERM",))):
        lines = [
            f"{channel},{s.onset_s:.4f},{s.onset_s + s.duration_s:.4f},"
            f"{s.code if suffix == '.csv' else 'seiz'},1.0000"
            for channel in channels
            for s in plan.seizures
        ] or [f"{channels[0]},0.0000,{plan.length_s:.4f},bckg,1.0000"]
        write_text(edf.with_suffix(suffix), "\n".join([*header, *lines, ""]))
    return edf


_LABEL_WRITERS: dict[str, Callable[[Path, _RecordingPlan], Path]] = {
    "bids": _write_bids_labels,
    "tusz-v1": _write_tusz_v1_labels,
    "tusz-v2": _write_tusz_v2_labels,
}
"""Each writes a recording's annotation files, and returns the path for its EDF file."""
