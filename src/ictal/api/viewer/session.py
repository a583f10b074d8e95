"""One run of the viewer: what the page can ask for, and what it can record. It knows no HTTP."""

import base64
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ictal.api.viewer.analysis import Analysis
from ictal.api.viewer.events import PartEvents
from ictal.api.viewer.stays import Part, Stay
from ictal.core.files import rounded
from ictal.core.messages import IctalError
from ictal.core.settings import Settings
from ictal.corpora.vocabulary import SEIZURE_TYPES, is_seizure
from ictal.dataset.consensus import pooled
from ictal.dataset.records import spans_of
from ictal.dataset.verdicts import REASONS, Span, Verdict, Verdicts
from ictal.detector.explanation import Explainer
from ictal.report.pages.display import (
    DISPLAY_MONTAGES,
    SPECTROGRAM_HZ,
    Filters,
    filtered,
    rows_of,
    thinned,
)
from ictal.report.pages.layout import Json
from ictal.signals.recording import resampled_length
from ictal.signals.timeline import START_ERROR_S, merge, overlaps

_OVERVIEW_POINTS = 1200
_SUGGESTIONS = 20

Time = Annotated[float, Field(ge=-1e9, le=1e9)]


class Stretch(Settings):
    """A stretch of a stay, in seconds."""

    start_s: Time
    stop_s: Time


class PageQuery(Settings):
    """Which page of EEG to draw, and how."""

    start_s: Time
    length_s: float = Field(10, gt=0, le=300)
    pixels: int = Field(1500, ge=50, le=8000)
    montage: Literal[*DISPLAY_MONTAGES] = DISPLAY_MONTAGES[0]  # type: ignore[valid-type]
    high_pass_hz: float = Field(0.5, ge=0, le=100)
    low_pass_hz: float = Field(70, ge=0, le=1000)
    notch_hz: float = Field(0, ge=0, le=100)


class StateQuery(Settings):
    """A threshold to try in place of the model's own."""

    threshold: float | None = Field(None, ge=0, le=1)


class Judgement(Settings):
    """A verdict as the page sends it, on the stay's time."""

    kind: Literal["seizure", "rejected", "unsure", "read"]
    span: tuple[Time, Time]
    subject: tuple[Time, Time] | None = None
    former: tuple[Time, Time] | None = None
    """The span of the reader's own verdict that this one changes."""
    type: Literal[*SEIZURE_TYPES] = "sz"  # type: ignore[valid-type]
    reason: Literal["", *REASONS] = ""  # type: ignore[valid-type]
    note: str = Field("", max_length=2000)
    known: str = Field("", max_length=64)
    """The id of the latest verdict that the page had been sent."""


class Undo(Settings):
    """The verdicts to take back."""

    ids: tuple[str, ...] = Field(min_length=1)


class Conflict(IctalError):
    """The reader has judged this in another tab meanwhile."""


