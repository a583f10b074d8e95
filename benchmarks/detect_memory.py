"""The peak memory of `ictal detect` on 24 hours, beside 2 hours. It needs Linux and 1 GB of disk.

python benchmarks/detect_memory.py BUNDLE [BUNDLE ...]

The recordings are noise in the 19 electrodes, at 256 Hz.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import write_noise

from ictal.signals.montages import TEN_TWENTY


def detect(recording: Path, bundle: str) -> tuple[float, float]:
    """Return the process's peak resident megabytes, and its seconds."""
    command = ["detect", str(recording), "--model", bundle, "--out", str(recording.parent / "out")]
    began = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "ictal", *command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("ictal detect failed.")
    return usage.ru_maxrss / 1024, time.perf_counter() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        files = {hours: Path(scratch, f"{hours}h.edf") for hours in (2, 24)}
        for hours, file in files.items():
            write_noise(file, hours, TEN_TWENTY)
        for bundle in sys.argv[1:]:
            (short, _), (long, seconds) = (detect(file, bundle) for file in files.values())
            print(
                f"{bundle}: {short:.0f} MB for 2 hours and {long:.0f} MB for 24, "
                f"{long / short:.2f} times; the 24 took {seconds:.0f} s"
            )
