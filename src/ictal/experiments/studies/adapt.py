"""Adapting a paper's study to a corpus.

A paper lists its adjustments under `adapt`. Each reads the parsed settings of the study's cells,
and changes a setting in the block that it comes from, which is `base` or a level of an axis. Every
change is printed, and is kept with its reason under `study.adapted` for the report.
"""

import math
import statistics
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from ictal.core.messages import IctalError, counted, say, some, suggest
from ictal.core.settings import Component
from ictal.dataset.classes import Grouping, classed, targeting, why_not_classifiable
from ictal.dataset.records import Record
from ictal.dataset.splits import SplitSettings, seizures_by_patient, test_patients
from ictal.experiments.registry.promotion import Promotion
from ictal.experiments.settings import Experiment, dotted
from ictal.experiments.studies.papers import ADJUSTMENTS, Paper
from ictal.experiments.studies.settings import (
    Adaptation,
    Levels,
    Study,
    merged,
    place_name,
    reduced_params,
)
from ictal.scoring.evaluation import undefined_metrics
from ictal.scoring.reference import Reference
from ictal.signals.montages import MONTAGES, Montage, Spread, Wiring

_FEWEST_PATIENTS = 3
_HEART_RATE_S = 120
_SLIDING_CONTEXT_S = 2  # A sliding model reads a second on each side of its window.
_BY_DEFAULT = (
    *("classes", "montage", "window", "seizure-window"),
    *("band", "targets", "promotion", "folds"),
)


def study_params(
    paper: Paper,
    *,
    full: bool = False,
    smoke: bool = False,
    records: Sequence[Record] | None = None,
) -> dict[str, object]:
    """Return the blocks of `params.yaml` that repeat a paper: `split`, `study` and `promotion`.

    Parameters
    ----------
    paper
        The paper. Its settings, adjustments and published tables are checked against each other.
    full
        Take the paper's own settings in place of the reduced ones.
    smoke
        Make it a smoke run. It is adapted as the real study would be.
    records
        The recordings to adapt the study to. Those of test patients are not looked at. With None,
        nothing is adapted.

    Raises
    ------
    IctalError
        If the paper's file has a mistake, or the corpus lacks something that the study needs.
    """
    file = f"{paper.name}.yaml"
    if full or not paper.reduced:
        draft = Draft(paper.full, f"{file}: full")
    else:
        draft = Draft(reduced_params(paper), f"{file}: full and reduced together")
    _check_published(paper, draft.study, file)
    adjustments = _adjustments(paper, draft, file)
    if records is not None:
        _adapt(draft, adjustments, records)
    return _with(draft.params, "study.smoke", True) if smoke else dict(draft.params)


def _adapt(draft: "Draft", adjustments: Sequence["Adjustment"], records: Sequence[Record]) -> None:
    draft.look_at(records)
    for adjustment in adjustments:
        adjustment.check_corpus(draft)
    if not draft.records:
        raise IctalError(
            f"This study needs {draft.study.task_spec.needs}, and no patient outside the test set "
            "has one. See `ictal inspect` for the channels and labels that were found."
        )
    for adjustment in adjustments:
        adjustment.apply(draft)
    adapted = {key: adaptation.dump() for key, adaptation in draft.adapted.items()}
    draft.params = _with(draft.params, "study.adapted", adapted)


def _adjustments(paper: Paper, draft: "Draft", file: str) -> list["Adjustment"]:
    """Those that the paper lists or, if it has no list, the default ones that apply to it."""
    chosen = []
    for listed in _BY_DEFAULT if paper.adapt is None else paper.adapt:
        adjustment = ADJUSTMENTS.create(listed)
        assert isinstance(adjustment, Adjustment)
        if not (reason := adjustment.why_not_applicable(draft)):
            chosen.append(adjustment)
        elif paper.adapt is not None:
            raise IctalError(f"{file}: adapt: correct or remove `{adjustment.name}`: {reason}")
    return chosen


