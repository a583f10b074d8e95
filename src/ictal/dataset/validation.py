"""Validating a catalog: the checks, their Great Expectations suite, and the report."""

import html
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, Literal, Self

import pandas as pd
from pydantic import Field, field_serializer, field_validator, model_validator

from ictal.core.digest import digest
from ictal.core.files import atomic_folder, read_document, write_json
from ictal.core.messages import IctalError, counted, say, some
from ictal.core.settings import Settings, Stored
from ictal.corpora.corpus import CorpusSettings, Problem
from ictal.corpora.vocabulary import UNKNOWN
from ictal.dataset.catalog import Catalog
from ictal.dataset.records import Totals, plain_id, totals
from ictal.signals.channels import microvolts_per
from ictal.signals.edf import MAX_CHANNELS

FORMAT = 1
_SHOWN = 30
_PATIENT_ID = "patient id"
# Each page of the Data Docs would fetch this with a time stamp, and so report that it was opened.
_REMOTE_LOGO = re.compile(rb"https://great-expectations-web-assets[^'\"]*")


class Validation(Settings):
    """Limits on the data. Those on channels apply to the EEG, or to the ECG where it is alone."""

    on_failure: Literal["stop", "exclude"] = "stop"
    """`exclude` goes on without the failing recordings, and reports what was lost. Its former
    name, `set-aside`, is accepted too."""
    min_channels: int = Field(1, ge=1)
    """The fewest channels that a recording may have."""
    min_sfreq: float = Field(100, gt=0)
    """The lowest sampling rate, in Hz."""
    min_duration_s: float = Field(1, ge=0)
    """The shortest recording."""
    min_amplitude_uv: float = Field(0.5, ge=0)
    """The lowest plausible amplitude, which is the median of a channel's standard deviation
    within each second. A few channels below it get a note. If most are, the recording fails."""
    max_amplitude_uv: float = Field(3000, gt=0)
    """The highest plausible amplitude."""
    max_flat_share: float = Field(0.5, ge=0, le=1)
    """A channel is flat if it is constant for more than this share of its seconds."""
    max_clipped_share: float = Field(0.1, ge=0, le=1)
    """A channel is clipped if more than this share of its samples is at the file's limits."""
    max_bad_channels: int = Field(0, ge=0)
    """How many channels of a recording may be flat, clipped or implausible, of each sort."""
    require_units: bool = True
    """Whether a blank or unknown unit fails. If not, it is taken as microvolts, with a note."""
    min_seizure_s: float = Field(1, gt=0)
    """The shortest seizure. A shorter one usually has times in another unit."""
    max_overrun_s: float = Field(1, ge=0)
    """How far an event may reach outside its recording."""

    @field_validator("on_failure", mode="before")
    @classmethod
    def _accept_former_name(cls, value: object) -> object:
        return "exclude" if value == "set-aside" else value

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.min_amplitude_uv >= self.max_amplitude_uv:
            raise ValueError("min_amplitude_uv must be below max_amplitude_uv.")
        return self


