"""Whether some recordings can feed a front end."""

from collections.abc import Sequence

from ictal.dataset.record import Record
from ictal.features.frontend import FrontEnd
from ictal.signals.montages import MissingChannelsError


def against_channels(front: FrontEnd, records: Sequence[Record]) -> str | None:
    """Say why some of them lack its channels, or have them too slow, if that is so."""
    reasons: dict[tuple[tuple[str, float], ...], str | None] = {}
    lacking: list[str] = []
    for record in records:
        labels = tuple((channel.label, channel.sfreq) for channel in record.channels)
        if labels not in reasons:
            try:
                front.derive(record.channels, record.id)
                reasons[labels] = None
            except MissingChannelsError as error:
                reasons[labels] = str(error)
        lacking += filter(None, [reasons[labels]])
    if not lacking:
        return None
    return f"{len(lacking)} of {len(records)} recordings lack channels. {lacking[0]}"
