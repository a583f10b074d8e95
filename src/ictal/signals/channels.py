"""Channels: what a label and a unit mean, and where an electrode lies on the head.

`Channel.from_label` turns a label as a file spells it, such as `EEG T3-REF`, into a standard name
and a channel type. `in_context` corrects that by the recording's other labels. The rest of ictal
selects channels by those names.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import Literal

import numpy as np

_MICROVOLTS_BY_PREFIX = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}
# The micro sign, Greek mu, and what they become when read in the wrong code page.
_MICROVOLTS_BY_PREFIX |= dict.fromkeys(("u", "micro", "mc", "µ", "μ", "âµ", "î¼", "æ", "ƒê"), 1.0)

Kind = Literal["eeg", "ecg", "eog", "emg", "other"]

EARS = ("A1", "A2", "M1", "M2")
_SCALP_ELECTRODE = re.compile(r"(FP|AF|FT|FC|TP|CP|PO|F|T|C|P|O|I|N|SP)(Z|10|[1-9])")
_ALIASES = {
    **{"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"},  # the older 10-20 names
    **{"01": "O1", "02": "O2"},  # a zero typed for the letter, as in CHB-MIT
    **{"SPH1": "Sp1", "SPH2": "Sp2"},
    **{ear: ear for ear in EARS},
    # Behind the ears: SeizeIT2's three slots, and SeizeIT1's Dutch names.
    **{"BTELEFT SD": "BTEleft", "BTERIGHT SD": "BTEright", "CROSSTOP SD": "CROSStop"},
    **{name.upper(): name for name in ("BTEleft", "BTEright", "CROSStop")},
    **{n.upper(): n for n in ("OorLiAchter", "OorReAchter", "OorLiTop", "OorReTop")},
}
_OPPOSITE_SIDE = {"BTEleft": "BTEright", "OorLiAchter": "OorReAchter", "OorLiTop": "OorReTop"}
_OPPOSITE_SIDE |= {right: left for left, right in _OPPOSITE_SIDE.items()}
_OTHER_KINDS: dict[Kind, re.Pattern[str]] = {
    "ecg": re.compile(r"E[CK]G"),
    "eog": re.compile(r"EOG|\b[LR]OC\b|\bLUE\b|\bPG[12]\b"),
    "emg": re.compile(r"EMG|\bCHIN\b"),
}
_AUXILIARY = re.compile(
    r"\W*|(DC|AUX|EXG|ERG|GSR|STI|HR|PR|MK|IBI|VNS|CO2)(\b|\d).*|.*(PHOT|TRIG|STATUS|MARK|EVENT|RESP|"
    r"FLOW|THOR|ABD|CHEST|SNOR|S[AP]O2|OSAT|PLET|PULSE|TEMP|ACC|GYR|POSITION|BURSTS|SUPPR).*"
)
_COMMON_REFERENCE = "REF"
_PREFIX = re.compile(r"^(EEG|POL)[\s_:-]*")
_SEPARATOR = re.compile(r"\s*[-:_/]\s*|\s+")

MARKED_BAD = "marked as bad"
NUMBERED = "one of a numbered series"
_INTRACRANIAL = ("seeg", "ecog", "dbs")
_STATED_KINDS: dict[str, Kind] = {"ecg": "ecg", "emg": "emg"}
_STATED_KINDS |= dict.fromkeys(("eog", "heog", "veog"), "eog")
# The numbers that each row of the 10-10 system has, with the older T1 to T6.
_NUMBERS = {
    **dict.fromkeys(("A", "M", "FP", "I", "N", "SP"), frozenset([1, 2])),
    **dict.fromkeys(("C", "FC", "CP"), frozenset(range(1, 7))),
    **dict.fromkeys(("F", "P", "T", "AF", "PO"), frozenset(range(1, 11))),
    **dict.fromkeys(("FT", "TP"), frozenset(range(7, 11))),
    "O": frozenset([1, 2, 9, 10]),
}
TEN_TWENTY = (
    *("Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"),
    *("F7", "F8", "T7", "T8", "P7", "P8", "Fz", "Cz", "Pz"),
)
_SPARE_INPUTS = re.compile(r"|X|E|IN|BP|E[CKMO]G")
NEARLY_TEN_TWENTY = 16

# For each row of the 10-10 system: how far round the equator from the nose its outer electrodes
# (7 and 8) lie, and how far forward of the vertex its middle one, in degrees.
_ROWS = {
    **{"AF": (36, 67.5), "F": (54, 45), "FC": (72, 22.5), "FT": (72, 22.5), "C": (90, 0)},
    **{"T": (90, 0), "CP": (108, -22.5), "TP": (108, -22.5), "P": (126, -45), "PO": (144, -67.5)},
}
_POLES = {"Fp": 1, "O": -1}
_ROW_STEP = np.radians(22.5)
# Tang et al. (ICLR 2022) place these about a hundredth away from the even division of their row.
_TANG_POSITIONS = {"F": (0.5489, 0.6717, 0.4975), "P": (0.5489, -0.6717, 0.4975)}


@dataclass(frozen=True)
class Channel:
    """One channel of a recording, sampled at `sfreq` Hz."""

    label: str
    """The label as the file spells it."""
    name: str
    """The standard name, such as `Fp1` (referential), `Fp1-F7` (bipolar) or `ECG`. A channel of any
    other type keeps its label.
    """
    kind: Kind
    sfreq: float
    unit: str = "uV"
    """The unit as the file spells it. Samples are read in microvolts if it is a voltage."""
    leads: tuple[str, str] | None = None
    """For EEG, the active electrode and what is subtracted from it: an electrode or a reference."""
    excluded: str = ""
    """Why no montage may use it, whatever its label says. Its type is then `other`."""

    @classmethod
    def from_label(cls, label: str, sfreq: float, unit: str = "uV") -> "Channel":
        """Work out a channel's standard name, type and electrodes from its label."""
        if leads := _parse_leads(label):
            name = "-".join(leads) if electrode_name(leads[1]) else leads[0]
            return cls(label, name, "eeg", sfreq, unit, leads)
        for kind, pattern in _OTHER_KINDS.items():
            if pattern.search(label.upper()):
                return cls(label, "ECG" if kind == "ecg" else label, kind, sfreq, unit)
        return cls(label, label, "other", sfreq, unit)

    def without_use(self, reason: str) -> "Channel":
        """Exclude the channel. A bad one keeps its leads, so that a montage can mask it."""
        if reason == MARKED_BAD:
            return replace(self, kind="other", excluded=reason)
        return Channel(self.label, self.label, "other", self.sfreq, self.unit, None, reason)


