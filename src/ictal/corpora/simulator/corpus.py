"""Writing a simulated corpus as EDF files in a BIDS or TUSZ tree."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from ictal.core.compute import Compute
from ictal.core.files import atomic_folder, write_json
from ictal.core.settings import Settings
from ictal.corpora.corpus import SIMULATOR_MARK
from ictal.corpora.simulator.background import draw_artefacts, draw_brain
from ictal.corpora.simulator.head import POSITIONS, Canvas, Patient
from ictal.corpora.simulator.heart import draw_ecg
from ictal.corpora.simulator.seizures import TYPES, Seizure, draw_seizure
from ictal.corpora.simulator.writers import START, WRITERS, Take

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
    """Sets the default of `recording_s`: 7.2 hours in all for `quick`, 48 for `long`."""
    layout: Literal["bids", "tusz-v1", "tusz-v2"] = "bids"
    """How the files are arranged and labelled."""
    seed: int = Field(0, ge=0)
    """The simulator's own seed."""
    patients: int = Field(36, ge=1)
    """Adding patients leaves the earlier ones as they were."""
    recordings_per_patient: int = Field(2, ge=1)
    """Each is one EDF file."""
    recording_s: int = Field(360, ge=10)
    """The length of each recording: 360 for `quick` and 2400 for `long`."""
    seizures_per_patient: float = Field(3, ge=0, le=1000)
    """The mean. Beyond the first two, the number is random."""

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, data: Any) -> Any:
        if isinstance(data, dict) and str(data.get("preset")) in _RECORDING_S:
            return {"recording_s": _RECORDING_S[data["preset"]], **data}
        return data


def simulate(folder: Path, settings: Simulation, compute: Compute) -> None:
    """Write the corpus. The same settings give the same bytes."""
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
        seizures = _place(codes[run::runs], settings.recording_s, rng)
        take = Take(number, run, patient, seizures, settings.recording_s)
        _write_edf(WRITERS[settings.layout](root, take), take, rng)


def _place(codes: list[str], recording_s: int, rng: np.random.Generator) -> list[Seizure]:
    """Give each seizure a random place within an equal share of the recording."""
    seizures = []
    for place, code in enumerate(codes):
        share_s = recording_s / len(codes)
        duration_s = min(rng.uniform(*TYPES[code].duration_s), share_s / 2)
        onset_s = place * share_s + rng.uniform(0.1 * share_s, 0.9 * share_s - duration_s)
        seizures.append(Seizure(round(onset_s, 2), round(duration_s, 2), code))
    return seizures


def _write_edf(path: Path, take: Take, rng: np.random.Generator) -> None:
    import edfio

    patient, seizures, length_s = take.patient, take.seizures, take.length_s
    canvas = Canvas(np.zeros((len(POSITIONS), length_s * patient.sfreq), np.float32), patient, rng)
    draw_brain(canvas)
    for seizure in seizures:
        draw_seizure(canvas, seizure)
    draw_artefacts(canvas)
    rows = [*(canvas.eeg * patient.amplitude_uv), draw_ecg(canvas, seizures)]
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
    edfio.Edf(signals, recording=edfio.Recording(startdate=START.date())).write(path)
