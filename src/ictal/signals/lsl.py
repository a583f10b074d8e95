"""Finding a Lab Streaming Layer (LSL) stream by its name, and receiving its samples."""

import io
from contextlib import redirect_stdout
from typing import Any, NamedTuple

import numpy as np

from ictal.core.messages import IctalError, explaining_imports, some

_THIS_MACHINE = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {}
[log]
level = -3
"""
_LOOK_S, _ANSWER_S, _PULL_S = 0.5, 5, 0.25
_MOST_SAMPLES = 8192
_UNITS_BY_POWER = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}


class Description(NamedTuple):
    """What a stream says of itself. A label or a unit that it does not give is empty."""

    sfreq: float
    """It is 0 if the stream calls its rate irregular."""
    labels: tuple[str, ...]
    units: tuple[str, ...]


class Receiver:
    """The stream of one name, whichever program sends it at the time."""

    def __init__(self, name: str, *, network: bool) -> None:
        with explaining_imports("An LSL stream"):
            import pylsl
        if not network:
            pylsl.set_config_content(_THIS_MACHINE)
        self._lsl, self._name, self._uid = pylsl, name, ""
        self._inlet: Any = None
        self._gone = (pylsl.util.LostError, pylsl.util.TimeoutError)
        self.description: Description | None = None
        self.seen = set[str]()
        """The names of all streams that were found."""

    @property
    def is_connected(self) -> bool:
        return self._inlet is not None

    def look(self) -> None:
        """Connect to the stream if it is there, unless that same one is connected already."""
        found = self._lsl.resolve_streams(_LOOK_S)  # A query would have to quote the name.
        self.seen |= {info.name() for info in found}
        found = [info for info in found if info.name() == self._name]
        if len(found) > 1 and not self.description:
            raise IctalError(
                f"{len(found)} LSL streams are called {self._name!r}, on "
                f"{some(info.hostname() for info in found)}. Give each its own name."
            )
        if len(found) != 1 or (self.is_connected and found[0].uid() == self._uid):
            return
        if found[0].channel_format() == self._lsl.cf_string:
            raise IctalError(f"The LSL stream {self._name!r} holds text. Name the EEG's stream.")
        flags = self._lsl.proc_clocksync
        inlet = self._lsl.StreamInlet(found[0], recover=False, processing_flags=flags)
        try:
            description = _describe(inlet.info(_ANSWER_S))
            inlet.open_stream(_ANSWER_S)
        except self._gone:
            return
        if description != (self.description or description):
            raise IctalError(
                f"The LSL stream {self._name!r} came back with other channels, units or another "
                "rate. Start again."
            )
        self._inlet, self._uid, self.description = inlet, found[0].uid(), description

    def pull(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Wait briefly, and return any samples, shape (channels, n), with their timestamps."""
        if not self.is_connected:
            return None
        try:
            samples, times = self._inlet.pull_chunk(_PULL_S, _MOST_SAMPLES, as_numpy=True)
        except self._gone:
            self._inlet = None
            return None
        return (np.asarray(samples, np.float32).T, np.asarray(times, float)) if len(times) else None


def _describe(info: Any) -> Description:
    def listed(found: list[str | None] | None) -> list[str]:
        whole = found if found and len(found) == info.channel_count() else None
        return [(one or "").strip() for one in whole or [None] * info.channel_count()]

    with redirect_stdout(io.StringIO()):  # It prints if a list has the wrong length.
        labels, units = listed(info.get_channel_labels()), listed(info.get_channel_units())
    units = [_UNITS_BY_POWER.get(unit, unit) for unit in units]
    return Description(float(info.nominal_srate()), tuple(labels), tuple(units))