def in_context(channels: Sequence[Channel]) -> list[Channel]:
    """Correct what a label suggests by itself, from the other labels of its recording."""
    labels = {channel.label for channel in channels}
    series = _numbered_series([_parts(channel.label) for channel in channels])
    # Siena's recorder calls its ECG leads 1 and 2.
    ecg = {"1", "2"} if labels >= {"1", "2"} and labels & {"EKG EKG", "SPO2", "MK"} else set()

    def corrected(channel: Channel) -> Channel:
        if channel.label in ecg:
            return replace(channel, name="ECG", kind="ecg")
        numbered = channel.leads and _parts(channel.label)[0].rstrip("0123456789") in series
        return channel.without_use(NUMBERED) if numbered else channel

    return [corrected(channel) for channel in channels]


def with_types(channels: Sequence[Channel], types: Mapping[str, str]) -> list[Channel]:
    """Apply the types that a file states, in MNE's or BIDS's words, by label.

    Converters call everything `eeg`, or everything `misc`, when they do not know. So `eeg` changes
    nothing, and `misc` excludes only an electrode's name, in a file that has other types too.
    """
    types = {label: word.lower() for label, word in types.items()}
    knows = bool({"eeg", *_INTRACRANIAL} & set(types.values()))

    def typed(channel: Channel) -> Channel:
        word = types.get(channel.label, "eeg")
        if kind := _STATED_KINDS.get(word):
            name = "ECG" if kind == "ecg" else channel.label
            return Channel(channel.label, name, kind, channel.sfreq, channel.unit)
        if word in _INTRACRANIAL:
            return channel.without_use("intracranial")
        # MNE's reader of Nihon Kohden files calls FZ, CZ and PZ `misc`, and its exports keep that.
        doubtful = word == "misc" and (not knows or channel.name.endswith("z"))
        if word in ("eeg", "ref") or not channel.leads or doubtful:
            return channel
        return channel.without_use("not of the type EEG")

    return [typed(channel) for channel in channels]


