"""Reading the formats that MNE reads, and an `mne.io.Raw` itself.

MNE wants each vendor's files under exact names. So where they were renamed or are in capitals, it
is shown links that have the names which it expects.
"""

import io
import re
import shutil
import tempfile
import threading
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self, TypeGuard

import numpy as np

from ictal.core.files import read_text
from ictal.core.messages import IctalError, counted, explaining_imports
from ictal.signals.channels import MARKED_BAD, Channel, in_context, with_types
from ictal.signals.edf import MAX_CHANNELS
from ictal.signals.recording import Annotation, Recording, Segment, annotation_text

if TYPE_CHECKING:
    from mne.io import BaseRaw

_FIFF_UNIT_V = 107
_HARMLESS = re.compile(r"No (PNT|LOG) file|\.21E|does not conform|MarkerFile .* not found")
_BOUNDARY_ANNOTATIONS = ("New Segment", "boundary", "EDGE boundary")
_ONE_THREAD = threading.RLock()  # Warnings and standard output belong to the whole process.


class Vendor(NamedTuple):
    """A format's reader in `mne.io`, and the extensions of its other files as MNE spells them."""

    reader: str
    parts: tuple[str, ...] = ()
    """The files that MNE needs for the signal."""
    markers: str | None = None
    options: Mapping[str, object] = {}
    named_in_header: Mapping[str, str] = {}
    """For each file that the header names, the key under which it does."""


