"""Fitting a paper's study to a user's corpus. Each change is said, and kept for the report."""

import copy
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ictal.core.messages import IctalError, counted, say, some
from ictal.dataset.classes import TUSZ_CLASSES, Seizure, classed, targeting, why_not_classifiable
from ictal.dataset.records import Record
from ictal.dataset.splits import seizures_by_patient, test_patients
from ictal.scoring.reference import Reference
from ictal.scoring.tasks import FROM_ECG
from ictal.signals.montages import MONTAGES, Wiring
from ictal.training.settings import is_typing, with_ecg

_FEWEST_PATIENTS = 3
_HEART_RATE_S = 120


def fit_study(params: dict[str, Any], records: Sequence[Record]) -> None:
    """Change a paper's params to suit the patients outside the test set."""
    test = test_patients(records)[0]
    if not (records := [record for record in records if record.patient not in test]):
        raise IctalError("None of the recordings to train on can be read. See `ictal inspect`.")
    fitted = params["study"]["fitted"] = {}

    def change(reason: str, values: dict[str, Any]) -> None:
        for key, value in values.items():
            *steps, last = key.split(".")
            block = params
            for step in steps:
                block = block[step]
            block[last], fitted[key] = value, {"to": copy.deepcopy(value), "why": reason}
            if value is None:
                del block[last]
        if values:
            say(f"Changed {' and '.join(values)}: {reason}.")

    base, axes = params["study"]["base"], params["study"]["axes"]
    if is_typing(base):
        if reason := why_not_classifiable(records, TUSZ_CLASSES):
            raise IctalError(
                f"For this study, {reason} Give the seizures types that the paper has, or group "
                "them under `classes` in an experiment of the task seizure-type."
            )
        seizures = classed(records, TUSZ_CLASSES)
        records = [record for record in records if classed([record], TUSZ_CLASSES)]
        change(*_montage(base["montage"], records))
        change(*_window_levels(axes["window"], seizures))
        change(*_band_levels(axes["f_max"], records))
        change(*_folds(params["split"]["folds"], records))
        return
    if base.get("task") == FROM_ECG:
        change(*_teacher(base["training"]["montage"], records := with_ecg(records)))
        if reason := why_not_heart_rate(records):
            change(reason, {"study.tables.continuous": None})
    elif "channels" in axes:
        change(*_channel_sets(axes, records))
    else:
        change(*_montage(base["montage"], records))
    change(*_clip(base, records))
    change(*_band(base["features"]["f_max"], records))
    if "promotion" in params and (reason := Reference(records).why_not_event_f1):
        change(f"{reason}, so the winner is picked by AUROC", {"promotion.metric": "auroc"})
    if "targets" in base:
        change(*_targets(base["targets"], records))
    change(*_folds(params["split"]["folds"], targeting(records, base.get("targets", ()))))


_Change = tuple[str, dict[str, Any]]
_NONE: _Change = ("", {})


def _montage(wanted: str, records: Sequence[Record]) -> _Change:
    """Take the first montage that the usual recording gives whole, or else half of.

    Every recording must give some of it.
    """
    wirings = [Wiring(record.channels) for record in records]
    eeg = [{c.name for c in record.channels if c.kind == "eeg"} for record in records]
    if not (seen := Counter(name for names in eeg for name in names)):
        raise IctalError("This study needs EEG, and the corpus has none. See `ictal inspect`.")
    usual = {name for name in seen if seen[name] > len(records) / 10} or set(seen)
    own = {"name": "custom", "channels": sorted(usual)}
    named: list[dict[str, Any]] = [{"name": wanted}, {"name": "double-banana"}]
    for share, options in ((1, named), (0.5, named), (0, [own])):
        for option in options:
            montage = MONTAGES.create(option)
            names = montage.names
            counts = [sum(map(bool, montage.terms(wiring))) for wiring in wirings]
            if not all(counts) or statistics.median(counts) < share * len(names):
                continue
            reasons = [] if option == named[0] else [f"the {wanted} montage cannot be had"]
            if masked := sum(count < len(names) for count in counts):
                option = option | {"min_channels": min(counts)}
                reasons.append(f"some channels are masked in {counted(masked, 'recording')}")
            return (", and ".join(reasons), {"study.base.montage": option}) if reasons else _NONE
    odd = [record.id for record, count in zip(records, counts, strict=True) if not count]
    raise IctalError(
        f"This study needs some of the corpus's usual EEG channels ({some(sorted(usual))}) in "
        f"each recording, and finds none in {some(odd)}. Move such files out of the corpus."
    )


def _teacher(wanted: str, records: Sequence[Record]) -> _Change:
    """`records` all have an ECG. Those with no EEG do not count."""
    if not (paired := [r for r in records if any(c.kind == "eeg" for c in r.channels)]):
        found = f"{counted(len(records), 'recording')} with ECG, none with EEG beside it"
        raise IctalError(
            "This study needs EEG and ECG of the same recording, in one file or two, and there "
            f"{'is' if len(records) == 1 else 'are'} {found}. See `ictal inspect`."
        )
    reason, values = _montage(wanted, paired)
    keys = ("study.base.training.montage", "study.axes.teaching.eeg-alone.montage")
    return reason, {key: copy.deepcopy(found) for found in values.values() for key in keys}


