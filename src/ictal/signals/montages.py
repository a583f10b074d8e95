"""Montages: which channels an experiment sees, chosen by meaning and never by position."""

import re
from collections.abc import Sequence
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from ictal.core.errors import IctalError, some
from ictal.core.settings import Part, Registry
from ictal.signals.channels import Channel, mirrored
from ictal.signals.derivation import Derivation, Terms, Wiring


def _chains(*chains: str) -> tuple[str, ...]:
    points = [chain.split() for chain in chains]
    return tuple(f"{p[i]}-{p[i + 1]}" for p in points for i in range(len(p) - 1))


_LEFT_TEMPORAL, _RIGHT_TEMPORAL = "Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2"
_LEFT_CENTRAL, _RIGHT_CENTRAL = "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2"
BANANA_CHAINS = (_LEFT_TEMPORAL, _LEFT_CENTRAL, _RIGHT_CENTRAL, _RIGHT_TEMPORAL, "Fz Cz Pz")
DOUBLE_BANANA = _chains(*BANANA_CHAINS)
TCP = _chains(_LEFT_TEMPORAL, _RIGHT_TEMPORAL, "T7 C3 Cz C4 T8", _LEFT_CENTRAL, _RIGHT_CENTRAL)
TEN_TWENTY = (
    *("Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"),
    *("F7", "F8", "T7", "T8", "P7", "P8", "Fz", "Cz", "Pz"),
)
_SPREAD = (
    *("Fz", "F7", "F8", "C3", "C4", "P7", "P8", "O1", "O2"),
    *("Fp1", "Fp2", "F3", "F4", "P3", "P4", "T7", "T8", "Cz", "Pz"),
)
_SPREAD_PAIRS = (
    *("Fz-Cz", "F7-T7", "F8-T8", "C3-P3", "C4-P4", "P7-O1", "P8-O2", "P3-O1", "P4-O2"),
    *("Fp1-F7", "Fp2-F8", "F3-C3", "F4-C4", "Fp1-F3", "Fp2-F4", "T7-P7", "T8-P8", "Cz-Pz"),
)
_LEAD = re.compile(r"(LEAD[ _-]?)?((ML)?I{1,3}|AV[RLF]|V[1-6])|LEAD[ _-]?[1-3]", re.IGNORECASE)
"""The standard leads, and the modified ones of Holter recorders."""


class MissingChannelsError(IctalError):
    """A recording cannot give the channels of a montage."""


def too_little_eeg(
    source: str, channels: Sequence[Channel], found: int, needed: int
) -> MissingChannelsError:
    return MissingChannelsError(
        f"{source} has {found} EEG channels, and at least {needed} must be there. Its labels are "
        f"{some((channel.label for channel in channels), 24) or 'none'}; EEG is known by electrode "
        "names such as Fp1 or Fp1-F7."
    )


class Montage(Part):
    min_channels: int | None = Field(None, ge=1)
    """Mask missing channels as long as this many are present. By default all must be."""

    NAMES: ClassVar[tuple[str, ...]] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The channels in order, or nothing if they differ between recordings."""
        return self.NAMES

    @property
    def needs(self) -> str:
        """What a recording must have, in words."""
        count = f"at least {self.min_channels} of " if self.min_channels else ""
        return f"{count}{', '.join(self.names)}, as recorded or derived from other channels"

    @property
    def is_ecg(self) -> bool:
        return self.names == ("ECG",)

    @model_validator(mode="after")
    def _check_minimum(self) -> Self:
        if self.names and (self.min_channels or 0) > len(self.names):
            raise ValueError(
                f"min_channels is {self.min_channels}, but there are {len(self.names)} channels."
            )
        return self

    def terms(self, wiring: Wiring) -> list[Terms | None]:
        """How to make each channel, or None where it cannot be made."""
        return [wiring.terms(name) for name in self.names]

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        """Work out the montage from the channels of the recording called `source`."""
        terms = self.terms(Wiring(channels))
        missing = [name for name, found in zip(self.names, terms, strict=True) if found is None]
        needed = self.min_channels or len(terms)
        if len(terms) - len(missing) < needed:
            raise MissingChannelsError(
                f"{source} cannot give {some(missing)}, and the montage {self.name!r} needs "
                f"{needed} of its {len(terms)} channels. The recording has "
                f"{some((channel.name for channel in channels), 24) or 'no signals'}."
            )
        return Derivation(self.names, terms)

    def suits(self, channels: Sequence[Channel]) -> bool:
        try:
            return bool(self.derive(channels, ""))
        except MissingChannelsError:
            return False

    def mirror_order(self) -> list[int]:
        """The order that swaps left and right. A pair may come out with its sign changed."""
        place = {frozenset(name.split("-")): i for i, name in enumerate(self.names)}
        partners = [frozenset(mirrored(name).split("-")) for name in self.names]
        if lone := [n for n, other in zip(self.names, partners, strict=True) if other not in place]:
            raise ValueError(f"the montage has no channel opposite {some(lone)}.")
        return [place[partner] for partner in partners]


class DoubleBanana(Montage):
    """The 18 longitudinal bipolar pairs."""

    NAMES = DOUBLE_BANANA


class Tcp(Montage):
    """TUSZ's temporal central parasagittal pairs, without the two to the ears: 20 in all."""

    NAMES = TCP


