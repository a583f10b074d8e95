"""Validating a catalog: the checks, the problems that they find, and the report."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, Self

import pandas as pd
from pydantic import Field, field_serializer

from ictal.core.digest import digest
from ictal.core.files import read_document, write_json
from ictal.core.messages import IctalError, counted, say, some
from ictal.core.settings import Stored
from ictal.corpora.corpus import PATIENT_ID, CorpusSettings, Problem
from ictal.corpora.vocabulary import UNKNOWN
from ictal.dataset.catalog import Catalog
from ictal.dataset.expectations import Check, run_suite
from ictal.dataset.limits import FAULTS, Validation, faults_of, judged, remarks, why_too_few
from ictal.dataset.records import Totals, plain_id, totals
from ictal.signals.edf import MAX_CHANNELS

FORMAT = 1
_SHOWN = 30


def _event(row: Any) -> str:
    return f"the event {row.label!r} from {row.onset_s:g} s to {row.onset_s + row.duration_s:g} s"


def _checks(limits: Validation) -> list[Check]:
    tolerate = "Mend the file, or raise validation.max_bad_channels."
    amplitudes = f"{limits.min_amplitude_uv:g} to {limits.max_amplitude_uv:g} µV"
    return [
        Check("empty dataset", "corpora", "readable_recordings", low=1,
             explain=lambda r: "the corpus has no readable recording."),
        Check("reading", "reading", "errors", high=0, explain=lambda r: r.message),
        Check("channels", "recordings", "eeg_and_ecg_channels", low=limits.min_channels,
             explain=lambda r: "it holds only annotations, and no signal." if not r.labels else
             f"it has {r.eeg_and_ecg_channels} EEG or ECG channels, and validation.min_channels "
             f"is {limits.min_channels}. Its labels are {r.labels}.{r.why_unknown}"),
        Check("duration", "signals", "duration_s", low=limits.min_duration_s,
             explain=lambda r: f"it lasts {r.duration_s:g} s, and validation.min_duration_s is "
             f"{limits.min_duration_s:g}."),
        Check("rate", "signals", "lowest_sfreq", low=limits.min_sfreq,
             explain=lambda r: f"it has a channel at {r.lowest_sfreq:g} Hz, and "
             f"validation.min_sfreq is {limits.min_sfreq:g}."),
        Check("unit", "signals", "unitless_channels", faults=True,
             high=0 if limits.require_units else MAX_CHANNELS,
             explain=lambda r: f"the unit is blank or not a voltage for {r.unitless}. State it "
             "with --unit, or with `unit` in ictal.yaml or under the corpus in params.yaml. If "
             "they are in microvolts, you can also set validation.require_units to false."),
        Check("amplitude", "signals", "implausible_channels", high=limits.max_bad_channels,
             faults=True,
             explain=lambda r: f"the amplitude is outside {amplitudes} for {r.implausible}. Check "
             f"the unit. {tolerate}"),
        Check("flat", "signals", "flat_channels", high=limits.max_bad_channels, faults=True,
             explain=lambda r: f"flat channels: {r.flat}. {tolerate}"),
        Check("clipped", "signals", "clipped_channels", high=limits.max_bad_channels, faults=True,
             explain=lambda r: f"clipped channels: {r.clipped}. {tolerate}"),
        Check("faint", "signals", "faint_channels", high=MAX_CHANNELS, faults=True,
             explain=lambda r: f"under {limits.min_amplitude_uv:g} µV: {r.faint}. "),
        Check("ecg", "signals", "poor_ecg_channels", high=10 * MAX_CHANNELS, faults=True,
             explain=lambda r: f"the ECG beside its EEG is poor: {r.poor_ecg}. "),
        Check("two patients", "signals", "patients_with_this_signal", high=1,
             explain=lambda r: f"the same signal is filed under several patients: {r.twins}. Keep "
             "one, or that person can be in both training and testing."),
        Check("duplicate", "signals", "earlier_copies", high=0,
             explain=lambda r: f"the same signal is there more than once: {r.twins}. Keep one."),
        Check("label", "events", "unknown_label", high=0,
             explain=lambda r: f"the label {r.label!r} is unknown. Map it to a seizure type, bckg "
             f"or ignore under corpora.{r.recording.split('/')[0]}.labels in params.yaml, or "
             "under `labels` in ictal.yaml."),
        Check("event length", "seizures", "duration_s", low=limits.min_seizure_s,
             explain=lambda r: f"{_event(r)} lasts {r.duration_s:g} s, and "
             f"validation.min_seizure_s is {limits.min_seizure_s:g}. Are its times in seconds?"),
        Check("event outside", "seizures", "overrun_s", high=limits.max_overrun_s,
             explain=lambda r: f"{_event(r)} lies outside the recording, which ends at "
             f"{r.end_s:g} s. Mend its times, which count from the recording's start."),
        Check("event overlap", "seizures", "overlap_s", high=1e-3,
             explain=lambda r: f"{_event(r)} overlaps an earlier seizure. Merge or mend them."),
    ]  # fmt: skip


def _tables(catalog: Catalog, limits: Validation) -> dict[str, pd.DataFrame]:
    """Derive the tables that the rules bound. Each names what a row is about in `recording`."""
    readable = catalog.recordings.dropna(subset="digest")
    counts = readable["corpus"].value_counts()
    corpora = catalog.corpora.rename(columns={"corpus": "recording"})
    corpora["readable_recordings"] = [int(counts.get(name, 0)) for name in corpora["recording"]]
    errors = catalog.problems[catalog.problems["severity"] == "error"]
    recordings = _recordings(readable, catalog.rows("channels"), limits)
    events = catalog.events.assign(unknown_label=(catalog.events["type"] == UNKNOWN).astype(int))
    found = {
        "corpora": corpora,
        "reading": errors.assign(errors=1),
        "recordings": recordings,
        "signals": recordings[recordings["eeg_and_ecg_channels"] > 0],
        "events": events.drop_duplicates(["recording", "label"]),
        "seizures": _seizures(catalog.events, readable),
    }
    return {name: table.reset_index(drop=True) for name, table in found.items()}


def _recordings(
    readable: pd.DataFrame, channels: dict[str, list[Any]], limits: Validation
) -> pd.DataFrame:
    every = [channels[recording] for recording in readable["recording"]]
    used = [judged(found) for found in every]
    faults = [faults_of(found, limits) for found in used]
    poor = [
        [f"{label} ({fault})" for fault, own in faults_of(heart, limits).items() for label in own]
        for found, main in zip(every, used, strict=True)
        for heart in [[c for c in found if c.kind == "ecg" and main[0].kind == "eeg"]]
    ]
    table = readable.assign(
        poor_ecg=list(map(some, poor)),
        poor_ecg_channels=list(map(len, poor)),
        labels=[some(c.label for c in found) for found in every],
        why_unknown=[why_too_few(found) for found in every],
        eeg_and_ecg_channels=[len(found) for found in used],
        lowest_sfreq=[min((c.sfreq for c in found), default=0.0) for found in used],
    )
    for fault in FAULTS:
        labels = [own[fault] for own in faults]
        table[fault], table[f"{fault}_channels"] = list(map(some, labels)), list(map(len, labels))
    # By its statistics and not its bytes, since a copy may have had its header rewritten.
    table["signal"] = [
        digest(sorted(c.std_uv for c in found)) if any(c.std_uv for c in found) else whole
        for found, whole in zip(every, table["digest"], strict=True)
    ]
    same_signal = table.groupby("signal")
    table["patients_with_this_signal"] = same_signal["patient"].transform("nunique")
    repeated = table[table.duplicated("signal", keep=False)].groupby("signal")
    table["twins"] = table["signal"].map(repeated["recording"].agg(some))
    table["earlier_copies"] = table.groupby(["signal", "patient"]).cumcount()
    return table


def _seizures(events: pd.DataFrame, readable: pd.DataFrame) -> pd.DataFrame:
    table = events[events["type"].str.startswith("sz")].sort_values(["recording", "onset_s"])
    table = table.merge(readable[["recording", "end_s"]], on="recording")
    stop_s = table["onset_s"] + table["duration_s"]
    reached_s = stop_s.groupby(table["recording"]).cummax().groupby(table["recording"]).shift()
    return table.assign(
        overrun_s=(stop_s - table["end_s"]).clip(lower=-table["onset_s"]),
        overlap_s=(reached_s - table["onset_s"]).fillna(0),
    )


def problems(
    catalog: Catalog,
    limits: Validation,
    breaches: Callable[[list[Check], dict[str, pd.DataFrame]], list[list[int]]] | None = None,
) -> list[Problem]:
    """List every error and note.

    `breaches` gives the failing rows of each rule. By default pandas finds them, which spares
    a quick look at a corpus the start-up of Great Expectations.
    """
    checks, data = _checks(limits), _tables(catalog, limits)
    failing = breaches(checks, data) if breaches else [r.breaches(data[r.table]) for r in checks]
    found = []
    for rule, rows in zip(checks, failing, strict=True):
        table = data[rule.table]
        tolerated = table.index[(table[rule.column] > 0) & rule.faults].difference(rows)
        row: Any
        for row in table.loc[rows].itertuples():
            found.append(
                Problem(row.recording, getattr(row, "check", rule.check), rule.explain(row))
            )
        for row in table.loc[tolerated].itertuples():
            message = rule.explain(row).partition(". ")[0] + ". It is used all the same."
            found.append(Problem(row.recording, rule.check, message, "note"))
    for recording, own in catalog.rows("channels").items():
        found += [Problem(recording, check, text, "note") for check, text in remarks(own, limits)]
    for row in catalog.problems[catalog.problems["severity"] == "note"].itertuples():
        found.append(Problem(row.recording, row.check, row.message, "note"))
    return sorted(found, key=lambda problem: (problem.severity, problem.path))


class Exclusions(Stored):
    """What was excluded for failing validation."""

    recordings: int
    duration_s: float
    seizures: int


class ValidationReport(Stored):
    """`reports/validation.json`."""

    format: int
    corpora: list[dict[str, str | bool]]
    accepted: Totals
    excluded: Exclusions = Field(alias="set_aside")
    problems: list[Problem]

    @field_serializer("problems")
    def _with_keys(self, problems: list[Problem]) -> list[dict[str, str]]:
        return [problem._asdict() for problem in problems]

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_document(path, FORMAT), path)

    @property
    def warnings(self) -> list[str]:
        """The notes that may make every metric too good, so that a reader must see them."""
        messages = (problem.message for problem in self.problems if problem.check == PATIENT_ID)
        return [message[:1].upper() + message[1:] for message in messages]


def validate(
    catalog: Catalog,
    limits: Validation,
    corpora: Mapping[str, CorpusSettings],
    report_file: Path,
    docs: Path,
) -> Catalog:
    """Return the catalog of accepted recordings, with one id for each person.

    The report and the Data Docs, in the folder `docs`, are written even if validation stops.
    """
    catalog, joined = _with_one_id_each(catalog, corpora)
    found = problems(catalog, limits, partial(run_suite, docs)) + joined
    errors = [problem for problem in found if problem.severity == "error"]
    accepted = catalog.without({problem.path for problem in errors})
    found += unexplained_matches(accepted.recordings["patient"], corpora)
    rejected = catalog.without(set(accepted.recordings["recording"]))
    report = ValidationReport(
        format=FORMAT,
        corpora=catalog.corpora.to_dict("records"),
        accepted=totals(accepted.records()),
        excluded=Exclusions(
            recordings=len(rejected.recordings),
            duration_s=float(rejected.recordings["duration_s"].sum()),
            seizures=int(rejected.events["type"].str.startswith("sz").sum()),
        ),
        problems=found,
    )
    write_json(report_file, report.dump())
    where = f"The full list is in {report_file}, and the Data Docs in {docs / 'index.html'}."
    loss = report.excluded
    cost = (
        f"{counted(loss.recordings, 'recording')}, {loss.duration_s / 3600:.2f} h and "
        f"{counted(loss.seizures, 'seizure')}"
    )
    emptied = set(catalog.corpora["corpus"]) - set(accepted.recordings["corpus"])
    if emptied or (errors and limits.on_failure == "stop"):
        advice = (
            f"No recording of {some(sorted(emptied))} passes."
            if emptied
            else f"To go on without {cost}, set validation.on_failure to exclude in params.yaml."
        )
        raise IctalError(f"the data failed validation.\n{_listing(errors)}\n{where}\n{advice}")
    if errors:
        say(f"Excluded {cost}:\n{_listing(errors)}")
    for warning in report.warnings:
        say(f"warning: {warning}")
    if notes := Counter(problem.check for problem in found if problem.severity == "note"):
        kinds = some(f"{check} ({count})" for check, count in notes.most_common())
        say(f"Validation has {counted(notes.total(), 'note')}: {kinds}. {where}")
    return accepted


def _listing(errors: list[Problem]) -> str:
    return "  " + some((f"{error.path}: {error.message}" for error in errors), _SHOWN, "\n  ")


def unexplained_matches(
    patients: Iterable[str], corpora: Mapping[str, CorpusSettings]
) -> list[Problem]:
    """Warn of each pair of corpora that have equal patient ids, unless the params say why.

    `patients` are given as `<corpus>/<id>`. Unrelated corpora often reuse ids, so only the user
    can tell whether they are the same people.
    """
    ids: dict[str, dict[str, str]] = defaultdict(dict)
    for corpus, _, own in (patient.partition("/") for patient in patients):
        ids[corpus][plain_id(own)] = own
    groups, found = sharing_patients(corpora), []
    unrelated = {
        frozenset([groups[name], groups[other]])
        for name, settings in corpora.items()
        for other in settings.different_patients_from
    }
    for one, other in combinations(sorted(ids, key=lambda name: (corpora[name].role, name)), 2):
        shared = sorted(ids[one][key] for key in ids[one].keys() & ids[other].keys())
        explained = other in groups[one] or frozenset([groups[one], groups[other]]) in unrelated
        if shared and not explained and {corpora[one].role, corpora[other].role} != {"test"}:
            message = (
                f"The corpora {one} and {other} have {counted(len(shared), 'patient id')} in "
                f"common: {some(shared)}. If those are the same people, a model is scored on "
                f"patients that it was trained on. Under corpora.{one} in params.yaml, add "
                f"`same_patients_as: [{other}]` or `different_patients_from: [{other}]`."
            )
            found.append(Problem(one, PATIENT_ID, message, "note"))
    return found


def sharing_patients(corpora: Mapping[str, CorpusSettings]) -> dict[str, frozenset[str]]:
    """Return, for each corpus, all in which an equal id is the same person. It is one of them."""
    groups = {name: frozenset([name]) for name in corpora}
    for name, settings in corpora.items():
        joined = groups[name].union(*(groups[other] for other in settings.same_patients_as))
        groups |= dict.fromkeys(joined, joined)
    return groups


def _with_one_id_each(
    catalog: Catalog, corpora: Mapping[str, CorpusSettings]
) -> tuple[Catalog, list[Problem]]:
    """Give a person who is in several corpora the first of their ids, and note each such person."""
    groups, people = sharing_patients(corpora), defaultdict(list)
    for patient in sorted(set(catalog.recordings["patient"])):
        corpus, _, own = patient.partition("/")
        people[groups[corpus], plain_id(own)].append(patient)
    several = [ids for ids in people.values() if len({one.partition("/")[0] for one in ids}) > 1]
    renamed = {other: first for first, *others in several for other in others}
    recordings = catalog.recordings.assign(patient=catalog.recordings["patient"].replace(renamed))
    notes = [
        Problem(first, "same patient", f"it is one person with {some(others)}.", "note")
        for first, *others in several
    ]
    return replace(catalog, recordings=recordings), notes
