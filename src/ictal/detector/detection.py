"""What a detector found, as tables and as files."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.files import atomic
from ictal.core.messages import IctalError
from ictal.corpora.bids import write_events_tsv
from ictal.corpora.vocabulary import BACKGROUND
from ictal.signals.timeline import merge

_MOST_LEADERS = 4
_LEADING_SHARE = 0.5


@dataclass(frozen=True)
class Detection:
    """What a detector found in one recording. Times are seconds from its start."""

    scores: pd.DataFrame
    """A row for each recorded second: `onset`, `duration`, `score` and the flag `event`. The score
    is NaN where the signal could not be judged."""
    events: pd.DataFrame
    """A row for each event: `onset`, `duration`, and its mean score as `confidence`. With shares,
    `channels` names the leading ones."""
    _end_s: float
    _start: datetime | None
    shares: pd.DataFrame | None = None
    """If the model gives them: each second's `onset` and `duration`, and a column a channel."""
    _begin_s: float = 0.0
    """Of a part of a stream."""

    @property
    def unjudged(self) -> pd.DataFrame:
        """The `onset` and `duration` of each recorded stretch that has no score."""
        return timed_table(merge(spans_in(self.scores[self.scores["score"].isna()])))

    def write_events(self, path: str | PathLike[str]) -> None:
        """Write the events in SzCORE's format. Signal with no score is never called background."""
        if self.scores["score"].isna().all():
            raise IctalError(f"{path} is not written, since none of the signal could be judged.")
        left_out = np.vstack([[0, self._begin_s], spans_in(self.unjudged)])
        if self.scores["event"].any() and self.events.empty:
            raise IctalError(f"{path} is not written, since its only event has not ended yet.")
        write_events(Path(path), self.events, left_out, self._end_s, self._start)

    def write_scores(self, path: str | PathLike[str]) -> None:
        """Write `onset`, `duration` and `score`, tab-separated."""
        with atomic(Path(path)) as draft:
            write_rows(draft, self.scores.drop(columns="event"))

    def write_shares(self, path: str | PathLike[str]) -> None:
        """Write `shares`, tab-separated."""
        if self.shares is None:
            raise IctalError("This model gives no shares. One such as roaming does.")
        with atomic(Path(path)) as draft:
            write_rows(draft, self.shares.round(4))


def timed_table(spans: np.ndarray, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"onset": spans[:, 0], "duration": spans[:, 1] - spans[:, 0], **columns})


def spans_in(table: pd.DataFrame) -> np.ndarray:
    return np.c_[table["onset"], table["onset"] + table["duration"]].round(6)


def tallies_of(rows: np.ndarray) -> np.ndarray:
    """From each second's score and shares, what an event sums: 1, the score, and its parts."""
    scores = rows[:, :1].astype(float)
    return np.nan_to_num(np.hstack([~np.isnan(scores), scores, scores * rows[:, 1:]]))


def events_table(
    spans: np.ndarray, sums: Sequence[np.ndarray], names: Sequence[str]
) -> pd.DataFrame:
    """`sums` are of each event's tallies. `names` are the channels', if there are shares."""
    table = timed_table(spans, confidence=np.array([s[1] / max(s[0], 1) for s in sums], float))
    if names:
        leaders = [",".join(_leaders(own[2:], names)) or "n/a" for own in sums]
        table["channels"] = pd.array(leaders, dtype="str")
    return table


def leaders_between(detection: Detection, start_s: float, stop_s: float) -> list[str]:
    """The channels that led the score in any stretch, if the model gives shares."""
    if detection.shares is None:
        return []
    shares, spans = detection.shares.iloc[:, 2:], spans_in(detection.scores)
    inside = (spans[:, 1] > start_s) & (spans[:, 0] < stop_s)
    rows = np.c_[detection.scores["score"][inside], shares[inside]]
    return _leaders(tallies_of(rows).sum(axis=0)[2:], list(shares))


def _leaders(parts: np.ndarray, names: Sequence[str]) -> list[str]:
    order = np.argsort(-parts, kind="stable")[:_MOST_LEADERS]
    return [names[at] for at in order if parts[at] > _LEADING_SHARE * parts.max()]


def shares_table(spans: np.ndarray, rows: np.ndarray, names: Sequence[str]) -> pd.DataFrame | None:
    columns = {name: rows[:, at + 1] for at, name in enumerate(names) if name}
    return timed_table(spans, **columns) if names else None


def write_rows(path: Path, table: pd.DataFrame, *, append: bool = False) -> None:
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
    path: Path, events: pd.DataFrame, unjudged: np.ndarray, end_s: float, start: datetime | None
) -> None:
    if events.empty:
        judged = np.r_[0, unjudged.ravel(), end_s].reshape(-1, 2).tolist()
        calm = [(low, high - low, BACKGROUND, None) for low, high in judged if high - low > 1e-3]
        extra = {key: () for key in ("seizureClass", "classConfidence") if "class" in events}
        if calm:
            write_events_tsv(path, calm, end_s, start, extra)
        return
    columns = {"channels": list(events["channels"])} if "channels" in events else {}
    if typed := "class" in events:
        sure = [f"{value:.2f}" for value in events["class_confidence"]]
        columns |= {"seizureClass": list(events["class"]), "classConfidence": sure}
    codes = events["type"] if typed else ["sz"] * len(events)
    rows = zip(events["onset"], events["duration"], codes, events["confidence"], strict=True)
    write_events_tsv(path, rows, end_s, start, columns)