@dataclass
class Session:
    """The stays that were given, with one reader and one model."""

    analysis: Analysis
    verdicts: Verdicts
    reader: str
    digest: str
    """The model's."""
    first: tuple[int, float]
    """The stay and the time to open at."""
    _saving: threading.Lock = field(default_factory=threading.Lock)

    @property
    def stays(self) -> Sequence[Stay]:
        return self.analysis.stays

    def about(self) -> Json:
        return {
            "stays": [{"name": stay.name, "end_s": stay.end_s} for stay in self.stays],
            "first": self.first,
            "reader": self.reader,
            "model": Path(self.analysis.bundle.name).name,
            "montages": DISPLAY_MONTAGES,
            "types": SEIZURE_TYPES,
            "reasons": REASONS,
        }

    def _events(self, part: Part) -> PartEvents:
        known = partial(PartEvents, part, self.analysis.model, self.analysis.progress.get(part))
        try:
            return known(self.verdicts.of(part.known_key) if part.known_key else [])
        except IctalError as error:
            return known([], f"The verdicts on {part.name} cannot be shown or changed. {error}")

    def state(self, stay: Stay, query: StateQuery) -> Json:
        """Describe a stay: its files, events, verdicts and problems, as far as they are known."""
        analysis, model = self.analysis, self.analysis.model
        analysis.wanted, finished = self.stays.index(stay), stay in analysis.finished
        every, names = [*map(self._events, stay.parts)], {"", *(part.name for part in stay.parts)}
        recorded = merge([s for one in every for s in one.shifted(one.part.timeline.segment_spans)])
        scored = sum(one.progress.scored for one in every if one.progress)
        start, opened = stay.start, {part.name for own in self.stays for part in own.parts}
        return {
            "files": [
                {"name": p.name, "span": [p.offset_s, p.offset_s + p.end_s]} for p in stay.parts
            ],
            "clock_s": start and start.hour * 3600 + start.minute * 60 + start.second,
            "simulated": stay.parts[0].corpus.simulated,
            "gaps": np.r_[0, recorded.ravel()[:-1]]
            .reshape(-1, 2)[int(not recorded[0, 0]) :]
            .tolist(),
            "scored": scored / sum(len(part.timeline) for part in stay.parts),
            "finished": finished,
            "identified": all(part.known_key for part in stay.parts),
            "failure": analysis.failure,
            "damaged": [one.damaged for one in every if one.damaged],
            "threshold": model and model.threshold,
            "trained_on": model and model.manifest.trained_on,
            "unscored": [span for one in every for span in one.shifted(one.unscored())],
            "detections": _joined(stay, [one.shifted(one.detections()) for one in every]),
            "items": [item for one in every for item in one.items()],
            "read": [verdict for one in every for verdict in one.read()],
            "known": max((v.id for one in every for v in one.verdicts), default=""),
            "seizures": _joined(stay, [one.shifted(one.seizures()) for one in every]),
            "conflicts": [span for one in every for span in one.shifted(one.consensus.conflicts())],
            "agreement": [
                {
                    "readers": a.readers,
                    "seconds": a.seconds.sum(),
                    "share": a.share,
                    "kappa": a.kappa,
                }
                for a in pooled([a for one in every for a in one.consensus.agreements()])
            ],
            "trial": None if query.threshold is None else _trial(every, query.threshold),
            "problems": [
                one._asdict()
                for one in sorted(analysis.problems, key=lambda one: (one.severity, *one))
                if one.path in names or one.path not in opened
            ],
        }

    def suggestions(self) -> list[Json]:
        """List what to read next, over all the stays that have been scored."""
        found = [
            {"stay": at, **suggestion._asdict()}
            for at, stay in enumerate(self.stays)
            for part in stay.parts
            if part in self.analysis.progress
            for suggestion in self._events(part).suggestions(self.reader)
        ]
        return sorted(found, key=lambda one: -one["worth"])[:_SUGGESTIONS]

    def page(self, stay: Stay, query: PageQuery) -> list[Json]:
        """Return a piece of signal for each continuous stretch within a page."""
        notches = (query.notch_hz,) * bool(query.notch_hz)
        filters, pieces = (
            Filters(
                max(query.high_pass_hz, 0.05) * bool(query.high_pass_hz), query.low_pass_hz, notches
            ),
            [],
        )
        for part in stay.parts:
            if not (span := part.clipped(query.start_s, query.start_s + query.length_s)):
                continue
            recording, segments = part.recording, part.timeline.segment_spans
            derivation, places, note = rows_of(recording.channels, query.montage)
            sfreq = max(recording.channels[pick].sfreq for pick in derivation.picks)
            for segment in np.flatnonzero(overlaps(segments, np.array([span]))).tolist():
                first, last = (np.array(span) - segments[segment, 0]) * sfreq
                length = resampled_length(recording, segment, sfreq)
                samples = range(max(math.floor(first), 0), min(math.ceil(last) + 1, length))
                if not samples:
                    continue
                rows = filtered(recording, derivation, sfreq, segment, samples, filters)
                columns = math.ceil(query.pixels * len(samples) / sfreq / query.length_s)
                points, step = thinned(rows, columns)
                piece = {"names": derivation.names, "places": places, "step_s": step / sfreq}
                piece["start_s"] = part.offset_s + segments[segment, 0] + samples.start / sfreq
                pieces.append(piece | {"note": note, "samples": _packed(points.astype("<f4"))})
        self.analysis.may_start.set()
        return pieces

    def overview(self, stay: Stay, query: Stretch) -> Json:
        """Return the score and the spectrograms over a stretch. Each step keeps its highest."""
        if query.stop_s <= query.start_s:
            raise IctalError("The stretch must end after it starts.")
        step_s = math.ceil((query.stop_s - query.start_s) / _OVERVIEW_POINTS)
        start_s = math.floor(query.start_s)
        count = math.ceil((query.stop_s - start_s) / step_s)
        scores = np.full(count, np.nan)
        picture = np.zeros((count, 2, len(SPECTROGRAM_HZ)), np.uint8)
        for part in stay.parts:
            if not (progress := self.analysis.progress.get(part)):
                continue
            own = PartEvents(part, self.analysis.model, progress, ()).scores
            steps = (part.timeline.spans().mean(axis=1) + part.offset_s - start_s) // step_s
            kept = (steps >= 0) & (steps < count)
            np.fmax.at(scores, steps[kept].astype(int), own[kept])
            edges_s = start_s - part.offset_s + np.arange(count + 1) * step_s
            edges = (edges_s / progress.column_s).clip(0, len(progress.spectrogram))
            for at in np.flatnonzero(np.diff(edges) > 0):
                columns = progress.spectrogram[math.floor(edges[at]) : math.ceil(edges[at + 1])]
                picture[at] = np.maximum(picture[at], columns.max(axis=0))
        return {
            "start_s": start_s,
            "step_s": step_s,
            "scores": rounded(scores, 3),
            "hertz": SPECTROGRAM_HZ.tolist(),
            "spectrogram": _packed(picture.transpose(1, 2, 0)),
        }

    def explanation(self, stay: Stay, query: Stretch) -> Json | None:
        """Explain the score at the start of a stretch, if it has one."""
        for part in stay.parts:
            span, model = part.clipped(query.start_s, query.stop_s), self.analysis.model
            if not (model and span and part.timeline.recorded_s(np.array(span))):
                continue
            own = Explainer(model.manifest, model.predictor, model.reach, part.recording, span)
            if found := own.explain(model.threshold):
                return found._asdict() | {
                    "span": np.add(found.span, part.offset_s).tolist(),
                    "features": [one._asdict() for one in found.features],
                    "channels": [
                        one._asdict() | {"from_s": one.from_s + part.offset_s}
                        for one in found.channels
                    ],
                }
        return None

    def judge(self, stay: Stay, given: Judgement) -> list[str]:
        """Save a verdict, in each recording that it covers, and return the new ids."""
        covered = [
            (part, span)
            for part in stay.parts
            if (span := part.clipped(*given.span)) and part.timeline.recorded_s(np.array(span))
        ]
        if not covered:
            raise IctalError("That stretch has no signal, or it ends before it starts.")
        if given.kind == "rejected" and not given.reason:
            raise IctalError("A rejection needs a reason.")
        with self._saving:
            if given.kind == "read":
                covered = [(p, own) for p, span in covered for own in self._unmarked(p, span)]
            if not covered:
                raise IctalError("All of that stretch is labelled or marked. Judge it as an event.")
            planned = [(part.key(), self._verdict(part, span, given)) for part, span in covered]
            return [self.verdicts.add(key, verdict).id for key, verdict in planned]

    def _unmarked(self, part: Part, span: Span) -> list[Span]:
        """Take out of a stretch the seizures that it shows, so that reading it rejects none."""
        said = (one for one in self.verdicts.of(part.key()) if one.reader != self.reader)
        shown = [one.span for one in said if one.kind == "seizure"]
        shown += spans_of(event for event in part.entry.events if is_seizure(event.type)).tolist()
        edges = np.r_[span[0], merge(shown).ravel().clip(*span), span[1]].round(6)
        return [(low, high) for low, high in edges.reshape(-1, 2).tolist() if high - low >= 1e-3]

    def _verdict(self, part: Part, span: Span, given: Judgement) -> Verdict:
        """Make a verdict that replaces the one that it changes, and any that it comes to cover."""
        said = given.model_dump(include={"type", "reason", "note"}, exclude_defaults=True)
        if given.subject and (subject := part.clipped(*given.subject)):
            said["subject"] = subject
        new = Verdict(kind=given.kind, span=span, reader=self.reader, model=self.digest, **said)
        if new.kind == "read":
            return new
        nearby = [
            one
            for one in self.verdicts.of(part.key())
            if one.reader == self.reader
            and one.kind != "read"
            and any(one.touches(*own) for own in new.spans)
        ]
        if any(one.id > given.known for one in nearby):
            raise Conflict("You have just judged this in another tab. Look at that verdict first.")
        former = (given.former and part.clipped(*given.former)) or (-1, -1)
        earlier = [
            one.id
            for one in nearby
            if np.allclose(one.span, former, rtol=0, atol=2e-3)
            or (one.lies_in(*span) and not one.lies_in(*(new.subject or former)))
        ]
        return new.replace(replaces=earlier) if earlier else new

    def undo(self, stay: Stay, given: Undo) -> None:
        """Take back some of the reader's verdicts, so that those they replaced stand again."""
        with self._saving:
            found = [
                (part.key(), one)
                for part in stay.parts
                for one in self.verdicts.of(part.key())
                if one.id in given.ids and one.reader == self.reader
            ]
            if {one.id for _, one in found} != set(given.ids):
                raise Conflict("That verdict has been changed in another tab, so it stays.")
            for key, one in found:
                undo = Verdict(kind="undo", span=one.span, reader=self.reader, replaces=[one.id])
                self.verdicts.add(key, undo)


def _joined(stay: Stay, by_file: Sequence[list[list[float]]]) -> list[list[float]]:
    """List the events of a stay. One that goes on into the next file, by the clock, is one."""
    found = list[list[float]]()
    for spans in by_file:
        if stay.start and found and spans and spans[0][0] - found[-1][1] <= START_ERROR_S:
            found[-1][1] = spans.pop(0)[1]
        found += spans
    return found


def _trial(every: Sequence[PartEvents], threshold: float) -> Json:
    """Say which events another threshold would gain and lose."""
    found: dict[str, list[Json]] = {"gained": [], "lost": []}
    for one in every:
        own, tried = one.detections(), one.detections(threshold)
        seizures = merge(one.seizures())
        for key, spans, others in (("gained", tried, own), ("lost", own, tried)):
            spans = spans[~overlaps(spans, others)]
            rows = zip(spans, one.shifted(spans), overlaps(spans, seizures).tolist(), strict=True)
            found[key] += [{"span": s, "peak": one.peak(at), "seizure": hit} for at, s, hit in rows]
    return {"threshold": threshold, **found}


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()
