"""From several readers' verdicts to one set of labels, and how well the readers agree.

Each moment goes to the majority of the readers who called it seizure or background. A tie, or a
moment that readers were only unsure of, is ignored. A moment that no reader judged keeps the
corpus's label, or is ignored if the recording has no labels.
"""

from collections.abc import Sequence
from itertools import combinations, groupby
from statistics import multimode
from typing import NamedTuple

import numpy as np

from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import IGNORED, is_seizure
from ictal.dataset.verdicts import Verdict
from ictal.signals.timeline import merge

_SILENT, _BACKGROUND, _SEIZURE, _UNSURE = range(4)
_OPINIONS = {"seizure": _SEIZURE, "rejected": _BACKGROUND, "unsure": _UNSURE}


class Agreement(NamedTuple):
    """How two readers agree, over the time that both called seizure or background."""

    readers: tuple[str, str]
    seconds: np.ndarray
    """By the first reader's call and then the second's, background first: shape (2, 2)."""

    @property
    def share(self) -> float:
        return float(self.seconds.trace() / self.seconds.sum())

    @property
    def kappa(self) -> float | None:
        """Cohen's kappa. It is undefined if both called everything the same one thing."""
        by_chance = self.seconds.sum(axis=0) @ self.seconds.sum(axis=1) / self.seconds.sum() ** 2
        return None if by_chance > 1 - 1e-12 else float((self.share - by_chance) / (1 - by_chance))


class Consensus:
    """One recording's labels with the verdicts that stand, cut wherever any of them starts or ends.

    `labelled` says whether the corpus vouches for the time outside its `events`.
    """

    def __init__(
        self, verdicts: Sequence[Verdict], events: Sequence[Event], end_s: float, *, labelled: bool
    ) -> None:
        self._verdicts, self._events, self._labelled = verdicts, events, labelled
        spans = [span for one in verdicts for span in one.spans] + [*map(_span, events)]
        self._edges = np.unique(np.r_[0, end_s, np.clip(np.ravel(spans), 0, end_s)].round(6))
        self._ictal = self._within([_span(one) for one in events if is_seizure(one.type)])
        readers = sorted({one.reader for one in verdicts})
        self._opinions = {name: self._opinion(name) for name in readers}

    def _within(self, spans: Sequence[tuple[float, float]]) -> np.ndarray:
        middles, flags = (self._edges[1:] + self._edges[:-1]) / 2, np.zeros(len(self._edges) - 1)
        for first, last in np.searchsorted(middles, np.reshape(spans, (-1, 2))):
            flags[first:last] = 1
        return flags > 0

    def _opinion(self, reader: str) -> np.ndarray:
        """Where one reader's verdicts overlap, the latest counts. `read` contradicts no label.

        A verdict on a part of another's span is an exception to that one, whichever came first.
        """
        own = [one for one in self._verdicts if one.reader == reader]
        read = self._within([one.span for one in own if one.kind == "read"])
        found = np.where(read & ~self._within([*map(_span, self._events)]), _BACKGROUND, _SILENT)
        judged = [one for one in own if one.kind != "read"]
        found[self._within([span for one in judged for span in one.spans])] = _BACKGROUND
        starts, stops = np.reshape([*{one.span for one in judged}], (-1, 2)).T

        def depth(one: Verdict) -> int:
            return int(np.sum((starts <= one.span[0]) & (one.span[1] <= stops)))

        for one in sorted(judged, key=depth):
            found[self._within([one.span])] = _OPINIONS[one.kind]
        return found

    def _votes(self, opinion: int) -> np.ndarray:
        return sum((own == opinion for own in self._opinions.values()), np.zeros(len(self._ictal)))

    def _runs(self, flags: np.ndarray) -> list[tuple[float, float]]:
        changes = np.flatnonzero(np.diff(np.r_[False, flags, False]))
        return [(low, high) for low, high in self._edges[changes].reshape(-1, 2).tolist()]

    @property
    def _settled(self) -> np.ndarray:
        seizure, background = self._votes(_SEIZURE), self._votes(_BACKGROUND)
        ignored = self._within([_span(one) for one in self._events if one.type == IGNORED])
        rest = np.where(ignored, _UNSURE, _BACKGROUND if self._labelled else _SILENT)
        return np.select(
            [seizure > background, background > seizure, seizure + self._votes(_UNSURE) > 0],
            [_SEIZURE, _BACKGROUND, _UNSURE],
            np.where(self._ictal, _SEIZURE, rest),
        )

    def events(self) -> list[Event]:
        """Return the settled labels. One that no verdict touches stays as the corpus has it."""
        settled, end_s = self._settled, self._edges[-1]
        found = [one for one in self._events if one.type != IGNORED and not is_seizure(one.type)]
        for run in self._runs(settled == _SEIZURE):
            own = [e for e in self._events if is_seizure(e.type) and _overlap(_span(e), run)]
            covered, given = merge([*map(_span, own)]).clip(0, end_s).round(6), self._types_in(run)
            if covered.tolist() == [list(run)] and set(given) <= {one.type for one in own}:
                found += own
            else:
                code = _most_common(given or [one.type for one in own])
                found.append(Event(run[0], round(run[1] - run[0], 6), code, "verdict"))
        for opinion, label in ((_UNSURE, "unsure"), (_SILENT, "unread")):
            spans = self._runs(settled == opinion)
            found += [Event(low, round(high - low, 6), IGNORED, label) for low, high in spans]
        return sorted(found)

    def _types_in(self, span: tuple[float, float]) -> list[str]:
        """List the type that each reader gave a seizure, of those who gave one."""
        marks = (one for one in self._verdicts if one.kind == "seizure" and one.type != "sz")
        return [*{one.reader: one.type for one in marks if _overlap(one.span, span)}.values()]

    def background(self) -> list[tuple[float, float]]:
        """The stretches that are settled as free of seizures."""
        return self._runs(self._settled == _BACKGROUND)

    def rejected(self) -> list[tuple[float, float]]:
        """The rejected events that are settled as background, and so are hard examples of it."""
        spans = [one.span for one in self._verdicts if one.kind == "rejected"]
        return self._runs(self._within(spans) & (self._settled == _BACKGROUND))

    def conflicts(self) -> list[tuple[float, float]]:
        """The stretches that one reader called seizure, and another background."""
        return self._runs((self._votes(_SEIZURE) > 0) & (self._votes(_BACKGROUND) > 0))

    def agreements(self) -> list[Agreement]:
        lengths_s, calls, found = np.diff(self._edges), (_BACKGROUND, _SEIZURE), []
        for (first, ours), (second, theirs) in combinations(self._opinions.items(), 2):
            seconds = [[lengths_s @ ((ours == a) & (theirs == b)) for b in calls] for a in calls]
            found.append(Agreement((first, second), np.array(seconds)))
        return found


def pooled(agreements: Sequence[Agreement]) -> list[Agreement]:
    """Add up each pair of readers over recordings. Those who share no time are left out."""
    pairs = groupby(sorted(agreements, key=lambda one: one.readers), lambda one: one.readers)
    sums = (Agreement(readers, np.sum([one.seconds for one in own], 0)) for readers, own in pairs)
    return [one for one in sums if one.seconds.sum()]


def _most_common(types: Sequence[str]) -> str:
    """A tie gives a seizure of no type."""
    return modes[0] if len(modes := multimode(types)) == 1 else "sz"


def _span(event: Event) -> tuple[float, float]:
    return event.onset_s, round(event.onset_s + event.duration_s, 6)


def _overlap(first: tuple[float, float], second: tuple[float, float]) -> bool:
    return first[0] < second[1] and second[0] < first[1]