def _check_published(paper: Paper, study: Study, file: str) -> None:
    """Refuse published numbers that the report would have no place for."""
    for key, published in paper.published.items():
        if key not in study.tables and key in paper.full["study"]["tables"]:
            continue  # `reduced` leaves it out.
        if key not in study.tables:
            advice = suggest(key, study.tables)
            raise IctalError(f"{file}: published: the study has no table {key!r}. {advice}")
        shown = study.task_spec.metric_or_primary(study.tables[key].metric)
        if shown != (metric := published.metric or study.task_spec.primary_metric):
            raise IctalError(
                f"{file}: published.{key}.metric: the numbers count as {metric}, but the study's "
                f"table shows {shown}. Give both the same metric."
            )
        if not (places := study.first_step.tables.get(key)):
            continue  # Its rows follow from the results of another table.
        # Any level counts, since `reduced` may run only part of the table.
        cells = {"_".join(row) for row in product(*(study.axes[axis] for axis in places[0]))}
        for cell in published.values:
            if cell not in cells:
                raise IctalError(
                    f"{file}: published.{key}.values: the table has no cell {cell!r}. "
                    f"{suggest(cell, map(place_name, places))}"
                )


@dataclass(frozen=True)
class Source:
    """A block that some of a study's cells take a setting from: `base`, or a level of an axis."""

    axis: str | None = None
    level: str | None = None

    @property
    def key(self) -> str:
        """The block's dotted key in `params.yaml`."""
        return f"study.axes.{self.axis}.{self.level}" if self.axis else "study.base"


class Draft:
    """A paper's params while they are being adapted, both as written and as parsed.

    Parameters
    ----------
    params
        The blocks as they are written. They are never changed in place.
    where
        What error messages call them.
    """

    def __init__(self, params: dict[str, object], where: str) -> None:
        self.params, self._where = params, where
        self.adapted: dict[str, Adaptation] = {}
        """For each dotted key that was changed: its new value, and why."""
        self.development: list[Record] = []
        """The recordings of the patients outside the test set."""
        self.records: list[Record] = []
        """Those of them that the study's task can use."""
        self._parse()

    def _parse(self) -> None:
        self.study = Study.parse(self.params["study"], f"{self._where}: study")
        self.split = SplitSettings.parse(self.params["split"], f"{self._where}: split")
        self.promotion = Promotion.parse(self.params.get("promotion"), f"{self._where}: promotion")

    def look_at(self, records: Sequence[Record]) -> None:
        """Take the recordings to adapt to, leaving out those of test patients."""
        test = test_patients(records, self.split)[0]
        self.development = [record for record in records if record.patient not in test]
        if not self.development:
            raise IctalError("None of the recordings to train on can be read. See `ictal inspect`.")
        self.records = self.first.usable(self.development)

    @property
    def first(self) -> Experiment:
        """The first cell. All cells have its task, targets and classes."""
        return self.study.experiments[0]

    @property
    def cells(self) -> list[tuple[Levels, Experiment]]:
        """The levels and the settings at each place in the study's tables."""
        plan = self.study.first_step
        found = [(at, plan.cell_at(at)) for places in plan.tables.values() for at in places]
        found += [(cell.levels, cell) for cell in self.study.cells if cell.chosen_by_results]
        return [(levels, cell.experiment) for levels, cell in found if cell.experiment]

    def sources(self, key: str) -> dict[Source, list[Experiment]]:
        """Group the cells that have a setting by the block that it comes from, with `base` first.

        A setting that is left at its default comes from the block that names its component.
        """
        found: dict[Source, list[Experiment]] = {Source(): []}
        naming = f"{key.rpartition('.')[0]}.name"
        for levels, experiment in self.cells:
            if not _parsed(experiment, key):
                continue
            source, block = Source(), self.study.base
            for axis, level in levels.items():
                own = self.study.axes[axis][level] or {}
                before, block = block, merged(block, own)
                renamed = _written(before, naming) != _written(block, naming)
                if _written(own, key) is not None or (renamed and _written(block, key) is None):
                    source = Source(axis, level)
            found.setdefault(source, []).append(experiment)
        return {source: cells for source, cells in found.items() if cells}

    def change(self, values: Mapping[str, object], reason: str) -> None:
        """Set some dotted keys, say why, and parse the result. A value of None removes its key."""
        if not values:
            return
        for key, value in values.items():
            self.params = _with(self.params, key, value)
            self.adapted[key] = Adaptation(to=value, why=reason)
        keys = " and ".join(values)
        say(f"Changed {keys}: {reason}.")
        self._where += f", with {keys} changed"
        self._parse()

    def with_levels(
        self, axis: str, levels: Mapping[str, object], reason: str
    ) -> dict[str, object]:
        """Return the changes that give an axis these levels, unless a table needs another."""
        values: dict[str, object] = {f"study.axes.{axis}": levels}
        for key, table in self.study.tables.items():
            needed = [table.fixed[axis]] if axis in table.fixed else table.only.get(axis)
            kept = [level for level in needed or levels if level in levels]
            if not kept:
                raise IctalError(
                    f"This study needs the level {' or '.join(needed or self.study.axes[axis])} of "
                    f"its axis {axis}, and {reason}. See `ictal inspect`, or use another corpus."
                )
            if needed and len(kept) < len(needed):
                values[f"study.tables.{key}.only.{axis}"] = kept
        return values


