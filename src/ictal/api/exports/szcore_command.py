"""The command of a SzCORE entry's image: `python -m <this module> FOLDER INPUT OUTPUT`."""

import sys
from pathlib import Path

from ictal.core.messages import exit_on_error, say
from ictal.core.plugins import FOLDER
from ictal.corpora.bids import write_events_tsv
from ictal.detector.bundle import load_bundle
from ictal.detector.detector import Detector
from ictal.signals.formats import open_recording

MODEL = "model"


def run(folder: Path, edf: Path, tsv: Path) -> None:
    """Write a recording's events. `folder` is the entry's, with the model and any plugins."""
    recording = open_recording(edf)
    found = Detector(*load_bundle(folder / MODEL, folder / FOLDER)).detect(recording)
    if unscored_s := found.unscored["duration"].sum():
        say(f"warning: {edf}: {unscored_s:g} s are unscored. SzCORE takes them as background.")
    if found.events.empty:  # The benchmark wants a row, even where nothing could be scored.
        write_events_tsv(tsv, [], recording.end_s, recording.start)
    else:
        found.write_events(tsv)


if __name__ == "__main__":
    with exit_on_error():
        run(*map(Path, sys.argv[1:]))