_BRAINVISION = Vendor(
    "brainvision", (".eeg", ".dat"), ".vmrk", {}, {".eeg": "DataFile", ".vmrk": "MarkerFile"}
)
VENDORS = {
    ".vhdr": _BRAINVISION,
    ".set": Vendor("eeglab", (".fdt",)),
    ".fif": Vendor("fif"),
    ".gdf": Vendor("gdf"),
    ".ahdr": _BRAINVISION._replace(
        markers=".amrk", named_in_header={".eeg": "DataFile", ".amrk": "MarkerFile"}
    ),
    # In any other encoding, MNE drops the markers that it cannot decode.
    ".eeg": Vendor("nihon", (".21E", ".PNT"), ".LOG", {"encoding": "latin-1"}),
    ".lay": Vendor("persyst", (".dat",), named_in_header={".dat": "File"}),
    ".data": Vendor("nicolet", (".head",), options={"ch_type": "eeg"}),
    ".cnt": Vendor("cnt"),
    ".cdt": Vendor("curry", (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo")),
    ".dap": Vendor("curry", (".dat", ".rs3", ".cef", ".ceo")),
    ".mff": Vendor("egi"),
    ".raw": Vendor("egi"),
    ".nxe": Vendor("eximia"),
    ".nedf": Vendor("nedf", options={"preload": True}),  # MNE cannot read every piece of one.
}


class RawRecording(Recording):
    """An `mne.io.Raw` as a recording of one segment."""

    _files: "_Files | None" = None  # Its links last as long as this does.

    def __init__(self, raw: "BaseRaw", name: str = "the Raw object") -> None:
        self.name, self._raw = name, raw
        if not (raw.n_times and len(raw.ch_names) <= MAX_CHANNELS):
            raise IctalError(
                f"{name} has {raw.n_times} samples and {len(raw.ch_names)} channels. It needs "
                f"some samples, and at most {MAX_CHANNELS} channels."
            )
        sfreq, kinds = float(raw.info["sfreq"]), raw.get_channel_types()
        self._is_nihon = type(raw).__name__ == "RawNihon"
        if self._is_nihon:  # MNE guesses these types from the labels, and takes CZ for no EEG.
            kinds = [kind if kind == "stim" else "eeg" for kind in kinds]
        volts = [
            (c["unit"] == _FIFF_UNIT_V or self._is_nihon) and k != "stim"
            for c, k in zip(raw.info["chs"], kinds, strict=True)
        ]
        # MNE leaves eXimia's samples in microvolts.
        self._gains = np.where(volts, 1.0 if type(raw).__name__ == "RawEximia" else 1e6, 1.0)
        labelled = [
            Channel.from_label(label, sfreq, "V" if in_volts else "")
            for label, in_volts in zip(raw.ch_names, volts, strict=True)
        ]
        typed = with_types(in_context(labelled), dict(zip(raw.ch_names, kinds, strict=True)))
        self.channels = [
            c.without_use(MARKED_BAD) if c.label in raw.info["bads"] else c for c in typed
        ]
        self.segments = [Segment(0.0, round(float(raw.n_times / sfreq), 9))]
        self.start = raw.info["meas_date"] and raw.info["meas_date"].replace(tzinfo=None)
        if any(
            a.onset_s > 0 and a.text.startswith(_BOUNDARY_ANNOTATIONS) for a in self.annotations()
        ):
            self.start = None
            self.notes = ["it was paused or cut, so its times count samples and not the clock"]

    @classmethod
    def open(cls, path: Path) -> Self:
        """Open a file of one of the `VENDORS`."""
        with explaining_imports(str(path)):
            import mne

        vendor = VENDORS[path.suffix.lower()]
        with _catching_mne_errors(path) as caught:
            files = _Files(path, vendor)
            reader = "ant" if vendor.reader == "cnt" and _is_riff(path) else vendor.reader
            read = getattr(mne.io, f"read_raw_{reader}")
            recording = cls(read(files.main, **files.options, verbose="warning"), str(path))
        recording._files = files
        recording.notes = [*recording.notes, *files.notes, *_notes_on(caught)]
        recording.marker_files = files.markers
        recording.side_files = files.sides(Path(f).name for f in recording._raw.filenames if f)
        return recording

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        with _catching_mne_errors(self.name):
            signal = self._raw.get_data(list(picks), start, stop, verbose="error")
        return (signal * self._gains[list(picks), None]).astype(np.float32)

    def annotations(self) -> list[Annotation]:
        if self._files and (lost := self._files.lost_markers):
            raise IctalError(
                f"its markers are in {lost}, which is missing, so its seizures are "
                "unknown. Put that file beside it, or list the recording in seizures.csv."
            )
        # BrainVision gives a bare marker one sample, and puts its type before a slash.
        marker_s = 1.5 / self._raw.info["sfreq"]
        return [
            Annotation(
                float(note["onset"] - self._raw.first_time),
                float(note["duration"]) if note["duration"] > marker_s else None,
                self._text(str(note["description"]).removeprefix("Comment/")),
            )
            for note in self._raw.annotations
        ]

    def _text(self, text: str) -> str:
        is_bytes = self._is_nihon and max(text, default="") <= "\xff"
        return annotation_text(text.encode("latin-1")) if is_bytes else text


def _notes_on(caught: Sequence[warnings.WarningMessage]) -> Iterator[str]:
    """MNE's warnings may quote the header, so of most only their number is passed on."""
    others = 0
    for text in (str(warning.message) for warning in caught):
        if lost := re.match(r"(?:Omitted|Limited) (\d+) annotation", text):
            yield f"it may be cut short, since {lost[1]} of its annotations reach past its signal"
        elif not _HARMLESS.search(text):
            others += 1
    if others:
        yield f"MNE read it with {counted(others, 'warning')}"


class _Files:
    """The files of one recording, and how MNE is to be shown them."""

    def __init__(self, path: Path, vendor: Vendor) -> None:
        self._path, self._vendor = path, vendor
        self.main, self.options = path, dict(vendor.options)
        self.notes: list[str] = []
        # Each file that is there, by the name under which MNE will look for it.
        self._found = {
            path.stem + (".EEG" if vendor.reader == "nihon" else path.suffix.lower()): path
        }
        header = read_text(path) if vendor.named_in_header else ""
        wanted = {end: self._find(end, header) for end in (*vendor.parts, vendor.markers) if end}
        marks = wanted.get(vendor.markers or "")
        self.markers = [self._found[marks].name] if marks in self._found else []
        self.lost_markers = None if self.markers else marks
        if vendor.reader == "brainvision":
            given = {"data_fname": wanted[".eeg"], "marker_fname": marks if self.markers else False}
            self.options["overrides"] = {key: name for key, name in given.items() if name != ""}
        is_persyst = vendor.reader == "persyst"
        if is_persyst or any(name != file.name for name, file in self._found.items()):
            links = tempfile.mkdtemp(prefix="ictal-")
            weakref.finalize(self, shutil.rmtree, links, ignore_errors=True)
            for name, file in self._found.items():
                Path(links, name).symlink_to(file.absolute())
            self.main = Path(links, next(iter(self._found)))
        if is_persyst:
            self.main.unlink()
            self.main.write_text(self._tidy_layout(header), errors="replace")

    def _tidy_layout(self, header: str) -> str:
        """Keep of a Persyst header what MNE needs and can parse. That leaves out the patient."""
        lines, section, dropped = [], "", 0
        for line in filter(None, map(str.strip, header.split("\n"))):
            if re.fullmatch(r"\[\w+\]", line):
                section = line.lower()
                lines += [line, *["BirthDate=-", "Sex=", "Hand="] * (section == "[patient]")]
            elif section == "[comments]" and not re.match(r"([-\d. ]+,){4}", line):
                dropped += 1
            elif section != "[patient]" or line.lower().startswith(("testdate", "testtime")):
                lines.append(line)
        if dropped:
            self.notes.append(
                f"{counted(dropped, 'line')} of its comments had no time, and went unused"
            )
        return "\n".join(lines) + "\n"

    def _find(self, suffix: str, header: str) -> str:
        """Look for one file. Return the name that MNE expects, or "" if the header has none."""
        name, file = self._path.stem + suffix, sibling(self._path, suffix)
        if key := self._vendor.named_in_header.get(suffix):
            if not (stated := re.search(rf"(?im)^{key} *= *(?:.*[\\/])?([^\\/\n]*\w)", header)):
                return ""
            name = stated[1].replace("$b", self._path.stem)
            named = sibling(self._path.with_name(name), Path(name).suffix)
            file = named or sibling(self._path, Path(name).suffix)
            if file and not named:
                self.notes.append(f"the {key} in its header is not there, so {file.name} is read")
        if file:
            self._found[name] = file
        return name

    def sides(self, read: Iterator[str]) -> list[str]:
        """Name the other files that the signal depends on, given those with its samples."""
        if self._path.is_dir():
            files = (file for file in self._path.rglob("*") if file.suffix in (".bin", ".xml"))
            return sorted(file.relative_to(self._path.parent).as_posix() for file in files)
        names = [self._found[name].name if name in self._found else name for name in read]
        if self._vendor.reader not in ("brainvision", "eeglab"):
            names += [file.name for file in self._found.values()]
        return [
            name for name in dict.fromkeys(names) if name not in (self._path.name, *self.markers)
        ]


def sibling(path: Path, suffix: str) -> Path | None:
    """Return the file that has the name of `path` and another extension, in any letter case."""
    for stem in dict.fromkeys((path.stem, path.stem.upper(), path.stem.lower())):
        for ending in dict.fromkeys((suffix, suffix.upper(), suffix.lower())):
            if (file := path.with_name(stem + ending)).is_file():
                return file
    return None


def is_raw(source: object) -> TypeGuard["BaseRaw"]:
    return hasattr(source, "get_data") and hasattr(source, "first_time")


def _is_riff(path: Path) -> bool:
    """ANT's `.cnt` files are RIFF, and Neuroscan's are not."""
    with path.open("rb") as file:
        return file.read(4) in (b"RIFF", b"RF64")


@contextmanager
def _catching_mne_errors(name: object) -> Iterator[list[warnings.WarningMessage]]:
    """Turn any exception into an `IctalError`, and yield the list that collects warnings.

    MNE has no exception class for a damaged file: it raises whatever the damage happens to cause.
    """
    # Its reader of Persyst files prints, which would spoil `--json`, and may print a birth date.
    with (
        _ONE_THREAD,
        warnings.catch_warnings(record=True) as caught,
        redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("always", RuntimeWarning)
        try:
            yield caught
        except IctalError:
            raise
        except Exception as error:
            # The folder of links has another name each time, and a catalog must not change.
            words = re.sub(r"[^\s'\"(]*ictal-\w{8}[\\/]", "", str(error))[:200]
            words = re.sub(r"(float|base 10): .*", r"\1", words)  # What follows may be free text.
            advice = "Check that its companion files are beside it, or export it again as EDF+."
            if re.search(r"mffpy|curryreader|antio|defusedxml", words):
                advice = "Install ictal with its extra `formats`, or export the file as EDF+."
            raise IctalError(
                f"{name} cannot be read by MNE ({type(error).__name__}: {words}). {advice}"
            ) from None
