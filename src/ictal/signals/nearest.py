"""A bipolar montage that makes do with whatever electrodes there are."""

from collections.abc import Iterator, Sequence

import numpy as np

from ictal.signals.channels import EARS, Channel, electrode
from ictal.signals.derivation import Derivation, Wiring
from ictal.signals.montages import BANANA_CHAINS, DOUBLE_BANANA, Montage, too_little_eeg
from ictal.signals.positions import position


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