def why_not_heart_rate(records: Sequence[Record]) -> str | None:
    lengths_s = np.array(_lengths_s(records))
    if lengths_s[lengths_s >= _HEART_RATE_S].sum() >= lengths_s.sum() / 2:
        return None
    return f"most pieces are under {_HEART_RATE_S} s, too short to know a recent heart rate"


def _lengths_s(records: Sequence[Record]) -> list[float]:
    return [segment.duration_s for record in records for segment in record.segments]


def _channel_sets(axes: dict[str, Any], records: Sequence[Record]) -> _Change:
    """Fit the sets of the montage `spread`. One that some recording has nothing of is dropped."""
    reason, values = _montage("average", records)
    if not values:
        return _NONE
    found, levels = values["study.base.montage"], {}
    if found["name"] == "custom":
        return reason, {"study.axes.channels": {"own": {"montage": found}}}
    for name, level in axes["channels"].items():
        option = level["montage"] | ({} if found["name"] == "average" else {"bipolar": True})
        montage = MONTAGES.create({"name": "spread"} | option)
        if least := min(sum(map(bool, montage.terms(Wiring(r.channels)))) for r in records):
            masking = {"min_channels": least} if least < len(montage.names) else {}
            levels[name] = {"montage": option | masking}
    bipolar = "" if found["name"] == "average" else ", so the sets are of bipolar pairs"
    return reason + bipolar, {"study.axes.channels": levels}


def _usual_s(lengths_s: Sequence[float]) -> int:
    """The longest window for which half of the signal lies in stretches that hold one."""
    lengths = np.sort(lengths_s)
    if usual := int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)] + 1e-6):
        return usual
    raise IctalError("This study needs 1 s of signal at a stretch, and most pieces are shorter.")


def _clip(base: dict[str, Any], records: Sequence[Record]) -> _Change:
    """A study with no stride slides its window, which takes a second of context on each side."""
    usual = _usual_s(_lengths_s(records))
    reason = f"most of the signal is in pieces of {usual} s or so"
    if (room_s := usual if "stride_s" in base else usual - 2) >= base["window_s"]:
        return _NONE
    if room_s < 1:
        raise IctalError(f"This study needs 3 s of signal at a stretch, and {reason}.")
    return reason, {f"study.base.{key}": room_s for key in ("window_s", "stride_s") if key in base}


def _window_levels(levels: dict[str, Any], seizures: Sequence[Seizure]) -> _Change:
    pieces = [np.diff(np.clip(s.record.timeline.segment_spans, *s.span)) for s in seizures]
    usual = _usual_s(np.concatenate(pieces).ravel().tolist())
    kept = {name: own for name, own in levels.items() if own["features"]["frame_s"] <= usual}
    reason = f"most of the seizures' signal is in pieces of {usual} s or so"
    return _NONE if kept == levels else (reason, {"study.axes.window": kept})


def _slowest(records: Sequence[Record]) -> tuple[float, str]:
    rate = min(c.sfreq for record in records for c in record.channels if c.kind == "eeg")
    return rate, f"some EEG is sampled at {rate:g} Hz"


def _band(f_max: float, records: Sequence[Record]) -> _Change:
    rate, reason = _slowest(records)
    return _NONE if rate / 2 >= f_max else (reason, {"study.base.features.f_max": int(rate / 2)})


def _band_levels(levels: dict[str, Any], records: Sequence[Record]) -> _Change:
    rate, reason = _slowest(records)
    kept = {name: own for name, own in levels.items() if own["features"]["f_max"] <= rate / 2}
    if "f24" not in kept:
        raise IctalError(f"This study needs frequencies up to 24 Hz, and {reason}.")
    return _NONE if kept == levels else (reason, {"study.axes.f_max": kept})


def _ill(records: Sequence[Record]) -> int:
    return sum(count > 0 for count in seizures_by_patient(records).values())


def _targets(targets: list[str], records: Sequence[Record]) -> _Change:
    if (ill := _ill(targeting(records, targets))) >= _FEWEST_PATIENTS:
        return _NONE
    lack = "the corpus has no seizure types"
    if any(seizure.type != "sz" for record in records for seizure in record.seizures):
        lack = f"{' or '.join(targets)} seizures are in {ill} of the patients to train on"
        lack += f" and folds take {_FEWEST_PATIENTS}"
    return f"{lack}, so any seizure counts", {"study.base.targets": [], "split.targets": []}


def _folds(folds: int, records: Sequence[Record]) -> _Change:
    if (ill := _ill(records)) < _FEWEST_PATIENTS:
        raise IctalError(
            f"This study needs {_FEWEST_PATIENTS} patients with seizures outside the test set, and "
            f"there are {ill}. Add patients, or see whether `ictal inspect` finds the labels."
        )
    return _NONE if ill >= folds else (f"{ill} patients have such seizures", {"split.folds": ill})
