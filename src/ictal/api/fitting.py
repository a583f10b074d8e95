"""Fitting the default params to a user's corpora, and saying what was changed."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ictal.api.study_fitting import against_heart_rate
from ictal.api.template import inline
from ictal.core.errors import IctalError
from ictal.core.progress import say, track
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.layouts import read_corpus
from ictal.dataset.record import Record
from ictal.experiments.experiment import Experiment
from ictal.scoring.metrics import FROM_ECG
from ictal.signals.formats import open_recording
from ictal.signals.montages import MissingChannelsError

_MOST = 0.5
_HEART_RATE = {"task": FROM_ECG, "montage": "ecg", "features": "heart-rate", "model": "rate-rise"}


def point_at(params: Any, corpora: Mapping[str, tuple[Path, str]]) -> list[Record]:
    """Point `params` at some corpora, each given by its folder and role, and look at them."""
    records = [record for name, corpus in corpora.items() for record in _headers(name, *corpus)]
    params["simulate"].clear()
    params["simulate"].fa.set_flow_style()
    params["corpora"].clear()
    params["corpora"].update({name: inline({"role": role}) for name, (_, role) in corpora.items()})
    return records


def fit_experiments(params: Any, records: list[Record]) -> None:
    recordings = [record for record in records if record.part != "test"]
    kinds = {channel.kind for recording in recordings for channel in recording.channels}
    experiments = params["experiments"]
    if "eeg" not in kinds and "ecg" in kinds:
        experiments["band-power"]["montage"] = inline({"name": "custom", "channels": ["ECG"]})
        say("There is no EEG, so band-power reads the ECG.")
        if not against_heart_rate(recordings):
            experiments["heart-rate"] = dict(_HEART_RATE)
            say("The experiment heart-rate is added, for the task ecg-detection.")
    for name in list(experiments)[1:]:  # The first takes any montage, so it always stays.
        if reason := _misfit(Experiment.parse(experiments[name], name), recordings):
            del experiments[name]
            say(f"The experiment {name} is left out: {reason}")


def bears_detection(records: list[Record]) -> bool:
    """Whether most patients have background, without which no detector can be trained."""
    calm = {record.patient for record in records if 0 in record.labels()}
    if not (enough := len(calm) > _MOST * len({record.patient for record in records})):
        say("No detector is trained, since most patients have nothing but seizures.")
    return enough


def _headers(name: str, folder: Path, role: str) -> list[Record]:
    """Describe what can be opened, with no digests. Validation will report the rest."""
    corpus, opened = read_corpus(folder, CorpusSettings()), []
    for entry in track(corpus.entries, len(corpus.entries), f"Looking at {name}"):
        with suppress(IctalError):
            recording = open_recording(*(folder / path for path in entry.paths))
            record = Record(
                id=entry.path,
                corpus=name,
                patient=f"{name}/{entry.patient}",
                part="test" if role == "test" else entry.part,
                simulated=False,
                digest="",
                files={},
                segments=list(recording.segments),
                channels=list(recording.channels),
                events=list(entry.events),
            )
            opened.append(record)
    patients = len({entry.patient for entry in corpus.entries})
    say(f"{name} ({corpus.layout}): {patients} patients, {len(corpus.entries)} recordings.")
    if errors := sum(problem.severity == "error" for problem in corpus.problems):
        say(f"Its labels have {errors} errors, which will stop validation. See `ictal inspect`.")
    return opened


def _misfit(experiment: Experiment, recordings: list[Record]) -> str | None:
    """Why the experiment does not suit the corpus. A few odd files are for the user to judge."""
    reasons = []
    for recording in recordings:
        try:
            experiment.derive(recording.channels, Path(recording.id).name)
        except MissingChannelsError as error:
            reasons.append(str(error))
            continue
        if max(segment.duration_s for segment in recording.segments) < (experiment.window_s or 0):
            reasons.append(f"its window of {experiment.window_s:g} s is longer than the signal.")
    if len(reasons) > _MOST * len(recordings):
        return reasons[0]
    for label, kind in enumerate(("background", "seizure")):
        having = [record for record in recordings if label in record.labels()]
        whole = {record.patient for record in having if label in experiment.cut(record).labels}
        if len(whole) < _MOST * len({record.patient for record in having}):
            return f"most patients' {kind} is in pieces shorter than its window."
    return None
