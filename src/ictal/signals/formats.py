"""Opening a recording, whatever its file format."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.signals.edf import EdfRecording
from ictal.signals.joined import JoinedRecording
from ictal.signals.mne_raw import RawRecording
from ictal.signals.recording import Recording

_READERS: dict[str, Callable[[Path], Recording]] = {
    **dict.fromkeys((".edf", ".bdf"), EdfRecording),
    **dict.fromkeys((".vhdr", ".set", ".fif"), RawRecording.open),
}
SUFFIXES = tuple(_READERS)


def is_recording(path: Path) -> bool:
    return path.suffix.lower() in _READERS


def is_continuation(path: Path) -> bool:
    """Whether this is a later part of a split FIF, which is read along with the first."""
    name = re.fullmatch(r"(.+)-\d+(\.fif)", path.name)
    if name and (first := path.with_name(name[1] + name[2])).is_file():
        with suppress(IctalError):
            return path.name in open_recording(first).side_files
    return False


def open_recording(path: Path, *companions: Path) -> Recording:
    """Open a file, with any others that hold more channels of the same recording."""
    if companions:
        return JoinedRecording([open_recording(part) for part in (path, *companions)])
    if not is_recording(path):
        raise IctalError(f"{path} is not a recording. ictal reads {', '.join(_READERS)} files.")
    return _READERS[path.suffix.lower()](path)
