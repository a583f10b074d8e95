"""Opening a recording from a file of any format, an `mne.io.Raw` or an array."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from ictal.core.messages import IctalError
from ictal.signals.channels import Channel, in_context
from ictal.signals.edf import MAX_CHANNELS, EdfRecording
from ictal.signals.recording import Annotation, ArrayRecording, JoinedRecording, Recording, Segment

_VOLTS = 107  # FIFF_UNIT_V
_JOINS = ("New Segment", "boundary", "EDGE boundary")


class RawRecording(Recording):
    def __init__(self, raw: Any, name: str = "the Raw object") -> None:
        self.name, self._raw = name, raw
        if not (raw.n_times and len(raw.ch_names) <= MAX_CHANNELS):
            raise IctalError(
                f"{name} has {raw.n_times} samples and {len(raw.ch_names)} channels. It needs "
                f"some samples, and at most {MAX_CHANNELS} channels."
            )
        sfreq, kinds = float(raw.info["sfreq"]), raw.get_channel_types()
        volts = [
            c["unit"] == _VOLTS and k != "stim" for c, k in zip(raw.info["chs"], kinds, strict=True)
        ]
        self._gains = np.where(volts, 1e6, 1.0)
        self.channels = in_context(
            [
                Channel.from_label(label, sfreq, "V" if in_volts else "")
                for label, in_volts in zip(raw.ch_names, volts, strict=True)
            ]
        )
        self.segments = [Segment(0.0, round(float(raw.n_times / sfreq), 9))]
        self.start = raw.info["meas_date"] and raw.info["meas_date"].replace(tzinfo=None)
        if any(a.onset_s > 0 and a.text.startswith(_JOINS) for a in self.annotations()):
            self.start = None
            self.notes = ["it was paused or cut, so its times count samples and not the clock"]

    @classmethod
    def open(cls, path: Path) -> Self:
        import mne

        with _reading(path) as notes:
            recording = cls(mne.io.read_raw(path, verbose="warning"), str(path))
        # MNE's warnings may quote the header, so only their number is passed on.
        recording.notes = [
            *recording.notes,
            *[f"MNE read it with {len(notes)} warnings"] * bool(notes),
        ]
        parts = [Path(file) for file in recording._raw.filenames if file]
        recording.side_files = [part.name for part in parts if part.resolve() != path.resolve()]
        return recording

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        with _reading(self.name):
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


def is_raw(source: object) -> bool:
    return hasattr(source, "get_data") and hasattr(source, "first_time")


@contextmanager
def _reading(name: object) -> Iterator[list[Any]]:
    """MNE raises whatever a damaged file happens to cause. Yields the warnings that it gave."""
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
