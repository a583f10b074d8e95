"""Run a study on generated corpora with TUSZ's layout, and see whether any stage outgrows them.

python benchmarks/tusz_scale.py FOLDER

One corpus has the patients, files and seizures of TUSZ v2.0.3, and the other a tenth of them. Each
file is 12 s of noise. It takes about 10 minutes, and writes 2 GB.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np
from measuring import cost_of
from ruamel.yaml import YAML
from scipy.signal import lfilter

from ictal.corpora.simulator.signals import POSITIONS
from ictal.report.markdown import table

SECONDS, SFREQ = 12, 250
TYPES = {"fnsz": 1836, "gnsz": 583, "cpsz": 367, "absz": 99, "tnsz": 62, "spsz": 52, "tcsz": 48}
"""The seizures of each type in v1.5.2, whose proportions are kept."""


class Part(NamedTuple):
    patients: int
    files: int
    files_with_seizures: int
    seizures: int
    duration_s: float
    seizure_s: float


TUSZ = {
    "train": Part(579, 4664, 872, 2421, 3_277_229, 175_125),
    "dev": Part(53, 1832, 324, 1081, 1_567_972, 71_872),
    "eval": Part(43, 865, 195, 469, 459_713, 27_247),
}


class File(NamedTuple):
    part: str
    patient: str
    number: int
    seizures: int
    code: str


def files_of(parts, share=1):
    """Share each part's files out among its patients, and its seizures among some of the files."""
    rng, chances = np.random.default_rng(0), np.array([*TYPES.values()]) / sum(TYPES.values())
    for name, part in parts.items():
        patients, files, ictal, seizures = (round(count * share) for count in part[:4])
        counts = np.bincount(np.arange(seizures) % ictal, minlength=files)
        for number, count in enumerate(rng.permutation(counts).tolist()):
            letters = f"{number % patients:05d}".translate(
                str.maketrans("0123456789", "abcdefghij")
            )
            code = str(rng.choice([*TYPES], p=chances))
            yield File(name, name[:3] + letters, number // patients, count, code)


def write_corpus(root, share):
    rng, labels = np.random.default_rng(0), [*(name.upper() for name in POSITIONS), "EKG1"]
    noise = lfilter([1], [1, -0.95], rng.normal(0, 10, (len(labels), 200_000)))
    signals = [
        edfio.EdfSignal(row, SFREQ, label=f"EEG {name}-REF", physical_dimension="uV")
        for row, name in zip(noise, labels, strict=True)
    ]
    size = 256 * (len(labels) + 1)
    header, digital = edfio.Edf(signals).to_bytes()[:size], np.array([s.digital for s in signals])
    header = header[:236] + str(SECONDS).ljust(8).encode() + header[244:]
    starts = rng.permutation(noise.shape[1] - SECONDS * SFREQ)
    for start, file in zip(starts, files_of(TUSZ, share), strict=False):
        session = f"s{file.number // 4 + 1:03d}"
        folder = root / "edf" / file.part / file.patient / f"{session}_2010/03_tcp_ar_a"
        folder.mkdir(parents=True, exist_ok=True)
        edf = folder / f"{file.patient}_{session}_t{file.number % 4:03d}.edf"
        rows = digital[:, start : start + SECONDS * SFREQ].reshape(len(labels), SECONDS, SFREQ)
        edf.write_bytes(header + rows.swapaxes(0, 1).tobytes())
        for suffix, channel, code in ((".csv", "F7-T3", file.code), (".csv_bi", "TERM", "seiz")):
            lines = [f"{channel},{3 * at + 1},{3 * at + 2},{code},1" for at in range(file.seizures)]
            opening = ["# version = csv_v1.0.0", "channel,start_time,stop_time,label,confidence"]
            lines = lines or [f"{channel},0,{SECONDS},bckg,1"]
            edf.with_suffix(suffix).write_text("\n".join([*opening, *lines, ""]))


def run(folder, share):
    """Return the cost of each step of `tonic-clonic`, cut to two cells of one epoch."""
    write_corpus(corpus := folder / "tusz", share)
    root, yaml = folder / "project", YAML(typ="safe", pure=True)
    costs = {"init": cost_of("ictal", "init", root, "--study", "tonic-clonic", "--data", corpus)}
    params = yaml.load(root / "params.yaml")
    study = params["study"]
    study["base"]["optimizer"]["epochs"] = 1
    only = {"loss": ["cross-entropy"], "model": ["lstm"]}
    study["tables"] = {"losses": study["tables"]["losses"] | {"only": only}}
    yaml.dump(params, root / "params.yaml")
    for stage in ("list", "ingest", "validate", "split", "study", "promote", "report", "page"):
        corpora = ["tusz"] * (stage in ("list", "ingest"))
        costs[stage] = cost_of(sys.executable, f"stages/{stage}.py", *corpora, cwd=root)
        print(share, stage, costs[stage], file=sys.stderr)
    return costs


def main(folder):
    tenth, whole = (run(Path(folder).resolve() / str(share), share) for share in (0.1, 1))
    rows = [
        [
            step,
            *(
                f"{own[step].seconds:.0f} s, {own[step].megabytes:,.0f} MB"
                for own in (tenth, whole)
            ),
            f"{whole[step].seconds / tenth[step].seconds:.1f}",
        ]
        for step in whole
    ]
    print(table(["Step", "A tenth", "All of it", "Ratio of the times"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