def _parsed(experiment: Experiment, key: str) -> object:
    """An experiment's setting by its dotted key, or None if it has no such setting."""
    found: object = experiment
    for step in key.split("."):
        found = getattr(found, step, None)
    return found


def _largest(cells: Sequence[Experiment], key: str) -> float:
    """The largest value of a setting that is a number, or a list of numbers."""
    return float(np.array([_parsed(cell, key) for cell in cells]).max())


def _classes(draft: Draft) -> Grouping:
    classes = _parsed(draft.first, "classes")
    assert isinstance(classes, dict)
    return classes


def _as_block(written: object) -> dict[str, object]:
    """A component may be written as its bare name, and a level as null."""
    if isinstance(written, str):
        return {"name": written}
    return written if isinstance(written, dict) else {}


def _written(block: object, key: str) -> object:
    for step in key.split("."):
        block = _as_block(block).get(step)
    return block


def _with(block: object, key: str, value: object) -> dict[str, object]:
    """Copy a block with a dotted key set, or removed if the value is None."""
    step, _, rest = key.partition(".")
    own = _as_block(block)
    if value is None and not rest:
        return {name: own[name] for name in own if name != step}
    return own | {step: _with(own.get(step), rest, value) if rest else value}


class Adjustment(Component):
    """One way in which a study is adapted to a corpus."""

    KEYS: ClassVar[tuple[str, ...]] = ()
    """The settings that it acts on. It applies to a study if some cell has one of them."""

    def why_not_applicable(self, draft: Draft) -> str | None:
        """Say why it could act on this study for no corpus, if that is so."""
        if self.KEYS and not any(map(draft.sources, self.KEYS)):
            return f"no cell has {' or '.join(self.KEYS)}."
        return None

    def check_corpus(self, draft: Draft) -> None:
        """Raise an `IctalError` if the corpus lacks what no change could make up for."""

    def apply(self, draft: Draft) -> None:
        """Make the changes that the corpus calls for, if there are any."""


class _Change(NamedTuple):
    source: Source
    key: str
    value: object
    reason: str
    alters_level: bool = True
    """Whether a level that is named for the old value would be misnamed with the new one."""


class _SettingAdjustment(Adjustment):
    """Changes a setting in the blocks that it comes from, or drops the levels that compare it."""

    axis: str | None = None
    """An axis that compares values of the setting. A level of it that the corpus cannot give is
    dropped and not changed, as is any level that sets nothing else."""

    @abstractmethod
    def changes(self, draft: Draft) -> Iterator[_Change]:
        """Yield a new value for each block whose setting does not suit the corpus."""

    def why_not_applicable(self, draft: Draft) -> str | None:
        return (self.axis and _why_no_axis(self.axis, draft)) or super().why_not_applicable(draft)

    def apply(self, draft: Draft) -> None:
        by_reason = defaultdict(list)
        for change in self.changes(draft):
            by_reason[change.reason].append(change)
        for reason, changes in by_reason.items():
            dropped = [c.source for c in changes if c.alters_level and self._compares(c, draft)]
            values: dict[str, object] = {}
            for axis, levels in draft.study.axes.items():
                kept = {name: levels[name] for name in levels if Source(axis, name) not in dropped}
                if kept != levels:
                    values |= draft.with_levels(axis, kept, reason)
            values |= {
                f"{change.source.key}.{change.key}": change.value
                for change in changes
                if change.source not in dropped
            }
            draft.change(values, reason)

    def _compares(self, change: _Change, draft: Draft) -> bool:
        if not change.source.axis:
            return False
        keys = dotted(_written(draft.params, change.source.key))
        own = tuple(f"{key}." for key in self.KEYS)
        return change.source.axis == self.axis or all(f"{key}.".startswith(own) for key in keys)


def _why_no_axis(axis: str, draft: Draft) -> str | None:
    axes = draft.study.axes
    return None if axis in axes else f"the study has no axis {axis!r}. {suggest(axis, axes)}"


