"""Montages: the channels that an experiment uses, selected by name and never by position.

`MONTAGES` finds a `Montage` by its name in params. `Montage.derive` applies it to one recording's
channels and returns a `Derivation`, which reads the montage's signals.

Each EEG channel is the difference between two points: electrodes, or a reference. So a bipolar pair
can be derived whenever a chain of recorded channels joins its two electrodes. That one rule covers
referential recordings, pairs stored in reverse, and deriving one bipolar montage from another.
"""

import re
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ictal.core.messages import IctalError, some
from ictal.core.settings import ADDED, Component, Registry
from ictal.signals.channel_map import MAP_ADVICE
from ictal.signals.channels import (
    EARS,
    MARKED_BAD,
    TEN_TWENTY,
    Channel,
    electrode_name,
    mirrored,
    position,
)
from ictal.signals.recording import Recording, read_resampled

Terms = dict[int, float]
"""A derived channel as a weighted sum: the weight of each recorded channel, by its index."""


def _pairs_along(*chains: str) -> tuple[str, ...]:
    return tuple(f"{a}-{b}" for chain in chains for a, b in pairwise(chain.split()))


_LEFT_TEMPORAL, _RIGHT_TEMPORAL = "Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2"
_LEFT_CENTRAL, _RIGHT_CENTRAL = "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2"
_BANANA_CHAINS = (_LEFT_TEMPORAL, _LEFT_CENTRAL, _RIGHT_CENTRAL, _RIGHT_TEMPORAL, "Fz Cz Pz")
DOUBLE_BANANA = _pairs_along(*_BANANA_CHAINS)
TCP = _pairs_along(_LEFT_TEMPORAL, _RIGHT_TEMPORAL, "T7 C3 Cz C4 T8", _LEFT_CENTRAL, _RIGHT_CENTRAL)
_SPREAD = (
    *("Fz", "F7", "F8", "C3", "C4", "P7", "P8", "O1", "O2"),
    *("Fp1", "Fp2", "F3", "F4", "P3", "P4", "T7", "T8", "Cz", "Pz"),
)
_SPREAD_PAIRS = (
    *("Fz-Cz", "F7-T7", "F8-T8", "C3-P3", "C4-P4", "P7-O1", "P8-O2", "P3-O1", "P4-O2"),
    *("Fp1-F7", "Fp2-F8", "F3-C3", "F4-C4", "Fp1-F3", "Fp2-F4", "T7-P7", "T8-P8", "Cz-Pz"),
)
_ECG_LEAD = re.compile(r"(LEAD[ _-]?)?((ML)?I{1,3}|AV[RLF]|V[1-6])|LEAD[ _-]?[1-3]", re.IGNORECASE)
"""The names of the standard ECG leads, and of the modified leads of Holter recorders."""


class MissingChannelsError(IctalError):
    """A montage's channels cannot be derived from those of a recording."""