@dataclass(frozen=True)
class Check:
    """Each value of `column` in `table` must lie within the bounds.

    Where the column counts `faults`, those that the bounds allow are still reported, as notes.
    """

    check: str
    table: str
    column: str
    explain: Callable[[Any], str]
    low: float | None = None
    high: float | None = None
    faults: bool = False

    def breaches(self, table: pd.DataFrame) -> list[int]:
        low = -float("inf") if self.low is None else self.low
        high = float("inf") if self.high is None else self.high
        return list(table.index[~table[self.column].between(low, high)])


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
             f"is {limits.min_channels}. Its labels are {r.labels}."),
        Check("duration", "signals", "duration_s", low=limits.min_duration_s,
             explain=lambda r: f"it lasts {r.duration_s:g} s, and validation.min_duration_s is "
             f"{limits.min_duration_s:g}."),
        Check("rate", "signals", "lowest_sfreq", low=limits.min_sfreq,
             explain=lambda r: f"it has a channel at {r.lowest_sfreq:g} Hz, and "
             f"validation.min_sfreq is {limits.min_sfreq:g}."),
        Check("unit", "signals", "unitless_channels", faults=True,
             high=0 if limits.require_units else MAX_CHANNELS,
             explain=lambda r: f"the unit is blank or not a voltage for {r.unitless}. If they are "
             "in microvolts, set validation.require_units to false."),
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
             f"or ignore under corpora.{r.recording.split('/')[0]}.labels in params.yaml."),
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
    def flat(channel: Any) -> bool:
        return channel.flat_share > limits.max_flat_share

    def weak(channel: Any) -> bool:
        return channel.typical_uv < limits.min_amplitude_uv and not flat(channel)

    def mostly_weak(channel: Any) -> bool:
        peers = [c for c in channels[channel.recording] if c.kind == channel.kind]
        return 2 * sum(map(weak, peers)) > len(peers)

    faults: dict[str, Callable[[Any], bool]] = {
        "unitless": lambda c: microvolts_per(c.unit) is None,
        "flat": flat,
        "clipped": lambda c: c.clipped_share > limits.max_clipped_share and not flat(c),
        "implausible": lambda c: (
            c.typical_uv > limits.max_amplitude_uv or (weak(c) and mostly_weak(c))
        ),
        "faint": lambda c: weak(c) and not mostly_weak(c),
    }
    every = [channels[recording] for recording in readable["recording"]]
    ecg = [[c for c in found if c.kind == "ecg"] for found in every]
    eeg = [[c for c in found if c.kind == "eeg"] for found in every]
    used = [brain or heart for brain, heart in zip(eeg, ecg, strict=True)]
    poor = [
        [f"{c.label} ({fault})" for c in heart for fault, has in faults.items() if brain and has(c)]
        for brain, heart in zip(eeg, ecg, strict=True)
    ]
    table = readable.assign(
        poor_ecg=list(map(some, poor)),
        poor_ecg_channels=list(map(len, poor)),
        labels=[some(c.label for c in found) for found in every],
        eeg_and_ecg_channels=[len(found) for found in used],
        lowest_sfreq=[min((c.sfreq for c in found), default=0.0) for found in used],
    )
    for fault, has in faults.items():
        labels = [[c.label for c in found if has(c)] for found in used]
        table[fault], table[f"{fault}_channels"] = list(map(some, labels)), list(map(len, labels))
    # By its statistics and not its bytes, since a copy may have had its header rewritten.
    table["signal"] = [
        digest(sorted(c.std_uv for c in found)) if any(c.std_uv for c in found) else whole
        for found, whole in zip(every, table["digest"], strict=True)
    ]
    same_signal = table.groupby("signal")
    table["patients_with_this_signal"] = same_signal["patient"].transform("nunique")
    table["twins"] = table["signal"].map(same_signal["recording"].agg(some))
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
    for row in catalog.problems[catalog.problems["severity"] == "note"].itertuples():
        found.append(Problem(row.recording, row.check, row.message, "note"))
    return sorted(found, key=lambda problem: (problem.severity, problem.path))


def run_suite(docs: Path, rules: list[Check], tables: dict[str, pd.DataFrame]) -> list[list[int]]:
    """Return the failing rows of each rule, and write the Data Docs to the folder `docs`."""
    import great_expectations as gx

    with atomic_folder(docs) as site:
        context = _context(site)
        source = context.data_sources.add_pandas("catalog")
        failing: dict[str, list[int]] = {}
        for name, table in tables.items():
            own = [rule for rule in rules if rule.table == name]
            if table.empty:
                continue
            suite = context.suites.add(gx.ExpectationSuite(name, [_expectation(r) for r in own]))
            batch = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
            definition = gx.ValidationDefinition(name=name, data=batch, suite=suite)
            shown = table[[rule.column for rule in own]].astype(float)
            shown = shown.assign(
                row=table.index, file=table["recording"].map(_inert).astype(object)
            )
            outcome = context.validation_definitions.add(definition).run(
                batch_parameters={"dataframe": shown},
                result_format={
                    "result_format": "COMPLETE",
                    "unexpected_index_column_names": ["file", "row"],
                    "return_unexpected_index_query": False,
                    "include_unexpected_rows": True,
                },
            )
            for result in outcome.results:
                if "unexpected_count" not in result.result:
                    raise RuntimeError(f"Great Expectations failed: {result.exception_info}")
                rows = [int(found["row"]) for found in result.result["unexpected_index_list"]]
                assert result.expectation_config is not None
                failing[result.expectation_config.meta["check"]] = rows
        context.build_data_docs()
        for page in (*site.rglob("*.html"), *site.rglob("*.css")):
            page.write_bytes(_REMOTE_LOGO.sub(b"data:,", page.read_bytes()))
    return [failing.get(rule.check, []) for rule in rules]


def _inert(text: str) -> str:
    """Data Docs put values into HTML and into `$` templates as they are."""
    return re.sub(r"\$", "&#36;", html.escape(text))


def _expectation(rule: Check) -> Any:
    from great_expectations.expectations import ExpectColumnValuesToBeBetween

    return ExpectColumnValuesToBeBetween(
        column=rule.column, min_value=rule.low, max_value=rule.high, meta={"check": rule.check}
    )


def _context(site: Path) -> Any:
    import great_expectations as gx
    from great_expectations.data_context.types import base

    store = {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(site.resolve())}
    builder = {
        "class_name": "SiteBuilder",
        "show_how_to_buttons": False,
        "store_backend": store,
        "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
    }
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        data_docs_sites={"validation": builder},
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    return gx.get_context(project_config=config, mode="ephemeral")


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
        return [problem.message for problem in self.problems if problem.check == _PATIENT_ID]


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
    if found:
        say(f"Validation has {counted(len(found) - len(errors), 'note')}. {where}")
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
            found.append(Problem(one, _PATIENT_ID, message, "note"))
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