class AdaptMontage(_SettingAdjustment):
    """Masks missing EEG channels, or takes another montage. An ECG lead is left as it is.

    A teacher's montage is adapted too. Recordings with no EEG then do not count, since they still
    serve to train the model itself.
    """

    KEYS = ("training.montage", "montage")

    def why_not_applicable(self, draft: Draft) -> str | None:
        if not any(self._montages(draft)):
            return "no cell reads EEG."
        return super().why_not_applicable(draft)

    def check_corpus(self, draft: Draft) -> None:
        if draft.sources("training.montage") and not _with_eeg(records := draft.records):
            found = f"{counted(len(records), 'recording')} with ECG, none with EEG beside it"
            raise IctalError(
                "This study needs EEG and ECG of the same recording, in one file or two, and there "
                f"{'is' if len(records) == 1 else 'are'} {found}. See `ictal inspect`."
            )

    def changes(self, draft: Draft) -> Iterator[_Change]:
        records = _with_eeg(draft.records) if draft.sources("training.montage") else draft.records
        for source, key, montages in self._montages(draft):
            found = [_montage_for(montage, records) for montage in montages]
            if any(other != found[0] for other in found):
                raise IctalError(
                    f"{source.key}.{key} gives several montages, as other axes add to it, and they "
                    "need different changes on this corpus. Set the montage on one axis only."
                )
            if found[0]:
                block, reason = found[0]
                yield _Change(source, key, block, reason, block["name"] != montages[0].name)

    def _montages(self, draft: Draft) -> Iterator[tuple[Source, str, list[Montage]]]:
        for key in self.KEYS:
            for source, cells in draft.sources(key).items():
                montages = dict.fromkeys(_parsed(cell, key) for cell in cells)
                if eeg := [one for one in montages if isinstance(one, Montage) and not one.is_ecg]:
                    yield source, key, eeg


def _with_eeg(records: Sequence[Record]) -> list[Record]:
    return [record for record in records if any(c.kind == "eeg" for c in record.channels)]


def _channel_counts(montage: Montage, records: Sequence[Record]) -> list[int]:
    """How many of a montage's channels each recording gives."""
    return [sum(map(bool, montage.terms(Wiring(record.channels)))) for record in records]


def _montage_for(
    wanted: Montage, records: Sequence[Record]
) -> tuple[dict[str, object], str] | None:
    """Return a montage to use in place of `wanted`, and why, or None if all recordings give it.

    The choice is `wanted` or the double banana, if the median recording gives all of it or else
    half of it. Failing that, it is the corpus's usual channels. Every recording must give some.
    """
    if all(wanted.suits(record.channels) for record in records):
        return None
    eeg = [{c.name for c in record.channels if c.kind == "eeg"} for record in records]
    if not (seen := Counter(name for names in eeg for name in names)):
        raise IctalError("This study needs EEG, and the corpus has none. See `ictal inspect`.")
    usual = sorted([name for name in seen if seen[name] > len(records) / 10] or seen)
    named: list[dict[str, object]]
    named = [wanted.model_dump(mode="json", exclude_defaults=True), {"name": "double-banana"}]
    own: dict[str, object] = {"name": "custom", "channels": usual}
    for fraction, blocks in ((1, named), (0.5, named), (0, [own])):
        for block in blocks:
            montage = MONTAGES.create(block)
            counts, size = _channel_counts(montage, records), len(montage.names)
            if not all(counts) or statistics.median(counts) < fraction * size:
                continue
            reasons = [] if montage == wanted else [f"the {wanted.name} montage cannot be had"]
            if masked := sum(count < size for count in counts):
                block = block | {"min_channels": min(counts)}
                reasons.append(f"some channels are masked in {counted(masked, 'recording')}")
            return block, ", and ".join(reasons)
    lacking = [record.id for record, count in zip(records, counts, strict=True) if not count]
    raise IctalError(
        f"This study needs some of the corpus's usual EEG channels ({some(usual)}) in each "
        f"recording, and finds none in {some(lacking)}. Move such files out of the corpus."
    )