class Wiring:
    """One recording's channels as a graph, whose nodes are electrodes and references.

    Each EEG channel is an edge. If two channels have the same name, the first is used. Channels
    that are marked as bad are left out, unless `with_bad`.
    """

    def __init__(self, channels: Sequence[Channel], *, with_bad: bool = False) -> None:
        allowed = ("", MARKED_BAD) if with_bad else ("",)
        self._channels = {at: one for at, one in enumerate(channels) if one.excluded in allowed}
        self._edges: dict[str, list[tuple[str, int, float]]] = defaultdict(list)
        for index, channel in self._channels.items():
            if channel.leads:
                plus, minus = channel.leads
                self._edges[plus].append((minus, index, 1.0))
                self._edges[minus].append((plus, index, -1.0))

    def terms(self, name: str) -> Terms | None:
        """Return the weights that derive the channel `name`, or None if it cannot be derived.

        `name` is an electrode (`C3`), a bipolar pair (`C3-P3`), or the name of another channel.
        """
        plus, _, minus = name.partition("-")
        if electrode_name(plus) and electrode_name(minus):
            return self._difference(plus, minus)
        for wanted in (name, *(f"{name}-{ear}" for ear in EARS)):
            for index, channel in self._channels.items():
                if channel.name.lower() == wanted.lower():
                    return {index: 1.0}
        return None

    def average_referenced(self, names: Sequence[str]) -> list[Terms | None]:
        """Return the weights that re-reference each electrode to the average of `names`.

        The average is over the largest subset of `names` that the recorded channels connect. An
        electrode outside that subset gets None.
        """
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
    """A montage applied to one recording: each channel's name, and the weights that derive it.

    A channel that cannot be derived is masked: its entry in `terms` is None.
    """

    names: Sequence[str]
    terms: Sequence[Terms | None]

    @property
    def present(self) -> np.ndarray:
        """Which of the montage's channels are not masked: boolean, shape (n_channels,)."""
        return np.array([terms is not None for terms in self.terms])

    @property
    def picks(self) -> list[int]:
        """The indices of the recorded channels that are used, in the montage's order."""
        return list(dict.fromkeys(index for terms in self.terms for index in terms or ()))

    @property
    def weights(self) -> np.ndarray:
        """The weight of each of the `picks` in each channel: shape (n_present, n_picks)."""
        picks, derived = self.picks, (terms for terms in self.terms if terms is not None)
        return np.array([[terms.get(pick, 0) for pick in picks] for terms in derived], float)

    def read(
        self, recording: Recording, sfreq: float, segment: int, start: int, stop: int
    ) -> np.ndarray:
        """Read samples `start:stop` of a segment in this montage, counted at `sfreq` Hz.

        Returns
        -------
        ndarray of float32, shape (n_present, stop - start)
            In microvolts. Masked channels are left out.
        """
        return self.mix(read_resampled(recording, self.picks, sfreq, segment, start, stop))

    def mix(self, recorded: np.ndarray) -> np.ndarray:
        """Derive the channels that are present from a signal with a row for each of the `picks`."""
        rows = dict(zip(self.picks, recorded, strict=True))
        derived = [terms for terms in self.terms if terms is not None]
        out = np.zeros((len(derived), recorded.shape[1]), np.float32)
        for row, terms in zip(out, derived, strict=True):
            if [*terms.values()] == [1, -1]:
                first, second = terms
                np.subtract(rows[first], rows[second], row)
                continue
            for index, weight in terms.items():
                row += np.float32(weight) * rows[index]
        return out


