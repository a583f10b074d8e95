"""Where each layout puts a simulated recording, and how it writes the labels."""

from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from ictal.core.files import write_json, write_text
from ictal.corpora.events_tsv import write_events_tsv
from ictal.corpora.simulator.head import Patient
from ictal.corpora.simulator.seizures import Seizure
from ictal.corpora.vocabulary import TUSZ_TYPES

START = datetime(2000, 1, 1)


class Take(NamedTuple):
    """One recording of one patient, both counted from 0."""

    number: int
    run: int
    patient: Patient
    seizures: list[Seizure]
    length_s: int


def _bids(root: Path, take: Take) -> Path:
    subject = f"sub-sim{take.number + 1:02d}"
    stem = root / subject / "ses-01/eeg" / f"{subject}_ses-01_task-szMonitoring_run-{take.run:02d}"
    events = [(s.onset_s, s.duration_s, TUSZ_TYPES[s.code], None) for s in take.seizures]
    write_events_tsv(Path(f"{stem}_events.tsv"), events, take.length_s, START)
    sidecar = {"TaskName": "szMonitoring", "EEGReference": "common", "SoftwareFilters": "n/a"}
    rates = {"SamplingFrequency": take.patient.sfreq, "PowerLineFrequency": take.patient.mains_hz}
    write_json(Path(f"{stem}_eeg.json"), sidecar | rates)
    return Path(f"{stem}_eeg.edf")


def _tusz_v1(root: Path, take: Take) -> Path:
    name, part = f"{take.number + 1:08d}", "dev" if take.number % 5 == 4 else "train"
    folder = root / "edf" / part / "03_tcp_ar_a" / name[3:6] / name / "s001_2000_01_01"
    edf, rows, reached_s = folder / f"{name}_s001_t{take.run:03d}.edf", [], 0.0
    for seizure in take.seizures:
        stop_s = seizure.onset_s + seizure.duration_s
        rows += [(reached_s, seizure.onset_s, "bckg"), (seizure.onset_s, stop_s, seizure.code)]
        reached_s = stop_s
    for suffix in (".tse", ".tse_bi"):
        lines = [
            f"{start:.4f} {stop:.4f} "
            f"{code if suffix == '.tse' or code == 'bckg' else 'seiz'} 1.0000"
            for start, stop, code in [*rows, (reached_s, take.length_s, "bckg")]
        ]
        write_text(edf.with_suffix(suffix), "\n".join(["version = tse_v1.0.0", "", *lines, ""]))
    return edf


def _tusz_v2(root: Path, take: Take) -> Path:
    name = "sim" + f"{take.number + 1:05d}".translate(str.maketrans("0123456789", "abcdefghij"))
    part = ("train", "train", "train", "dev", "eval")[take.number % 5]
    edf = root / "edf" / part / name / "s001_2000/03_tcp_ar_a" / f"{name}_s001_t{take.run:03d}.edf"
    header = ["# version = csv_v1.0.0", f"# bname = {edf.stem}"]
    header += [f"# duration = {take.length_s:.2f} secs", "#"]
    header += ["channel,start_time,stop_time,label,confidence"]
    for suffix, channels in ((".csv", ("FP1-F7", "F7-T3")), (".csv_bi", ("TERM",))):
        lines = [
            f"{channel},{s.onset_s:.4f},{s.onset_s + s.duration_s:.4f},"
            f"{s.code if suffix == '.csv' else 'seiz'},1.0000"
            for channel in channels
            for s in take.seizures
        ] or [f"{channels[0]},0.0000,{take.length_s:.4f},bckg,1.0000"]
        write_text(edf.with_suffix(suffix), "\n".join([*header, *lines, ""]))
    return edf


WRITERS: dict[str, Callable[[Path, Take], Path]] = {
    "bids": _bids,
    "tusz-v1": _tusz_v1,
    "tusz-v2": _tusz_v2,
}
"""Each writes the labels, and returns where the EDF belongs."""
