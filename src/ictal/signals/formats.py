"""The formats of recordings: knowing each by its name, and opening a file, a `Raw` or an array.

EDF, EDF+ and BDF files go to ictal's own reader, and the others to MNE's.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import cast

from numpy.typing import ArrayLike

from ictal.core.messages import IctalError
from ictal.signals.edf import EdfRecording
from ictal.signals.recording import ArrayRecording, JoinedRecording, Recording
from ictal.signals.vendors import VENDORS, RawRecording, is_raw, sibling

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
SUFFIXES = (*EDF_SUFFIXES, *VENDORS)
"""In order of preference, for a recording that is there in several formats."""

_UNREAD = {
    "Nicolet": ".e",
    "Natus": ".erd",
    "Micromed": ".trc .vwr",
    "Cadwell": ".eas .ez3 .arc .ezdata .flex",
    "Compumedics": ".rda .sdy",
    "Stellate": ".sig",
    "Embla": ".ebm",
    "Blackrock": ".ns1 .ns2 .ns3 .ns4 .ns5 .ns6",
    "Neuralynx": ".ncs",
    "MEF": ".mef .mefd .medd",
    "NWB": ".nwb",
    "XDF": ".xdf",
    "Spike2": ".smr .smrx",
    "TMSi": ".poly5",
    "MFER": ".mwf",
}
_UNREAD_BY_SUFFIX = {suffix: name for name, own in _UNREAD.items() for suffix in own.split()}
_PACKED = re.compile(r".+\.([eb]df|fif)\.(gz|zip|bz2|xz|zst|7z)")
FOLDER_SUFFIXES = (".mff", ".mefd", ".medd")
"""A folder with one of these is a single recording."""


def open_recording(path: Path, *companions: Path) -> Recording:
    """Open a signal file without reading its samples.

    `companions` are files with more channels of the same recording, such as SeizeIT2's ECG.
    """
    if companions:
        return JoinedRecording([open_recording(part) for part in (path, *companions)])
    if reason := why_not_read(path):
        raise IctalError(f"{path} {reason}")
    if not (is_recording(path) and has_its_signature(path)):
        raise IctalError(
            f"{path} is not a recording that ictal reads. Export it as EDF+, or give the file "
            f"that ends in one of {', '.join(SUFFIXES)}."
        )
    return EdfRecording(path) if path.suffix.lower() in EDF_SUFFIXES else RawRecording.open(path)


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
    if is_raw(source):
        return RawRecording(source)
    if isinstance(source, str | PathLike):
        return open_recording(Path(source))
    if sfreq is None or ch_names is None:
        raise IctalError("A signal given as an array needs `sfreq` and `ch_names`.")
    return ArrayRecording(cast(ArrayLike, source), sfreq, ch_names)


def is_recording(path: Path) -> bool:
    """Whether the file has the extension of a format that ictal reads. It is not opened."""
    return path.suffix.lower() in SUFFIXES


def has_its_signature(path: Path) -> bool:
    """Tell a recording from the other files that have the same extension, where there are any."""
    suffix = path.suffix.lower()
    if suffix == ".data":
        return sibling(path, ".head") is not None
    if suffix not in (".eeg", ".raw", ".rec"):
        return True
    try:
        with path.open("rb") as file:
            first = file.read(8)
    except OSError:  # Reading it will say why.
        return suffix != ".eeg" or sibling(path, ".vhdr") is None
    if suffix == ".raw":
        return first[:4] in (b"\0\0\0\2", b"\0\0\0\4", b"\0\0\0\6")
    return (
        first == b"0       " if suffix == ".rec" else first.startswith((b"EEG-", b"QI-", b"DAE-"))
    )


def why_not_read(path: Path) -> str | None:
    """Say what to do with a recording in a format that ictal knows, but does not read."""
    if _PACKED.fullmatch(path.name.lower()):
        return "is packed, so it is not read. Unpack it."
    if name := _UNREAD_BY_SUFFIX.get(path.suffix.lower()):
        return f"is in the {name} format, which is not read. Export it as EDF+."
    if path.suffix.lower() == ".mff" and not (path / "info.xml").is_file():
        return "has no info.xml, so it is not read. Copy the whole folder, or export it as EDF+."
    return None


def is_continuation(path: Path) -> bool:
    """Whether this is a later part of a split FIF file, which is read along with the first."""
    if path.suffix != ".fif":
        return False
    firsts = re.sub(r"-\d+\.fif$", ".fif", path.name), re.sub(r"split-\d+", "split-01", path.name)
    for first in (path.with_name(name) for name in firsts if name != path.name):
        with suppress(IctalError):
            if first.is_file() and path.name in open_recording(first).side_files:
                return True
    return False