class Montage(Component):
    """The base class of montages. Most subclasses only list their channels in `NAMES`."""

    min_channels: int | None = Field(None, ge=1)
    """The fewest of the montage's channels that a recording must have. The missing ones are masked.
    By default all are required, or one for `any` and `nearest`.
    """

    NAMES: ClassVar[tuple[str, ...]] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The channel names in order. Empty if they differ between recordings."""
        return self.NAMES

    @property
    def needs(self) -> str:
        """The channels that a recording must have, as a phrase for a model card."""
        count = f"at least {self.min_channels} of " if self.min_channels else ""
        return f"{count}{', '.join(self.names)}, as recorded or derived from other channels"

    @property
    def is_ecg(self) -> bool:
        """Whether the montage is a single ECG lead."""
        return self.names == ("ECG",)

    @model_validator(mode="after")
    def _check_minimum(self) -> Self:
        if self.names and (self.min_channels or 0) > len(self.names):
            raise ValueError(
                f"min_channels is {self.min_channels}, but there are {len(self.names)} channels."
            )
        return self

    def terms(self, wiring: Wiring) -> list[Terms | None]:
        """Return the weights that derive each channel, with None for one that cannot be."""
        return [wiring.terms(name) for name in self.names]

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        """Apply the montage to a recording's channels.

        Raises `MissingChannelsError`, which names the recording as `source`, if too few of the
        montage's channels can be derived. One that needs a channel marked as bad is masked.
        """
        terms = recorded = self.terms(Wiring(channels))
        if any(terms) and any(channel.excluded == MARKED_BAD for channel in channels):
            recorded = self.terms(Wiring(channels, with_bad=True))
        missing = [name for name, found in zip(self.names, recorded, strict=True) if found is None]
        needed = self.min_channels or len(terms)
        if len(terms) - len(missing) < needed:
            raise MissingChannelsError(
                f"{source} cannot give {some(missing)}, and the montage {self.name!r} needs "
                f"{needed} of its {len(terms)} channels. The recording has "
                f"{some((c.name for c in channels if not c.excluded), 24) or 'no signals'}."
                + f" {MAP_ADVICE}"
                * (2 * sum(c.kind == "eeg" for c in channels) < len(channels))
            )
        return Derivation(self.names, terms)

    def caveat(self, channels: Sequence[Channel]) -> str | None:
        """Say how these channels give another signal than a full set would, if they do."""
        return None

    def suits(self, channels: Sequence[Channel]) -> bool:
        """Whether the montage can be derived from these channels."""
        try:
            return bool(self.derive(channels, ""))
        except MissingChannelsError:
            return False

    def mirror_order(self) -> list[int]:
        """Return the permutation of the channels that swaps the left and right hemispheres.

        Polarity is not corrected: in TCP, `T7-C3` swaps with `C4-T8`. Raises `ValueError` if a
        channel has no counterpart on the other side.
        """
        place = {frozenset(name.split("-")): i for i, name in enumerate(self.names)}
        partners = [frozenset(mirrored(name).split("-")) for name in self.names]
        if unpaired := [
            n for n, other in zip(self.names, partners, strict=True) if other not in place
        ]:
            raise ValueError(f"the montage has no channel opposite {some(unpaired)}.")
        return [place[partner] for partner in partners]


class DoubleBanana(Montage):
    """The longitudinal bipolar montage, or double banana: 18 pairs."""

    NAMES = DOUBLE_BANANA


class Tcp(Montage):
    """TUSZ's temporal central parasagittal (TCP) montage, without the two ear pairs: 20 pairs."""

    NAMES = TCP


class Referential(Montage):
    """The 19 electrodes of the 10-20 system, with the reference that they were recorded with."""

    NAMES = TEN_TWENTY


class Average(Montage):
    """The 19 electrodes of the 10-20 system, re-referenced to the average of those present."""

    NAMES = TEN_TWENTY

    def terms(self, wiring: Wiring) -> list[Terms | None]:
        return wiring.average_referenced(self.names)


class Spread(Montage):
    """The electrode subsets of Thyagachandran et al. (2020), in that paper's order.

    Each electrode is re-referenced to an average of electrodes.
    """

    size: Literal[4, 9, 19] = 19
    """The number of electrodes. 4 is F7, F8, P7 and P8. 9 adds Fz, C3, C4, O1 and O2."""
    bipolar: bool = False
    """Use a double-banana pair in place of each electrode. With size 19, that is all 18 pairs."""
    average: Annotated[Literal["all", "subset"], ADDED] = "all"
    """Whose average is the reference. The paper's is that of `all` the 10-20 electrodes, so it
    needs all 19 to be recorded. Use `subset` for a device that has only these electrodes."""

    @property
    def names(self) -> tuple[str, ...]:
        names = _SPREAD_PAIRS if self.bipolar else _SPREAD
        return (*names[1:3], *names[5:7]) if self.size == 4 else names[: self.size]

    def terms(self, wiring: Wiring) -> list[Terms | None]:
        if self.bipolar:
            return super().terms(wiring)
        found = self._referenced(wiring)
        return [found[name] for name in self.names]

    def caveat(self, channels: Sequence[Channel]) -> str | None:
        if self.bipolar or self.average == "subset":
            return None
        count = sum(terms is not None for terms in self._referenced(Wiring(channels)).values())
        if count in (0, len(_SPREAD)):
            return None
        return (
            f"the montage {self.name!r} takes the average of {len(_SPREAD)} electrodes as its "
            f"reference, but only {count} are usable, so the signal differs. For such recordings, "
            "train with `average: subset` or `bipolar: true`."
        )

    def _referenced(self, wiring: Wiring) -> dict[str, Terms | None]:
        names = _SPREAD if self.average == "all" else self.names
        return dict(zip(names, wiring.average_referenced(names), strict=True))


