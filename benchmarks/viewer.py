"""How soon the viewer shows a first page and turns one, and its memory, on 1 and on 72 hours.

python benchmarks/viewer.py FOLDER

It writes simulated EEG of 19 channels at 256 Hz into FOLDER, which takes 2.6 GB. It needs Chromium.
A page turn is timed from the key to the browser's next frame after the new page is drawn.
"""

import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import edfio
import psutil
from playwright.sync_api import sync_playwright

from ictal.corpora.simulator.signals import POSITIONS
from ictal.report.markdown import table
from ictal.signals.channels import Channel
from ictal.training.copies import simulated_background

SFREQ, PIECE_S, TURNS = 256, 600, 40
TURN = """async () => {
  const eeg = document.getElementById("eeg"), before = eeg.dataset.start, began = performance.now();
  await new Promise((drawn) => {
    const watcher = new MutationObserver(() => {
      if (eeg.dataset.start !== before) drawn(watcher.disconnect());
    });
    watcher.observe(eeg, { attributes: true });
    document.body.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowRight", bubbles: true }));
  });
  await new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)));
  return performance.now() - began;
}"""


def write(file, hours):
    """Write ten minutes, and repeat their records."""
    rows = simulated_background([Channel.from_label(name, SFREQ) for name in POSITIONS], PIECE_S, 1)
    signals = zip(rows.astype(float), POSITIONS, strict=True)
    piece = edfio.Edf(
        [edfio.EdfSignal(row, SFREQ, label=name, physical_dimension="uV") for row, name in signals]
    ).to_bytes()
    size, repeats = 256 * (len(POSITIONS) + 1), hours * 3600 // PIECE_S
    with file.open("wb") as out:
        out.write(piece[:236] + str(hours * 3600).ljust(8).encode() + piece[244:size])
        for _ in range(repeats):
            out.write(piece[size:])


def turns(page):
    found = sorted(page.evaluate(TURN) for _ in range(TURNS))
    return f"{statistics.median(found):.0f} ({found[int(0.95 * TURNS) - 1]:.0f})"


def measure(browser, file):
    page = browser.new_page(viewport={"width": 1920, "height": 1080})
    command = [sys.executable, "-m", "ictal", "review", file, "--serve", "--no-browser"]
    began = time.perf_counter()
    with subprocess.Popen(command, cwd=file.parent, stdout=subprocess.PIPE, text=True) as server:
        try:
            page.goto(server.stdout.readline().strip(), wait_until="commit")
            page.wait_for_selector("#eeg[data-start]")
            first_s = time.perf_counter() - began
            page.wait_for_selector("#overview .heatmaplayer", state="attached")
            busy = turns(page)
            page.wait_for_selector("[data-finished=true]", timeout=1e6)
            done_s, status = time.perf_counter() - began, Path(f"/proc/{server.pid}/status")
            page.wait_for_timeout(1000)
            idle, peak_kb = turns(page), status.read_text().partition("VmHWM:")[2].split()[0]
            assert not psutil.Process(server.pid).children()
        finally:
            server.terminate()
    page.close()
    return [f"{first_s:.1f}", busy, idle, f"{int(peak_kb) / 1000:.0f}", f"{done_s:.0f}"]


def main(folder):
    rows = []
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        for hours in (1, 72):
            if not (file := folder / f"{hours}h" / "simulated.edf").is_file():
                file.parent.mkdir(parents=True, exist_ok=True)
                write(file, hours)
            rows.append([hours, *measure(browser, file)])
    header = ["Hours", "First page (s)", "Page turn while scoring (ms)", "Page turn after (ms)"]
    print(table([*header, "Peak memory (MB)", "All scored and checked (s)"], rows))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve())
