"""What a channel's label means."""

import re
from dataclasses import dataclass, replace
from typing import Literal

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