class Custom(Montage):
    """Your own list of channels."""

    channels: tuple[str, ...] = Field(min_length=1)
    """Electrodes (`C3`), bipolar pairs (`C3-P3`), `ECG`, or the labels of other channels."""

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
    """Whichever double-banana pairs can be derived from each recording.

    If fewer than four can, the recording's EEG channels are used as recorded. The channels differ
    between recordings, so the features must pool over channels.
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
            raise _too_few_eeg_channels(source, channels, len(found), needed)
        return Derivation(list(found), list(found.values()))


class Nearest(Montage):
    """The double banana, with substitutes for missing pairs. One EEG channel is enough.

    A missing electrode is skipped within its chain: without F7, Fp1-T7 replaces Fp1-F7 and F7-T7.
    Then, while there are fewer than 18 channels, each electrode that is still unused is paired with
    its nearest neighbour or, if that is not possible, used as recorded.
    """

    NAMES = DOUBLE_BANANA

    @property
    def needs(self) -> str:
        return f"{self.min_channels or 1} or more of scalp EEG, bipolar or referential"

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        wiring = Wiring(channels)
        slots: list[str | None] = []
        for chain in map(str.split, _BANANA_CHAINS):
            for at, first in enumerate(chain[:-1]):
                pairs = (f"{first}-{later}" for later in chain[at + 1 :])
                found = next(filter(wiring.terms, pairs), None)
                slots.append(None if found in slots else found)
        substitutes = _substitutes(
            channels, wiring, {end for pair in slots if pair for end in pair.split("-")}
        )
        slots = [pair or next(substitutes, None) for pair in slots]
        if (count := sum(map(bool, slots))) < (needed := self.min_channels or 1):
            raise _too_few_eeg_channels(source, channels, count, needed)
        names = [pair or "" for pair in slots]
        return Derivation(names, [wiring.terms(pair) if pair else None for pair in slots])


class Ecg(Montage):
    """One ECG lead: the first channel with ECG or EKG in its label.

    If there is none, it is the first that is labelled as a standard lead, such as II or V5.
    """

    NAMES = ("ECG",)

    @property
    def needs(self) -> str:
        return "one ECG lead"

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        found = [at for at, channel in enumerate(channels) if channel.kind == "ecg"]
        found += [at for at, c in enumerate(channels) if _ECG_LEAD.fullmatch(c.label)]
        found = [at for at in found if not channels[at].excluded]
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
        "nearest": f"{__name__}:Nearest",
    },
)


def _too_few_eeg_channels(
    source: str, channels: Sequence[Channel], found: int, needed: int
) -> MissingChannelsError:
    return MissingChannelsError(
        f"{source} has {found} EEG channels, and at least {needed} must be there. Its labels are "
        f"{some((channel.label for channel in channels), 24) or 'none'}; EEG is known by electrode "
        f"names such as Fp1 or Fp1-F7. {MAP_ADVICE}"
    )


def _substitutes(channels: Sequence[Channel], wiring: Wiring, used: set[str]) -> Iterator[str]:
    """Yield a channel for each electrode not in `used`, regardless of the file's channel order."""
    eeg = sorted({(c.name, c.leads) for c in channels if c.leads})
    ends = sorted({end for _, leads in eeg for end in leads if electrode_name(end)} - set(EARS))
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
