"""What is said of a recording's channels from outside its file: by a sidecar, or by the user.

A channel map gives labels their electrodes. It is a list of ready maps, by name, and of the user's
own. `Corrections` holds it with the rest, and applies them all to a recording.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, BeforeValidator

from ictal.core.messages import suggest
from ictal.signals.channels import (
    MARKED_BAD,
    TEN_TWENTY,
    Channel,
    electrode_name,
    first_input,
    microvolts_per,
    with_types,
)
from ictal.signals.recording import Recording, relabelled

IGNORE = "ignore"
LEFT_OUT = "left out by the channel map"


class _Net(NamedTuple):
    """A cap whose inputs are numbered, and the electrode that some of them are, or lie next to."""

    inputs: Sequence[str]
    electrodes: Mapping[str, str]

    def fits(self, inputs: set[str]) -> bool:
        """Whether these are the inputs of this cap, and not of a smaller or a larger one."""
        last = self.inputs[-1]
        larger = f"{chr(ord(last[0]) + 1)}2" if last[1:] == "32" and "A1" in self.inputs else None
        beyond = larger or f"{last[0]}{int(last[1:]) + 2}"
        return len(inputs & set(self.inputs)) > 0.75 * len(self.inputs) and beyond not in inputs


_TEN_TWENTY = " ".join(TEN_TWENTY)


def _biosemi(size: int, electrodes: str, chosen: str = "") -> _Net:
    inputs = [f"{'ABCDEFGH'[at // 32]}{at % 32 + 1}" for at in range(size)]
    return _Net(inputs, dict(zip(chosen.split() or inputs, electrodes.split(), strict=True)))


def _egi(size: int, numbers: str) -> _Net:
    electrodes = dict(zip((f"E{n}" for n in numbers.split()), _TEN_TWENTY.split(), strict=True))
    inputs = [f"E{number}" for number in range(1, size + 1)]
    return _Net(inputs, electrodes | {"VREF": "Cz", "VERTEX": "Cz"})


# BioSemi's caps of up to 64 electrodes have 10-10 positions. The others get the nearest electrodes.
NETS = {
    "biosemi-16": _biosemi(16, "Fp1 Fp2 F4 Fz F3 T7 C3 Cz C4 T8 P4 Pz P3 O1 Oz O2"),
    "biosemi-32": _biosemi(
        32,
        "Fp1 AF3 F7 F3 FC1 FC5 T7 C3 CP1 CP5 P7 P3 Pz PO3 O1 Oz O2 PO4 P4 P8 CP6 CP2 C4 T8 FC6 FC2 "
        "F4 F8 AF4 Fp2 Fz Cz",
    ),
    "biosemi-64": _biosemi(
        64,
        "Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 "
        "PO3 O1 Iz Oz POz Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 "
        "C6 T8 TP8 CP6 CP4 CP2 P2 P4 P6 P8 P10 PO8 PO4 O2",
    ),
    "biosemi-128": _biosemi(
        128, _TEN_TWENTY, "C29 C16 D4 C4 D19 B22 A7 B4 A15 A28 D7 C7 D23 B26 D31 B11 C21 A1 A19"
    ),
    "biosemi-256": _biosemi(
        256, _TEN_TWENTY, "E29 D32 F7 D27 G16 C23 H19 B18 H29 B9 F28 D12 G11 C18 G30 C11 E17 A1 A6"
    ),
    "egi-32": _egi(32, "1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 33 19"),
    "egi-64": _egi(64, "10 5 12 60 20 50 28 42 35 39 18 58 24 52 30 44 6 65 34"),
    "egi-128": _egi(128, "22 9 24 124 36 104 52 92 70 83 33 122 45 108 58 96 11 129 62"),
    "egi-256": _egi(256, "37 18 36 224 59 183 87 153 116 150 47 2 69 202 96 170 21 257 101"),
}

MAP_ADVICE = (
    "To name the electrodes, give a channel map: --channel-map, or channel_map in ictal.yaml or "
    "under the corpus in params.yaml. It is a ready map, such as biosemi-64 or egi-128, or your "
    "own, such as {E1: Fp1, E2: Fp2}."
)


def _as_list(given: object) -> object:
    maps = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [
        {str(k): v for k, v in one.items()} if isinstance(one, Mapping) else one for one in maps
    ]


def _check(maps: tuple[str | dict[str, str], ...]) -> tuple[str | dict[str, str], ...]:
    for one in maps:
        if isinstance(one, str):
            if one not in NETS:
                raise ValueError(f"there is no ready channel map {one!r}. {suggest(one, NETS)}")
            continue
        for label, name in one.items():
            if name.lower() != IGNORE and Channel.from_label(name, 1).kind == "other":
                raise ValueError(
                    f"{label!r} is mapped to {name!r}. Give an electrode such as Fp1, a pair such "
                    f"as Fp1-F7, ECG, EOG, EMG or {IGNORE}."
                )
    return maps


def _check_unit(unit: str | None) -> str | None:
    if unit is not None and microvolts_per(unit) is None:
        raise ValueError(f"{unit!r} is not a unit of voltage. Give V, mV, uV or nV.")
    return unit


ChannelMap = Annotated[
    tuple[str | dict[str, str], ...], BeforeValidator(_as_list), AfterValidator(_check)
]
Unit = Annotated[str | None, AfterValidator(_check_unit)]


class Stated(NamedTuple):
    """What a sidecar says of one channel. A blank says nothing."""

    type: str = ""
    unit: str = ""
    bad: bool = False


@dataclass(frozen=True)
class Corrections:
    """All that is known of a recording's channels beyond its file. The user has the last word."""

    stated: Mapping[str, Stated] = field(default_factory=dict)
    """By label."""
    channel_map: ChannelMap = ()
    unit: Unit = None
    """For the channels whose unit neither the file nor a sidecar gives."""

    def applied_to(self, recording: Recording) -> Recording:
        """Return the recording with its channels corrected."""
        by_key = {_key(label): said for label, said in self.stated.items()}
        stated = [by_key.get(_key(channel.label), Stated()) for channel in recording.channels]
        types = {c.label: s.type for c, s in zip(recording.channels, stated, strict=True) if s.type}
        typed, corrected = with_types(recording.channels, types), []
        for own, channel, said in zip(recording.channels, self._mapped(typed), stated, strict=True):
            units = (u for u in (own.unit, said.unit, self.unit) if u and microvolts_per(u))
            with_unit = replace(channel, unit=next(units, own.unit))
            is_bad = (said.bad or own.excluded == MARKED_BAD) and channel.excluded != LEFT_OUT
            corrected.append(with_unit.without_use(MARKED_BAD) if is_bad else with_unit)
        return relabelled(recording, corrected)

    def _mapped(self, channels: Sequence[Channel]) -> list[Channel]:
        """Apply each map in turn. A ready one passes over a recording that is not of its cap."""
        inputs, mapped = [first_input(channel.label) for channel in channels], list(channels)
        for one in self.channel_map:
            if isinstance(one, str) and not NETS[one].fits(set(inputs)):
                continue
            if isinstance(one, str):
                names = dict.fromkeys(NETS[one].inputs, IGNORE) | dict(NETS[one].electrodes)
            else:
                names = one
            by_key = {_key(label): name for label, name in names.items()}
            for at, channel in enumerate(channels):
                mapped[at] = _renamed(channel, by_key) or mapped[at]
        return mapped


def _key(label: str) -> str:
    return " ".join(label.upper().split())


def _renamed(channel: Channel, names: Mapping[str, str]) -> Channel | None:
    """Rename a channel by its whole label, else by its inputs, else by a pattern with `*`."""
    label, first = _key(channel.label), first_input(channel.label)
    name = names.get(label)
    if name is None and (name := names.get(first)) and electrode_name(name):
        second = re.sub(r"^\W*", "", label.partition(first)[2]).partition(" ")[0]
        minus = names.get(second, "")
        name += f"-{minus if electrode_name(minus) else second}" * bool(second)
    if name is None and channel.kind == "other":
        patterns = (key for key in names if "*" in key and fnmatchcase(label, key))
        name = names.get(next(patterns, ""))
    if name is None:
        return None
    if name.lower() == IGNORE:
        return channel.without_use(LEFT_OUT)
    return replace(Channel.from_label(name, channel.sfreq, channel.unit), label=channel.label)
