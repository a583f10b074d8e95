"""What a channel's label and unit mean, and where its electrodes lie."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}
# The micro sign, Greek mu, and what they become when read in the wrong code page.
_PREFIXES |= dict.fromkeys(("u", "micro", "mc", "µ", "μ", "âµ", "î¼", "æ", "ƒê"), 1.0)


def microvolts_per(unit: str) -> float | None:
    """Return the microvolts in one `unit`, or None if it is blank or not a voltage."""
    match = re.fullmatch(r"(.*?)\s*v(olts?)?", unit.strip(" []()").lower())
    return _PREFIXES.get(match[1]) if match else None


Kind = Literal["eeg", "ecg", "eog", "emg", "other"]

EARS = ("A1", "A2", "M1", "M2")
_SCALP = re.compile(r"(FP|AF|FT|FC|TP|CP|PO|F|T|C|P|O|I|N|SP)(Z|10|[1-9])")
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
_SIDES = {"BTEleft": "BTEright", "OorLiAchter": "OorReAchter", "OorLiTop": "OorReTop"}
_SIDES |= {right: left for left, right in _SIDES.items()}
_OTHER_KINDS: dict[Kind, re.Pattern[str]] = {
    "ecg": re.compile(r"E[CK]G"),
    "eog": re.compile(r"EOG|\b[LR]OC\b|\bLUE\b|\bPG[12]\b"),
    "emg": re.compile(r"EMG|\bCHIN\b"),
}
COMMON_REFERENCE = "REF"


@dataclass(frozen=True)
class Channel:
    """One signal of a recording."""

    label: str
    """As the file has it."""
    name: str
    """`Fp1` for a referential EEG channel, `Fp1-F7` for a pair, `ECG`; otherwise the label."""
    kind: Kind
    sfreq: float
    unit: str = "uV"
    """As the file has it. Samples are converted to microvolts where it is a known voltage."""
    leads: tuple[str, str] | None = None
    """For EEG, the electrode and what is subtracted from it: an electrode or a reference."""

    @classmethod
    def from_label(cls, label: str, sfreq: float, unit: str = "uV") -> "Channel":
        if leads := _leads(label):
            name = "-".join(leads) if electrode(leads[1]) else leads[0]
            return cls(label, name, "eeg", sfreq, unit, leads)
        for kind, pattern in _OTHER_KINDS.items():
            if pattern.search(label.upper()):
                return cls(label, "ECG" if kind == "ecg" else label, kind, sfreq, unit)
        return cls(label, label, "other", sfreq, unit)


def in_context(channels: list[Channel]) -> list[Channel]:
    """Apply what only the whole list shows: Siena's recorder calls its ECG leads `1` and `2`."""
    labels = {channel.label for channel in channels}
    if not (labels >= {"1", "2"} and labels & {"EKG EKG", "SPO2", "MK"}):
        return channels
    return [replace(c, name="ECG", kind="ecg") if c.label in ("1", "2") else c for c in channels]


def electrode(text: str) -> str | None:
    """Return the modern spelling of an electrode's name, or None if it is not one."""
    text = text.strip(" .").upper()
    if text in _ALIASES:
        return _ALIASES[text]
    if match := _SCALP.fullmatch(text):
        return {"FP": "Fp", "SP": "Sp"}.get(match[1], match[1]) + match[2].lower()
    return None


def _leads(label: str) -> tuple[str, str] | None:
    text = re.sub(r"^(EEG|POL)[\s_:-]*", "", label.strip().upper())
    if whole := electrode(text):
        return whole, COMMON_REFERENCE
    if re.search(r"E[CKMO]G", text):
        return None
    text = re.sub(r"^([A-Z]+(?:\d+|Z))([A-Z]+(?:\d+|Z))$", r"\1-\2", text)  # FP1F7
    first, *rest = re.split(r"\s*[-:_/]\s*|\s+", text)
    # TUSZ's "01-REF" to "32-REF" number spare inputs: there a zero is not the letter O.
    if not (active := electrode(first)) or (first.isdigit() and rest[:1] in (["REF"], ["LE"])):
        return None
    second = rest[0].strip(".") if rest else ""
    return active, electrode(second) or second or COMMON_REFERENCE


def mirrored(name: str) -> str:
    """Return the name of the same electrode or pair on the other side of the head."""
    if "-" in name:
        return "-".join(mirrored(part) for part in name.split("-"))
    if match := re.fullmatch(r"(\D+)(\d+)", name):
        number = int(match[2])
        return f"{match[1]}{number + 1 if number % 2 else number - 1}"
    return _SIDES.get(name, name)


# For each row of the 10-10 system: how far round the equator from the nose its outer electrodes
# (7 and 8) lie, and how far forward of the vertex its middle one, in degrees.
_ROWS = {
    **{"AF": (36, 67.5), "F": (54, 45), "FC": (72, 22.5), "FT": (72, 22.5), "C": (90, 0)},
    **{"T": (90, 0), "CP": (108, -22.5), "TP": (108, -22.5), "P": (126, -45), "PO": (144, -67.5)},
}
_POLES = {"Fp": 1, "O": -1}
_STEP = np.radians(22.5)
# Tang et al. (ICLR 2022) place these about a hundredth away from the even division of their row.
_QUOTED = {"F": (0.5489, 0.6717, 0.4975), "P": (0.5489, -0.6717, 0.4975)}


def position(name: str) -> np.ndarray | None:
    """Locate an electrode of the 10-10 system, or the middle of a pair of them."""
    ends = [_electrode(end) for end in name.split("-")]
    total = sum(end for end in ends if end is not None)
    if any(end is None for end in ends) or np.linalg.norm(total) < 1e-6:
        return None
    return np.asarray(total / np.linalg.norm(total))


def _electrode(name: str) -> np.ndarray | None:
    if not (match := re.fullmatch(r"([A-Za-z]+?)(z|10|[1-9])", name)):
        return None
    row, number = match[1], 0 if match[2] == "z" else int(match[2])
    column, side = (number + 1) // 2, np.array([-1 if number % 2 else 1, 1, 1])
    if row in _POLES and column <= 1:
        turn = np.radians(18 * column)
        return side * (np.sin(turn), _POLES[row] * np.cos(turn), 0)
    if row not in _ROWS:
        return None
    if column == 2 and row in _QUOTED:
        return side * _QUOTED[row]
    around, forward = np.radians(_ROWS[row])
    outer = np.array([np.sin(around), np.cos(around), 0])
    if column == 5:
        return side * (outer * np.cos(_STEP) - (0, 0, np.sin(_STEP)))
    # A row is the arc through its middle and outer electrodes, cut into equal parts.
    middle = np.array([0, np.sin(forward), np.cos(forward)])
    rise = middle - outer * (0, 1, 0)
    height = np.linalg.norm(rise)
    radius = (outer[0] ** 2 + height**2) / (2 * height)
    angle = np.arccos(1 - height / radius) * column / 4
    drop = radius * (1 - np.cos(angle)) * rise / height
    return side * (middle - drop + (radius * np.sin(angle), 0, 0))