def is_auxiliary(label: str) -> bool:
    """Whether a label is that of a trigger, a blank or a sensor other than an electrode."""
    return bool(_AUXILIARY.fullmatch(_PREFIX.sub("", label.strip().upper())))


def first_input(label: str) -> str:
    """Return the name of a label's first input in capitals, as `A1` for `EEG A1-Ref`."""
    return _parts(label)[0]


def electrode_name(text: str) -> str | None:
    """Return an electrode's standard name (`T7` for `t3`), or None if `text` is no electrode."""
    text = text.strip(" .").upper()
    if text in _ALIASES:
        return _ALIASES[text]
    if match := _SCALP_ELECTRODE.fullmatch(text):
        return {"FP": "Fp", "SP": "Sp"}.get(match[1], match[1]) + match[2].lower()
    return None


def mirrored(name: str) -> str:
    """Return the name of the same electrode or pair on the other side of the head."""
    if "-" in name:
        return "-".join(mirrored(part) for part in name.split("-"))
    if match := re.fullmatch(r"(\D+)(\d+)", name):
        number = int(match[2])
        return f"{match[1]}{number + 1 if number % 2 else number - 1}"
    return _OPPOSITE_SIDE.get(name, name)


def position(name: str) -> np.ndarray | None:
    """Locate an electrode of the 10-10 system, or the midpoint of a bipolar pair.

    Returns
    -------
    ndarray, shape (3,), or None
        A point on the unit sphere: x to the right ear, y to the nose and z to the vertex. None
        for an unknown electrode, and for a pair of opposite electrodes, which has no midpoint.
    """
    ends = [_electrode_position(end) for end in name.split("-")]
    total = sum(end for end in ends if end is not None)
    if any(end is None for end in ends) or np.linalg.norm(total) < 1e-6:
        return None
    return np.asarray(total / np.linalg.norm(total))


def microvolts_per(unit: str) -> float | None:
    """Return the microvolts in one `unit`, or None if it is blank or not a voltage."""
    match = re.fullmatch(r"(.*?)\s*v(olts?)?", unit.strip(" []()").lower())
    return _MICROVOLTS_BY_PREFIX.get(match[1]) if match else None


def _parts(label: str) -> list[str]:
    """Split a label into the names of its inputs, in capitals."""
    text = _PREFIX.sub("", label.strip().upper())
    text = re.sub(r"^([A-Z]+(?:\d+|Z))([A-Z]+(?:\d+|Z))$", r"\1-\2", text)  # FP1F7
    return [part.strip(".") for part in _SEPARATOR.split(text)]


