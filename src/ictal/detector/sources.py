"""The forms in which a caller may give a signal."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ictal.core.errors import IctalError
from ictal.signals.formats import open_recording
from ictal.signals.mne_raw import RawRecording, is_raw
from ictal.signals.recording import ArrayRecording, Recording


def as_recording(source: Any, sfreq: float | None, ch_names: Sequence[str] | None) -> Recording:
    if isinstance(source, Recording):
        return source
    if is_raw(source):
        return RawRecording(source)
    if isinstance(source, str | PathLike):
        return open_recording(Path(source))
    if sfreq is None or ch_names is None:
        raise IctalError("A signal given as an array needs `sfreq` and `ch_names`.")
    return ArrayRecording(source, sfreq, ch_names)
