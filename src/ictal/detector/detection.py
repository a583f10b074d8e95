"""The result of detection, as tables and as files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ictal.core.files import atomic
from ictal.core.messages import IctalError
from ictal.corpora.bids import write_events_tsv
from ictal.corpora.vocabulary import BACKGROUND
from ictal.signals.recording import Recording
from ictal.signals.timeline import merge

_MAX_LEADING_CHANNELS = 4
_LEADING_FRACTION = 0.5  # A leading channel contributes more than this fraction of the top one.


class MneRaw(Protocol):
    """Stands for `mne.io.BaseRaw` in annotations, so that MNE need not be imported."""

    @property
    def ch_names(self) -> list[str]: ...


Source = str | PathLike[str] | MneRaw | Recording | ArrayLike
"""What can be given as a signal: a file, an MNE `Raw`, an open recording or an array."""


@dataclass(frozen=True)
class Detection:
    """What a detector found in one recording, or in one part of a stream.

    `Detector.detect` and the methods of `Stream` return one. All times are in seconds from the
    start of the recording.

    Attributes
    ----------
    scores : pandas.DataFrame
        One row for each recorded second, with its `onset` and `duration`, its smoothed `score` from
        0 to 1, and the flag `event`, which says whether it lies in an event. The score is NaN where
        the signal is unscored. Gaps in the recording have no rows.
    events : pandas.DataFrame
        One row for each event, with its `onset`, `duration`, and mean score as `confidence`. If the
        model gives channel contributions, `channels` names up to four leading channels, separated
        by commas.
    contributions : pandas.DataFrame or None
        Each channel's contribution to each second's score, if the model gives them.
    unscored : pandas.DataFrame
        The recorded stretches that have no score.
    """

    scores: pd.DataFrame
    """One row for each recorded second: `onset`, `duration`, `score` and the flag `event`."""
    events: pd.DataFrame
    """One row for each event: `onset`, `duration`, `confidence` and perhaps `channels`."""
    _end_s: float
    _start: datetime | None
    shares: pd.DataFrame | None = None
    """The former name of `contributions`."""
    _begin_s: float = 0.0
    """Where this part of a stream begins."""
    _masked_s: Mapping[str, float] = field(default_factory=dict)
    """For a whole recording: how long each channel was masked while others were scored."""

    @property
    def contributions(self) -> pd.DataFrame | None:
        """Each channel's contribution to the score, or None if the model gives none.

        The table has the rows of `scores`. Its columns are `onset` and `duration` in seconds, and
        one for each channel of the montage. A scored second's contributions sum to 1.
        """
        return self.shares

    @property
    def unscored(self) -> pd.DataFrame:
        """The recorded stretches that have no score, such as those where every channel is flat.

        The table has one row for each, with its `onset` and `duration` in seconds.
        """
        return timed_table(merge(spans_in(self.scores[self.scores["score"].isna()])))

    @property
    def unjudged(self) -> pd.DataFrame:
        """The former name of `unscored`."""
        return self.unscored

    def write_events(self, path: str | PathLike[str]) -> None:
        """Write the events as a tab-separated file in SzCORE's format.

        With no events, the scored signal is written as background. Unscored signal never is.

        Parameters
        ----------
        path : str or path-like
            The file to write. One that exists is replaced.

        Raises
        ------
        IctalError
            If all of the signal is unscored, or if the only event in this part of a stream has not
            ended yet.
        """
        if self.scores["score"].isna().all():
            raise IctalError(f"{path} is not written, since all of the signal is unscored.")
        left_out = np.vstack([[0, self._begin_s], spans_in(self.unscored)])
        if self.scores["event"].any() and self.events.empty:
            raise IctalError(f"{path} is not written, since its only event has not ended yet.")
        write_events(Path(path), self.events, left_out, self._end_s, self._start)

    def write_scores(self, path: str | PathLike[str]) -> None:
        """Write each second's `onset`, `duration` and `score` as a tab-separated file.

        An unscored second has the score `n/a`.

        Parameters
        ----------
        path : str or path-like
            The file to write. One that exists is replaced.
        """
        with atomic(Path(path)) as draft:
            write_rows(draft, self.scores.drop(columns="event"))

    def write_contributions(self, path: str | PathLike[str]) -> None:
        """Write `contributions` as a tab-separated file, rounded to four decimals.

        Parameters
        ----------
        path : str or path-like
            The file to write. One that exists is replaced.

        Raises
        ------
        IctalError
            If the model gives no channel contributions.
        """
        if self.contributions is None:
            raise IctalError(
                "This model gives no channel contributions. Use a channel-set model, such as "
                "pretrained."
            )
        with atomic(Path(path)) as draft:
            write_rows(draft, self.contributions.round(4))

    def write_shares(self, path: str | PathLike[str]) -> None:
        """The former name of `write_contributions`."""
        self.write_contributions(path)


def timed_table(spans: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """Make a table of `onset`, `duration` and `columns` from (n, 2) starts and stops in seconds."""
    return pd.DataFrame({"onset": spans[:, 0], "duration": spans[:, 1] - spans[:, 0], **columns})


def spans_in(table: pd.DataFrame) -> np.ndarray:
    """Return the start and stop in seconds of each row of a timed table, shape (n, 2)."""
    return np.c_[table["onset"], table["onset"] + table["duration"]].round(6)


def event_terms(rows: np.ndarray) -> np.ndarray:
    """Return the terms that are summed over an event's seconds, shape (seconds, 2 + channels).

    `rows` holds each second's score and channel contributions, shape (seconds, 1 + channels). The
    terms are 1, the score, and the score times each contribution. All are 0 for an unscored second.
    """
    scores = rows[:, :1].astype(float)
    return np.nan_to_num(np.hstack([~np.isnan(scores), scores, scores * rows[:, 1:]]))


def events_table(
    spans: np.ndarray, sums: Sequence[np.ndarray], names: Sequence[str]
) -> pd.DataFrame:
    """Make `Detection.events` from each event's span in seconds and its summed `event_terms`.

    `names` are the channels' names, or empty if the model gives no channel contributions.
    """
    table = timed_table(spans, confidence=np.array([s[1] / max(s[0], 1) for s in sums], float))
    if names:
        leaders = [",".join(_leading_channels(own[2:], names)) or "n/a" for own in sums]
        table["channels"] = pd.array(leaders, dtype="str")
    return table


def leaders_between(detection: Detection, start_s: float, stop_s: float) -> list[str]:
    """Return the channels that contributed most to the score between two times, highest first.

    The list is empty if the model gives no channel contributions.
    """
    if detection.contributions is None:
        return []
    contributions, spans = detection.contributions.iloc[:, 2:], spans_in(detection.scores)
    inside = (spans[:, 1] > start_s) & (spans[:, 0] < stop_s)
    rows = np.c_[detection.scores["score"][inside], contributions[inside]]
    return _leading_channels(event_terms(rows).sum(axis=0)[2:], list(contributions))


def _leading_channels(parts: np.ndarray, names: Sequence[str]) -> list[str]:
    order = np.argsort(-parts, kind="stable")[:_MAX_LEADING_CHANNELS]
    return [names[at] for at in order if parts[at] > _LEADING_FRACTION * parts.max()]


def contributions_table(
    spans: np.ndarray, rows: np.ndarray, names: Sequence[str]
) -> pd.DataFrame | None:
    """Make `Detection.contributions` from scores and contributions, (seconds, 1 + channels).

    `spans` are the seconds' starts and stops. With no channel `names`, the result is None.
    """
    columns = {name: rows[:, at + 1] for at, name in enumerate(names) if name}
    return timed_table(spans, **columns) if names else None


def write_rows(path: Path, table: pd.DataFrame, *, append: bool = False) -> None:
    """Write a timed table as tab-separated text, with `n/a` for NaN. Appending writes no header."""
    table.round({"onset": 6, "duration": 6}).to_csv(
        path,
        sep="\t",
        index=False,
        na_rep="n/a",
        lineterminator="\n",
        mode="a" if append else "w",
        header=not append,
    )


def write_events(
    path: Path, events: pd.DataFrame, left_out: np.ndarray, end_s: float, start: datetime | None
) -> None:
    """Write a table of events in SzCORE's format, with their seizure types if they have any.

    With no events, the time from 0 to `end_s` is written as background, except for `left_out`:
    sorted starts and stops in seconds, shape (n, 2). If that leaves nothing, no file is written.
    `start` is the date and time at which the recording began.
    """
    if events.empty:
        scored = np.r_[0, left_out.ravel(), end_s].reshape(-1, 2).tolist()
        background = [
            (low, high - low, BACKGROUND, None) for low, high in scored if high - low > 1e-3
        ]
        extra = {key: () for key in ("seizureClass", "classConfidence") if "class" in events}
        if background:
            write_events_tsv(path, background, end_s, start, extra)
        return
    columns = {"channels": list(events["channels"])} if "channels" in events else {}
    if typed := "class" in events:
        confidences = [f"{value:.2f}" for value in events["class_confidence"]]
        columns |= {"seizureClass": list(events["class"]), "classConfidence": confidences}
    codes = events["type"] if typed else ["sz"] * len(events)
    rows = zip(events["onset"], events["duration"], codes, events["confidence"], strict=True)
    write_events_tsv(path, rows, end_s, start, columns)