def _numbered_series(labels: Sequence[Sequence[str]]) -> set[str]:
    """Return the letters that number inputs or contacts here, such as `C` for `C1` to `C12`.

    The empty string stands for inputs that have only a number, whose `01` is then not O1.
    """
    names = {part for parts in labels for part in parts[:2]}
    numbers: dict[str, set[int]] = defaultdict(set)
    for match in filter(None, (re.fullmatch(r"([A-Z']*)(\d{1,4})", name) for name in names)):
        numbers[match[1]].add(int(match[2]))
    runs = {row: run for row, own in numbers.items() if len(run := _first_run(own)) > 2}
    has_midline = any(re.fullmatch(r"[A-Z]{1,2}Z", n) and electrode_name(n) for n in names)
    is_whole = len(set(TEN_TWENTY) & set(map(electrode_name, names))) >= NEARLY_TEN_TWENTY
    is_whole &= has_midline and not {"FP", "O"} & runs.keys()
    lower = {11, 12} if is_whole else set()  # The chain below F9, T9 and P9
    series = {row for row, run in runs.items() if not run <= _NUMBERS.get(row, run) | lower}
    unknown = (row for row in runs if row not in _NUMBERS and not _SPARE_INPUTS.fullmatch(row))
    has_others = bool(series) or not all(is_auxiliary(f"{row}1") for row in unknown)
    for row in (row for row in runs.keys() & _NUMBERS.keys() if {2, 3} <= runs[row]):
        # Such numbers are those of a dense cap only beside its midline.
        on_scalp = is_whole or (has_midline and not (has_others and 5 in runs[row]))
        if row == "T":  # T1 to T6 are the older names, which never stand beside T7.
            scalp = {n.rstrip("Z0123456789") for n in names if _SCALP_ELECTRODE.fullmatch(n)}
            on_scalp = 7 not in runs[row] and (has_midline or bool(scalp - runs.keys()))
        series |= set() if on_scalp else {row}
    rows = {n.rstrip("0123456789") for n in names if _SCALP_ELECTRODE.fullmatch(n)}
    if "03" in {parts[0] for parts in labels} or not rows - series:
        series.add("")
    return series


def _first_run(numbers: set[int]) -> set[int]:
    """Return the longest stretch of consecutive numbers that begins at 4 or below."""
    starts = (start for start in range(1, 5) if start in numbers)
    runs = (set(takewhile(numbers.__contains__, count(start))) for start in starts)
    return max(runs, key=len, default=set())


def _parse_leads(label: str) -> tuple[str, str] | None:
    """Return an EEG label's active electrode and reference, or None if it is not EEG."""
    text = _PREFIX.sub("", label.strip().upper())
    if whole := electrode_name(text):
        return whole, _COMMON_REFERENCE
    if re.search(r"E[CKMO]G", text):
        return None
    first, *rest = _parts(label)
    # TUSZ's "01-REF" to "32-REF" number spare inputs: there a zero is not the letter O.
    if not (active := electrode_name(first)) or (first.isdigit() and rest[:1] in (["REF"], ["LE"])):
        return None
    second = rest[0] if rest else ""
    return active, electrode_name(second) or second or _COMMON_REFERENCE


def _electrode_position(name: str) -> np.ndarray | None:
    if not (match := re.fullmatch(r"([A-Za-z]+?)(z|10|[1-9])", name)):
        return None
    row, number = match[1], 0 if match[2] == "z" else int(match[2])
    column, side = (number + 1) // 2, np.array([-1 if number % 2 else 1, 1, 1])
    if row in _POLES and column <= 1:
        turn = np.radians(18 * column)
        return side * (np.sin(turn), _POLES[row] * np.cos(turn), 0)
    if row not in _ROWS:
        return None
    if column == 2 and row in _TANG_POSITIONS:
        return side * _TANG_POSITIONS[row]
    around, forward = np.radians(_ROWS[row])
    outer = np.array([np.sin(around), np.cos(around), 0])
    if column == 5:
        return side * (outer * np.cos(_ROW_STEP) - (0, 0, np.sin(_ROW_STEP)))
    # A row is the arc through its middle and outer electrodes, cut into equal parts.
    middle = np.array([0, np.sin(forward), np.cos(forward)])
    rise = middle - outer * (0, 1, 0)
    height = np.linalg.norm(rise)
    radius = (outer[0] ** 2 + height**2) / (2 * height)
    angle = np.arccos(1 - height / radius) * column / 4
    drop = radius * (1 - np.cos(angle)) * rise / height
    return side * (middle - drop + (radius * np.sin(angle), 0, 0))
