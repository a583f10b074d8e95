"""Signal statistics for validation, gathered block by block."""

from collections import defaultdict
from typing import Any

import numpy as np

from ictal.core.errors import IctalError
from ictal.signals.recording import Recording

_BLOCK_VALUES = 2**22


def channel_statistics(recording: Recording) -> list[dict[str, Any]]:
    """Describe each channel.

    `typical_uv` is the median deviation within a second, over the seconds that are not flat, so
    neither drift nor a few artefacts move it.
    """
    picks_by_rate = defaultdict(list)
    for pick, channel in enumerate(recording.channels):
        picks_by_rate[channel.sfreq].append(pick)
    found: dict[int, dict[str, float]] = {}
    for picks in picks_by_rate.values():
        found |= dict(zip(picks, _statistics(recording, picks), strict=True))
    return [
        {key: getattr(channel, key) for key in ("label", "name", "kind", "unit", "sfreq")}
        | found[i]
        for i, channel in enumerate(recording.channels)
    ]


def _statistics(recording: Recording, picks: list[int]) -> list[dict[str, float]]:
    second = max(2, round(recording.channels[picks[0]].sfreq))
    block = second * max(1, _BLOCK_VALUES // (second * len(picks)))
    low, high = np.array([recording.clip_limits_uv(pick) for pick in picks]).T[..., None]
    count, origin, deviations = 0, None, []
    total, squares, clipped = np.zeros((3, len(picks)))
    for segment in range(len(recording.segments)):
        length = recording.n_samples(picks[0], segment)
        for start in range(0, length, block):
            signal = recording.read(picks, segment, start, min(start + block, length))
            if not np.isfinite(signal).all():
                raise IctalError(f"{recording.name} holds samples that are NaN or infinite.")
            clipped += np.count_nonzero((signal <= low) | (signal >= high), axis=1)
            origin = signal[:, :1].astype(float) if origin is None else origin
            centred = signal - origin
            count += signal.shape[1]
            total += centred.sum(axis=1)
            squares += np.einsum("ct,ct->c", centred, centred)
            width = min(second, signal.shape[1])
            seconds = signal[:, : signal.shape[1] // width * width].reshape(len(picks), -1, width)
            deviations.append((seconds - seconds[..., :1]).std(axis=2))
    std = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
    return [
        {
            "std_uv": float(std[i]),
            "typical_uv": float(np.median(row[row > 0])) if row.any() else 0.0,
            "flat_share": float(np.mean(row == 0)),
            "clipped_share": float(clipped[i] / count),
        }
        for i, row in enumerate(np.hstack(deviations))
    ]