class AdaptChannelSets(Adjustment):
    """Adapts an axis whose levels are sets of the montage `spread`.

    On a bipolar corpus they become sets of pairs. Missing channels are masked, and a set that some
    recording has nothing of is dropped. A corpus with few of the 10-20 system's electrodes gets one
    level, `own`, with its own channels.
    """

    axis: str
    """That axis."""

    def why_not_applicable(self, draft: Draft) -> str | None:
        if reason := _why_no_axis(self.axis, draft):
            return reason
        montages = self._montages(draft).values()
        if not montages or not all(isinstance(montage, Spread) for montage in montages):
            return f"each level of the axis {self.axis} must have the montage spread, in a table."
        return None

    def apply(self, draft: Draft) -> None:
        if not (found := _montage_for(MONTAGES.create("average"), draft.records)):
            return
        block, reason = found
        levels: dict[str, object] = {"own": {"montage": block}}
        if block["name"] != "custom":
            bipolar = block["name"] != "average"
            levels = dict(self._sets(draft, {"bipolar": True} if bipolar else {}))
            reason += ", so the sets are of bipolar pairs" if bipolar else ""
        draft.change(draft.with_levels(self.axis, levels, reason), reason)

    def _montages(self, draft: Draft) -> dict[str, Montage]:
        return {at[self.axis]: cell.montage for at, cell in draft.cells if self.axis in at}

    def _sets(self, draft: Draft, options: Mapping[str, object]) -> Iterator[tuple[str, object]]:
        for name, wanted in self._montages(draft).items():
            montage = wanted.model_copy(update=options)
            level = draft.study.axes[self.axis][name]
            if fewest := min(_channel_counts(montage, draft.records)):
                masking = {"min_channels": fewest} if fewest < len(montage.names) else {}
                yield name, merged(level, {"montage": {**options, **masking}})


def _piece_lengths_s(records: Sequence[Record]) -> list[float]:
    return [segment.duration_s for record in records for segment in record.segments]


def _usual_length_s(lengths_s: Sequence[float]) -> int:
    """The longest window, in whole seconds, that fits in pieces which hold half of the signal."""
    lengths = np.sort(lengths_s)
    if usual := int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)] + 1e-6):
        return usual
    raise IctalError("This study needs 1 s of signal at a stretch, and most pieces are shorter.")


class AdaptWindow(_SettingAdjustment):
    """Shortens windows and their strides to fit the corpus's usual piece of unbroken signal.

    A cell with no `window_s` needs no change: it sees one frame, which any piece gives.
    """

    KEYS = ("window_s", "stride_s", "train_stride_s")

    def changes(self, draft: Draft) -> Iterator[_Change]:
        usual_s = _usual_length_s(_piece_lengths_s(draft.records))
        reason = f"most of the signal is in pieces of {usual_s} s or so"
        for key in self.KEYS:
            for source, cells in draft.sources(key).items():
                if not (cells := [cell for cell in cells if cell.window_s]):
                    continue
                slides = any(cell.model.spans(cell.spec) for cell in cells)
                if (room_s := usual_s - _SLIDING_CONTEXT_S * slides) < 1:
                    raise IctalError(
                        f"This study needs {_SLIDING_CONTEXT_S + 1} s of signal at a stretch, and "
                        f"{reason}."
                    )
                if _largest(cells, key) > room_s:
                    yield _Change(source, key, room_s, reason)


class AdaptSeizureWindow(_SettingAdjustment):
    """Shortens the windows of a study with `classes` to fit the usual piece of a seizure.

    A window's length is `window_s` or, with none, `features.frame_s`.
    """

    KEYS = ("window_s", "features.frame_s")

    def why_not_applicable(self, draft: Draft) -> str | None:
        needs = CheckClasses(name="classes").why_not_applicable(draft)
        return needs or super().why_not_applicable(draft)

    def changes(self, draft: Draft) -> Iterator[_Change]:
        pieces = [
            np.diff(np.clip(seizure.record.timeline.segment_spans, *seizure.span))
            for seizure in classed(draft.records, _classes(draft))
        ]
        usual_s = _usual_length_s(np.concatenate(pieces).ravel().tolist())
        reason = f"most of the seizures' signal is in pieces of {usual_s} s or so"
        for key in self.KEYS:
            for source, cells in draft.sources(key).items():
                if _largest(cells, key) > usual_s:
                    yield _Change(source, key, usual_s, reason)


class AdaptBand(_SettingAdjustment):
    """Leaves out the frequencies above half of the corpus's lowest sampling rate."""

    KEYS = ("features.f_max", "features.band_edges_hz")

    def changes(self, draft: Draft) -> Iterator[_Change]:
        for key in self.KEYS:
            for source, cells in draft.sources(key).items():
                kinds = {"ecg" if cell.montage.is_ecg else "eeg" for cell in cells}
                sfreq, kind = _slowest(draft.records, kinds)
                reason = f"some {kind.upper()} is sampled at {sfreq:g} Hz"
                if _largest(cells, key) <= sfreq / 2:
                    continue
                highest = int(sfreq / 2)
                value: object = highest
                if isinstance(edges := _parsed(cells[0], key), tuple):
                    value = [*(edge for edge in edges if edge < highest), highest]
                yield _Change(source, key, value, reason)


