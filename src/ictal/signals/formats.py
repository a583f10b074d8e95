"""Opening a recording, whatever its file format."""

from collections.abc import Callable
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.signals.edf import EdfRecording
from ictal.signals.recording import Recording

_READERS: dict[str, Callable[[Path], Recording]] = {".edf": EdfRecording, ".bdf": EdfRecording}


def is_recording(path: Path) -> bool:
    return path.suffix.lower() in _READERS


def open_recording(path: Path) -> Recording:
    if not is_recording(path):
        raise IctalError(f"{path} is not a recording. ictal reads {', '.join(_READERS)} files.")
    return _READERS[path.suffix.lower()](path)
