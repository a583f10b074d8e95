"""The slow work behind the viewer: scores, spectrograms and validation, in a background thread.

The work is cut into short steps, and the stay on screen always has the next one.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ictal.api.models import NamedBundle
from ictal.api.viewer.stays import Part, Stay
from ictal.core.messages import IctalError, say
from ictal.core.parallel import Compute
from ictal.corpora.corpus import Problem
from ictal.dataset.catalog import Catalog, ingest
from ictal.dataset.limits import Validation, why_misscaled
from ictal.dataset.statistics import channel_statistics
from ictal.dataset.validation import problems
from ictal.detector.bundle import Manifest, load_bundle
from ictal.features.preprocessing import ComputedFrames
from ictal.models.base import Predictor
from ictal.models.runtime import raw_rows
from ictal.report.pages.display import SPECTROGRAM_HZ, spectra_by_side
from ictal.scoring.postprocess import PostProcess

_COLUMNS, _LEAST_COLUMN_S = 4000, 2
_STEP_S = 512
_CHECKED_S = 600
_PATIENCE_S = 3
_CORPUS = "<name>"


@dataclass(frozen=True)
class Model:
    """The detector whose scores are shown."""

    manifest: Manifest
    predictor: Predictor
    chain: PostProcess

    @property
    def threshold(self) -> float:
        assert self.chain.threshold.value is not None
        return self.chain.threshold.value

    @property
    def reach(self) -> tuple[int, int] | None:
        return self.manifest.model.reach(self.manifest.spec)


@dataclass
class Progress:
    """What is known so far of one recording."""

    raw: np.ndarray
    """Each second's score before post-processing."""
    spectrogram: np.ndarray
    """Decibels as bytes, with 0 for no signal: (columns, left and right, frequencies)."""
    column_s: int
    scored: int = 0
    """How many of its seconds, from the first, the model has been run on."""


@dataclass
class Analysis:
    """Works through the stays until all are done. Its results can be read at any time."""

    stays: Sequence[Stay]
    bundle: NamedBundle
    limits: Validation
    problems: set[Problem]
    model: Model | None = None
    failure: str | None = None
    """Why there will be no scores."""
    progress: dict[Part, Progress] = field(default_factory=dict)
    finished: set[Stay] = field(default_factory=set)
    wanted: int = 0
    """The index of the stay on screen."""
    may_start: threading.Event = field(default_factory=threading.Event)
    """It is set once the first page of EEG is out, since loading a model would hold that up."""
    stopped: bool = False

    def run(self) -> None:
        self.may_start.wait(_PATIENCE_S)
        try:
            manifest, predictor = load_bundle(self.bundle.folder, self.bundle.plugins)
            if manifest.postprocess is None:
                raise IctalError(f"{self.bundle.name} finds no seizures. Give --model a detector.")
            self.model = Model(manifest, predictor, PostProcess(manifest.postprocess))
        except IctalError as error:
            self.failure = str(error)
            say(f"warning: there will be no scores. {error}")
        catalogs = list[Catalog]()
        todo = {at: self._steps(stay, catalogs) for at, stay in enumerate(self.stays)}
        while todo and not self.stopped:
            at = self.wanted if self.wanted in todo else min(todo)
            if next(todo[at], True):
                del todo[at]
                self.finished.add(self.stays[at])
        if len({stay.parts[0].root for stay in self.stays}) == 1 < len(catalogs):
            whole = Catalog.join(catalogs)  # Some faults lie between patients.
            self._validate(replace(whole, corpora=whole.corpora[:1]))

    def _steps(self, stay: Stay, catalogs: list[Catalog]) -> Iterator[None]:
        column_s = max(_LEAST_COLUMN_S, math.ceil(stay.end_s / _COLUMNS))
        for work in (self._identify, self._read):
            for part in stay.parts:
                try:
                    yield from work(part, column_s)
                except Exception as error:  # One odd file must not end the work on the rest.
                    message = f"it is not scored. {error}".replace(part.recording.name, "It")
                    self.problems = self.problems | {Problem(part.name, "scoring", message)}
        root, corpus = stay.parts[0].root, stay.parts[0].corpus
        own = replace(corpus, entries=[part.entry for part in stay.parts], problems=[])
        try:
            catalogs.append(ingest(_CORPUS, "train", root, own, Compute(jobs=1)))
            self._validate(catalogs[-1])
        except Exception as error:
            failed = Problem(stay.parts[0].name, "validation", f"it is not checked. {error}")
            self.problems = self.problems | {failed}

    def _identify(self, part: Part, column_s: int) -> Iterator[None]:
        part.key()
        yield

    def _read(self, part: Part, column_s: int) -> Iterator[None]:
        timeline, recording, columns = (
            part.timeline,
            part.recording,
            math.ceil(part.end_s / column_s),
        )
        picture = np.zeros((columns, 2, len(SPECTROGRAM_HZ)), np.uint8)
        own = Progress(np.full(len(timeline), np.nan, np.float32), picture, column_s)
        self.progress[part], starts_s, refusal = own, timeline.spans()[:, 0], None
        try:
            frames = self._frames_of(part)
        except IctalError as error:
            frames, refusal = None, error
        for first in range(0, columns, step := math.ceil(_STEP_S / column_s)):
            edges_s = np.arange(first, min(first + step, columns) + 1) * column_s
            picture[first : first + step] = spectra_by_side(recording, edges_s)
            rows = range(own.scored, int(np.searchsorted(starts_s, edges_s[-1])))
            if frames and rows and (model := self.model):
                arguments = model.predictor, model.manifest, frames, timeline, rows, model.reach
                own.raw[rows.start : rows.stop] = raw_rows(*arguments)[:, 0]
            own.scored = rows.stop
            yield
        if refusal:
            raise refusal

    def _frames_of(self, part: Part) -> ComputedFrames | None:
        if not self.model:
            return None
        manifest, channels = self.model.manifest, channel_statistics(part.recording, _CHECKED_S)
        used = [one for one in channels if one.kind == "ecg" or not manifest.montage.is_ecg]
        if reason := why_misscaled(used, self.limits):
            raise IctalError(reason[:1].upper() + reason[1:])
        return ComputedFrames(part.recording, manifest)

    def _validate(self, catalog: Catalog) -> None:
        def local(text: str) -> str:
            return text.replace(f"{_CORPUS}/", "").replace(_CORPUS, "")

        found = problems(catalog, self.limits)
        self.problems = self.problems | {
            one._replace(path=local(one.path), message=local(one.message)) for one in found
        }