def _slowest(records: Sequence[Record], kinds: Collection[str]) -> tuple[float, str]:
    """The lowest sampling rate among channels of some kinds, and that channel's kind."""
    rates = ((c.sfreq, c.kind) for record in records for c in record.channels if c.kind in kinds)
    return min(rates, default=(math.inf, ""))


def why_not_heart_rate(records: Sequence[Record]) -> str | None:
    """Say why a heart-rate detector cannot work on these recordings, if that is so."""
    lengths_s = np.array(_piece_lengths_s(records))
    if lengths_s[lengths_s >= _HEART_RATE_S].sum() >= lengths_s.sum() / 2:
        return None
    return f"most pieces are under {_HEART_RATE_S} s, too short to know a recent heart rate"


class AdaptHeartRate(Adjustment):
    """Drops some tables if the corpus's pieces are too short for a heart-rate detector."""

    tables: tuple[str, ...] = Field(min_length=1)
    """The tables that have such a detector."""

    def why_not_applicable(self, draft: Draft) -> str | None:
        for key in self.tables:
            if key not in draft.study.tables:
                return f"the study has no table {key!r}. {suggest(key, draft.study.tables)}"
        return None

    def apply(self, draft: Draft) -> None:
        if reason := why_not_heart_rate(draft.records):
            draft.change({f"study.tables.{key}": None for key in self.tables}, reason)


class CheckClasses(Adjustment):
    """Refuses a corpus that has seizures of fewer than two of the study's `classes`."""

    KEYS = ("classes",)

    def check_corpus(self, draft: Draft) -> None:
        if reason := why_not_classifiable(draft.development, _classes(draft)):
            raise IctalError(
                f"For this study, {reason} Give the seizures types that the paper has, or group "
                "them under `classes` in an experiment of the task seizure-type."
            )


def _patients_with_targets(draft: Draft) -> int:
    """Count the patients with seizures of the study's `targets`, or with any if it has none."""
    counts = seizures_by_patient(targeting(draft.records, draft.first.targets))
    return sum(count > 0 for count in counts.values())


class AdaptTargets(Adjustment):
    """Lets any seizure count if too few patients have seizures of the study's `targets`."""

    KEYS = ("targets",)

    def apply(self, draft: Draft) -> None:
        if (patients := _patients_with_targets(draft)) >= _FEWEST_PATIENTS:
            return
        lack = "the corpus has no seizure types"
        if any(seizure.type != "sz" for record in draft.records for seizure in record.seizures):
            lack = (
                f"{' or '.join(draft.first.targets)} seizures are in {patients} of the patients to "
                f"train on and folds take {_FEWEST_PATIENTS}"
            )
        values: dict[str, object] = {f"{one.key}.targets": [] for one in draft.sources("targets")}
        # A task that is named would bring its default targets back.
        named = (f"{source.key}.task" for source in draft.sources("task"))
        values |= {key: None for key in named if _written(draft.params, key)}
        draft.change(values | {"split.targets": []}, f"{lack}, so any seizure counts")


class AdaptPromotion(Adjustment):
    """Picks the winner by AUROC if the corpus has too little data for `promotion.metric`."""

    def apply(self, draft: Draft) -> None:
        reference = Reference(targeting(draft.records, draft.first.targets))
        if reason := undefined_metrics(reference).get(draft.promotion.metric):
            why = f"{reason}, so the winner is picked by AUROC"
            draft.change({"promotion.metric": "auroc"}, why)


class AdaptFolds(Adjustment):
    """Lowers `split.folds` to the number of patients who have seizures to find."""

    def apply(self, draft: Draft) -> None:
        if (patients := _patients_with_targets(draft)) < _FEWEST_PATIENTS:
            raise IctalError(
                f"This study needs {_FEWEST_PATIENTS} patients with seizures outside the test set, "
                f"and there are {patients}. Add patients, or see whether `ictal inspect` finds the "
                "labels."
            )
        if patients < draft.split.folds:
            draft.change({"split.folds": patients}, f"{patients} patients have such seizures")