class Referential(Montage):
    """The 19 electrodes of the 10-20 system, against the reference they were recorded with."""

    NAMES = TEN_TWENTY


class Average(Montage):
    """The 19 electrodes of the 10-20 system, against the mean of those present."""

    NAMES = TEN_TWENTY

    def terms(self, wiring: Wiring) -> list[Terms | None]:
        return wiring.against_average(self.names)


class Spread(Montage):
    """The sets of Thyagachandran et al. (2020) in their order, against the 10-20 system's mean."""

    size: Literal[4, 9, 19] = 19
    """9 is Fz, F7, F8, C3, C4, P7, P8, O1 and O2. 4 is F7, F8, P7 and P8."""
    bipolar: bool = False
    """Take a double-banana pair at each electrode. Of the 19, that gives all 18 pairs."""

    @property
    def names(self) -> tuple[str, ...]:
        names = _SPREAD_PAIRS if self.bipolar else _SPREAD
        return (*names[1:3], *names[5:7]) if self.size == 4 else names[: self.size]

    def terms(self, wiring: Wiring) -> list[Terms | None]:
        if self.bipolar:
            return super().terms(wiring)
        found = dict(zip(_SPREAD, wiring.against_average(_SPREAD), strict=True))
        return [found[name] for name in self.names]


class Custom(Montage):
    """Your own list of channels."""

    channels: tuple[str, ...] = Field(min_length=1)
    """Electrodes (`C3`), pairs (`C3-P3`), `ECG`, or other channels by their labels."""

    @field_validator("channels")
    @classmethod
    def _spell(cls, labels: tuple[str, ...]) -> tuple[str, ...]:
        names = tuple(Channel.from_label(label, 1.0).name for label in labels)
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{some(twice)} is listed twice. Remove one.")
        return names

    @property
    def names(self) -> tuple[str, ...]:
        return self.channels


class AnyEeg(Montage):
    """The double-banana pairs that a recording can give or, if under four, its EEG as recorded.

    The channels differ between recordings, so the features must pool over them.
    """

    @property
    def needs(self) -> str:
        return f"{self.min_channels or 1} or more of EEG, in any montage"

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        wiring = Wiring(channels)
        found = {name: terms for name in DOUBLE_BANANA if (terms := wiring.terms(name))}
        if len(found) < 4:
            names = dict.fromkeys(channel.name for channel in channels if channel.kind == "eeg")
            found = {name: terms for name in names if (terms := wiring.terms(name))}
        if len(found) < (needed := self.min_channels or 1):
            raise too_little_eeg(source, channels, len(found), needed)
        return Derivation(list(found), list(found.values()))


class Ecg(Montage):
    """One ECG lead: the first whose label has ECG or EKG in it, or else is a lead's, as II is."""

    NAMES = ("ECG",)

    @property
    def needs(self) -> str:
        return "one ECG lead"

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        found = [at for at, channel in enumerate(channels) if channel.kind == "ecg"]
        found += [at for at, channel in enumerate(channels) if _LEAD.fullmatch(channel.label)]
        if not found:
            raise MissingChannelsError(
                f"{source} has no ECG lead. Its labels are "
                f"{some((channel.label for channel in channels), 24) or 'none'}; a lead is known "
                "by ECG or EKG in its label, or by a name such as II or V5. Give the file that "
                "holds the ECG, or relabel the lead."
            )
        return Derivation(self.names, [{found[0]: 1.0}])


MONTAGES: Registry[Montage] = Registry(
    "montage",
    {
        "double-banana": f"{__name__}:DoubleBanana",
        "tcp": f"{__name__}:Tcp",
        "referential": f"{__name__}:Referential",
        "average": f"{__name__}:Average",
        "spread": f"{__name__}:Spread",
        "custom": f"{__name__}:Custom",
        "any": f"{__name__}:AnyEeg",
        "ecg": f"{__name__}:Ecg",
        "nearest": "ictal.signals.nearest:Nearest",
    },
)
