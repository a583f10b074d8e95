"""The statistics of each channel's signal, by which validation judges it."""

import math
from collections import defaultdict
from typing import NamedTuple, cast

import numpy as np

from ictal.core.messages import IctalError
from ictal.signals.channels import Channel, Kind
from ictal.signals.recording import Recording

_BLOCK_VALUES = 2**22  # How many samples, over all channels, are read at a time.
_STEP_SAMPLES = 2048  # How many of each block's samples show the size of a step.


class ChannelStatistics(NamedTuple):
    """One channel and the statistics of its signal: the columns of the `channels` table."""

    label: str
    name: str
    kind: str
    unit: str
    leads: str
    """An EEG channel's two inputs with a space between them, or else blank."""
    excluded: str
    sfreq: float
    std_uv: float
    """The standard deviation over the whole recording."""
    typical_uv: float
    """The median of the standard deviations within each second, leaving out flat seconds. Unlike
    `std_uv`, it is robust to drift and to a few artefacts."""
    flat_share: float
    """The fraction of seconds in which the signal is constant."""
    clipped_share: float
    """The fraction of samples at the limits of what the file can store."""
    step_uv: float
    """The smallest change from one sample to the next, or 0 if none is known."""


def channel_of(row: ChannelStatistics) -> Channel:
    """Return the channel that a row of the catalog describes."""
    plus, _, minus = row.leads.partition(" ")
    kind, leads = cast(Kind, row.kind), (plus, minus) if plus else None
    return Channel(row.label, row.name, kind, row.sfreq, row.unit, leads, row.excluded)


def channel_statistics(recording: Recording, most_s: float = math.inf) -> list[ChannelStatistics]:
    """Compute each channel's statistics, in blocks, so that the signal is never all in memory.

    Of a recording that is longer than `most_s`, evenly spaced blocks of about that much are read.
    """
    every = max(1, int(recording.duration_s / most_s))
    picks_by_rate = defaultdict(list)
    for pick, channel in enumerate(recording.channels):
        picks_by_rate[channel.sfreq].append(pick)
    found: dict[int, ChannelStatistics] = {}
    for picks in picks_by_rate.values():
        found |= dict(zip(picks, _at_one_rate(recording, picks, every), strict=True))
    return [found[pick] for pick in range(len(recording.channels))]


def _at_one_rate(recording: Recording, picks: list[int], every: int) -> list[ChannelStatistics]:
    second = max(2, round(recording.channels[picks[0]].sfreq))
    block = second * max(1, _BLOCK_VALUES // (second * len(picks)))
    block = min(block, 60 * second) if every > 1 else block
    low, high = np.array([recording.clip_limits_uv(pick) for pick in picks]).T[..., None]
    count, origin, deviations = 0, None, []
    total, squares, clipped = np.zeros((3, len(picks)))
    steps = np.full(len(picks), np.inf)
    for segment in range(len(recording.segments)):
        length = recording.n_samples(picks[0], segment)
        for start in range(0, length, block * every):
            signal = recording.read(picks, segment, start, min(start + block, length))
            if not np.isfinite(signal).all():
                raise IctalError(f"{recording.name} holds samples that are NaN or infinite.")
            clipped += np.count_nonzero((signal <= low) | (signal >= high), axis=1)
            middle = max(signal.shape[1] - _STEP_SAMPLES, 0) // 2
            moves = np.abs(np.diff(signal[:, middle : middle + _STEP_SAMPLES]))
            steps = np.minimum(steps, moves.min(axis=1, where=moves > 0, initial=np.inf))
            origin = signal[:, :1].astype(float) if origin is None else origin
            centred = signal - origin
            count += signal.shape[1]
            total += centred.sum(axis=1)
            squares += np.einsum("ct,ct->c", centred, centred)
            width = min(second, signal.shape[1])
            seconds = signal[:, : signal.shape[1] // width * width].reshape(len(picks), -1, width)
            deviations.append((seconds - seconds[..., :1]).std(axis=2))
    std = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
    channels = [recording.channels[pick] for pick in picks]
    return [
        ChannelStatistics(
            label=channel.label,
            name=channel.name,
            kind=channel.kind,
            unit=channel.unit,
            leads=" ".join(channel.leads or ()),
            excluded=channel.excluded,
            sfreq=channel.sfreq,
            std_uv=float(std[i]),
            typical_uv=float(np.median(row[row > 0])) if row.any() else 0.0,
            flat_share=float(np.mean(row == 0)),
            clipped_share=float(clipped[i] / count),
            step_uv=float(steps[i]) if steps[i] < np.inf else 0.0,
        )
        for i, (channel, row) in enumerate(zip(channels, np.hstack(deviations), strict=True))
    ]
