"""Opening a recording from a file, an `mne.io.Raw` or an array.

EDF, EDF+ and BDF files go to ictal's own reader. BrainVision, EEGLAB and FIF files go through MNE.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike

from ictal.core.messages import IctalError
from ictal.signals.channels import Channel, identify_ecg_leads
from ictal.signals.edf import MAX_CHANNELS, EdfRecording
from ictal.signals.recording import Annotation, ArrayRecording, JoinedRecording, Recording, Segment

if TYPE_CHECKING:
    from mne.io import BaseRaw

_EDF_SUFFIXES = (".edf", ".bdf")
SUFFIXES = (*_EDF_SUFFIXES, ".vhdr", ".set", ".fif")
_FIFF_UNIT_V = 107
_BOUNDARY_ANNOTATIONS = ("New Segment", "boundary", "EDGE boundary")


def open_recording(path: Path, *companions: Path) -> Recording:
    """Open a signal file without reading its samples.

    `companions` are files with more channels of the same recording, such as SeizeIT2's ECG.
    """
    if companions:
        return JoinedRecording([open_recording(part) for part in (path, *companions)])
    if not is_recording(path):
        raise IctalError(f"{path} is not a recording. ictal reads {', '.join(SUFFIXES)} files.")
    return EdfRecording(path) if path.suffix.lower() in _EDF_SUFFIXES else _RawRecording.open(path)


def as_recording(source: object, sfreq: float | None, ch_names: Sequence[str] | None) -> Recording:
    """Make a `Recording` from whatever a user passes as a signal.

    Parameters
    ----------
    source
        A path, an `mne.io.Raw`, a `Recording`, or an array of shape (n_channels, n_samples) in
        microvolts.
    sfreq, ch_names
        An array's sampling rate in Hz and its channel labels. Other sources ignore them.
    """
    if isinstance(source, Recording):
        return source
    if _is_raw(source):
        return _RawRecording(source)
    if isinstance(source, str | PathLike):
        return open_recording(Path(source))
    if sfreq is None or ch_names is None:
        raise IctalError("A signal given as an array needs `sfreq` and `ch_names`.")
    return ArrayRecording(cast(ArrayLike, source), sfreq, ch_names)


def is_recording(path: Path) -> bool:
    """Whether the file has the extension of a format that ictal reads. It is not opened."""
    return path.suffix.lower() in SUFFIXES


def is_continuation(path: Path) -> bool:
    """Whether this is a later part of a split FIF file, which is read along with the first."""
    name = re.fullmatch(r"(.+)-\d+(\.fif)", path.name)
    if name and (first := path.with_name(name[1] + name[2])).is_file():
        with suppress(IctalError):
            return path.name in open_recording(first).side_files
    return False


class _RawRecording(Recording):
    """An `mne.io.Raw` as a recording of one segment."""

    def __init__(self, raw: "BaseRaw", name: str = "the Raw object") -> None:
        self.name, self._raw = name, raw
        if not (raw.n_times and len(raw.ch_names) <= MAX_CHANNELS):
            raise IctalError(
                f"{name} has {raw.n_times} samples and {len(raw.ch_names)} channels. It needs "
                f"some samples, and at most {MAX_CHANNELS} channels."
            )
        sfreq, kinds = float(raw.info["sfreq"]), raw.get_channel_types()
        volts = [
            c["unit"] == _FIFF_UNIT_V and k != "stim"
            for c, k in zip(raw.info["chs"], kinds, strict=True)
        ]
        self._gains = np.where(volts, 1e6, 1.0)
        self.channels = identify_ecg_leads(
            [
                Channel.from_label(label, sfreq, "V" if in_volts else "")
                for label, in_volts in zip(raw.ch_names, volts, strict=True)
            ]
        )
        self.segments = [Segment(0.0, round(float(raw.n_times / sfreq), 9))]
        self.start = raw.info["meas_date"] and raw.info["meas_date"].replace(tzinfo=None)
        if any(
            a.onset_s > 0 and a.text.startswith(_BOUNDARY_ANNOTATIONS) for a in self.annotations()
        ):
            self.start = None
            self.notes = ["it was paused or cut, so its times count samples and not the clock"]

    @classmethod
    def open(cls, path: Path) -> Self:
        import mne

        with _catching_mne_errors(path) as caught:
            recording = cls(mne.io.read_raw(path, verbose="warning"), str(path))
        # MNE's warnings may quote the header, so only their number is passed on.
        if caught:
            recording.notes = [*recording.notes, f"MNE read it with {len(caught)} warnings"]
        parts = [Path(file) for file in recording._raw.filenames if file]
        recording.side_files = [part.name for part in parts if part.resolve() != path.resolve()]
        return recording

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        with _catching_mne_errors(self.name):
            signal = self._raw.get_data(list(picks), start, stop, verbose="error")
        return (signal * self._gains[list(picks), None]).astype(np.float32)

    def annotations(self) -> list[Annotation]:
        # BrainVision gives a bare marker one sample, and puts its type before a slash.
        marker_s = 1.5 / self._raw.info["sfreq"]
        return [
            Annotation(
                float(note["onset"] - self._raw.first_time),
                float(note["duration"]) if note["duration"] > marker_s else None,
                str(note["description"]).removeprefix("Comment/"),
            )
            for note in self._raw.annotations
        ]


def _is_raw(source: object) -> TypeGuard["BaseRaw"]:
    return hasattr(source, "get_data") and hasattr(source, "first_time")


@contextmanager
def _catching_mne_errors(name: object) -> Iterator[list[warnings.WarningMessage]]:
    """Turn any exception into an `IctalError`, and yield the list that collects warnings.

    MNE has no exception class for a damaged file: it raises whatever the damage happens to cause.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        warnings.filterwarnings("ignore", "This filename .* does not conform")
        try:
            yield caught
        except IctalError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error)[:200]}"
            raise IctalError(
                f"{name} cannot be read by MNE ({cause}). Check that its companion files are "
                "beside it, or export it again."
            ) from None
