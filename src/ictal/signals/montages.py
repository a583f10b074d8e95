"""Montages: which channels an experiment sees, chosen by meaning and never by position."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ictal.core.messages import IctalError, some
from ictal.core.settings import Component, Registry
from ictal.signals.channels import EARS, Channel, electrode, mirrored, position
from ictal.signals.recording import Recording, read_resampled

# Deriving a wanted channel from those that were recorded.
#
# Each EEG channel is a known difference between two points: electrodes, or a reference. So a pair
# can be derived whenever a chain of channels joins its two electrodes. That one rule covers
# referential recordings, pairs stored the other way round, and one bipolar montage from another.

Terms = dict[int, float]
"""A weight for each recorded channel that is used."""


class Wiring:
    """The channels of one recording, as a graph. Of two with one name, the first is used."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = channels
        self._edges: dict[str, list[tuple[str, int, float]]] = defaultdict(list)
        for index, channel in enumerate(channels):
            if channel.leads:
                plus, minus = channel.leads
                self._edges[plus].append((minus, index, 1.0))
                self._edges[minus].append((plus, index, -1.0))

    def terms(self, name: str) -> Terms | None:
        """Return how to make the electrode, pair or other channel called `name`, if one can."""
        plus, _, minus = name.partition("-")
        if electrode(plus) and electrode(minus):
            return self._difference(plus, minus)
        for wanted in (name, *(f"{name}-{ear}" for ear in EARS)):
            for index, channel in enumerate(self._channels):
                if channel.name.lower() == wanted.lower():
                    return {index: 1.0}
        return None

    def against_average(self, names: Sequence[str]) -> list[Terms | None]:
        """Derive each electrode against the mean of the largest set of them that is connected."""
        options = ([self._difference(name, anchor) for name in names] for anchor in names)
        offsets = max(options, key=lambda found: sum(terms is not None for terms in found))
        present = [terms for terms in offsets if terms is not None]
        mean: Terms = defaultdict(float)
        for terms in present:
            for index, weight in terms.items():
                mean[index] += weight / len(present)
        return [
            None if terms is None or not mean else {i: terms.get(i, 0) - mean[i] for i in mean}
            for terms in offsets
        ]

    def _difference(self, plus: str, minus: str) -> Terms | None:
        reached: dict[str, Terms] = {plus: {}}
        queue = deque([plus])
        while queue and minus not in reached:
            point = queue.popleft()
            for neighbour, index, sign in self._edges.get(point, ()):
                if neighbour not in reached:
                    reached[neighbour] = {**reached[point], index: sign}
                    queue.append(neighbour)
        return reached.get(minus)


@dataclass(frozen=True)
class Derivation:
    """A montage as it applies to one recording. `terms` is None for a masked channel."""

    names: Sequence[str]
    terms: Sequence[Terms | None]

    @property
    def present(self) -> np.ndarray:
        return np.array([terms is not None for terms in self.terms])

    @property
    def picks(self) -> list[int]:
        """The recorded channels that are used, in an order that does not depend on the file's."""
        return list(dict.fromkeys(index for terms in self.terms for index in terms or ()))

    def read(
        self, recording: Recording, sfreq: float, segment: int, start: int, stop: int
    ) -> np.ndarray:
        """Read the channels that are present at `sfreq`: shape (present, stop - start)."""
        picks = self.picks
        signal = read_resampled(recording, picks, sfreq, segment, start, stop)
        rows = dict(zip(picks, signal, strict=True))
        derived = [terms for terms in self.terms if terms is not None]
        out = np.zeros((len(derived), stop - start), np.float32)
        for row, terms in zip(out, derived, strict=True):
            for index, weight in terms.items():
                row += np.float32(weight) * rows[index]
        return out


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


class Montage(Component):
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
        "nearest": "ictal.signals.montages:Nearest",
    },
)


class Nearest(Montage):
    """The double banana, with stand-ins for what a recording lacks. One channel will do.

    A chain steps over a missing electrode. Any electrode that is then left over is paired with its
    nearest, or else taken as recorded, while there are fewer than 18 channels.
    """

    NAMES = DOUBLE_BANANA

    @property
    def needs(self) -> str:
        return f"{self.min_channels or 1} or more of scalp EEG, bipolar or referential"

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        wiring = Wiring(channels)
        slots: list[str | None] = []
        for chain in map(str.split, BANANA_CHAINS):
            for at, first in enumerate(chain[:-1]):
                pairs = (f"{first}-{later}" for later in chain[at + 1 :])
                found = next(filter(wiring.terms, pairs), None)
                slots.append(None if found in slots else found)
        spare = _spare(channels, wiring, {end for pair in slots if pair for end in pair.split("-")})
        slots = [pair or next(spare, None) for pair in slots]
        if (count := sum(map(bool, slots))) < (needed := self.min_channels or 1):
            raise too_little_eeg(source, channels, count, needed)
        names = [pair or "" for pair in slots]
        return Derivation(names, [wiring.terms(pair) if pair else None for pair in slots])


def _spare(channels: Sequence[Channel], wiring: Wiring, used: set[str]) -> Iterator[str]:
    """Channels for the electrodes not yet used. The order of the recording's has no say."""
    eeg = sorted({(c.name, c.leads) for c in channels if c.leads})
    ends = sorted({end for _, leads in eeg for end in leads if electrode(end)} - set(EARS))
    places = {end: place for end in ends if (place := position(end)) is not None}
    for end in ends:
        if end in used:
            continue
        others = sorted(
            (other for other in places if other != end and end in places),
            key=lambda other: round(float(np.linalg.norm(places[other] - places[end])), 6),
        )
        recorded = (name for name, leads in eeg if end in leads)
        options = [*(f"{end}-{other}" for other in others), *recorded]
        if found := next(filter(wiring.terms, options), None):
            used = used | set(found.split("-"))
            yield found
