"""Results as text for a terminal."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Final

from ictal.core.messages import counted, some

if TYPE_CHECKING:
    from ictal.api.inspection import InspectedProblem, Inspection
    from ictal.api.live import Alarm
    from ictal.api.registry import VersionInfo
    from ictal.api.scoring import Scores

_PROBLEMS_SHOWN = 24
_TEXTS_SHOWN = 200
_COUNTS: Final = ("hits", "misses", "false_alarms")
_RATIOS: Final = ("sensitivity", "precision", "f1", "fp_per_day")


def _text(lines: Iterable[str]) -> str:
    """Join lines. A label from a file must not steer the terminal."""
    return "".join("".join(c if c.isprintable() else "?" for c in line) + "\n" for line in lines)


def _columns(rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _frequencies(items: Iterable[str] | Mapping[str, int]) -> str:
    return some((f"{item} ({count})" for item, count in Counter(items).most_common()), 30) or "none"


def _time(seconds: float) -> str:
    return f"{seconds / 3600:.2f} h" if seconds >= 3600 else f"{seconds:g} s"


def inspection(found: "Inspection") -> str:
    files, problems = found["files"], found["problems"]
    events = [event for file in files for event in file["events"]]
    used = [[c for c in file["channels"] if c["kind"] in ("eeg", "ecg")] for file in files]
    lost = f"; {n} more have no readable signal" if (n := found["seizures_without_signal"]) else ""
    account, patients = found["account"], sorted({file["patient"] for file in files})
    rows = [
        ("Layout", found["layout"] + (", simulated" if found["simulated"] else "")),
        ("Patients", f"{found['patients']}{': ' * bool(patients)}{some(patients, 6)}"),
        ("Recordings", f"{found['recordings']}, {_time(found['duration_s'])}"),
        ("Seizures", f"{found['seizures']}, {_time(found['seizure_s'])}{lost}"),
        ("Types", _frequencies(event["type"] for event in events)),
    ]
    if len(files) != 1:
        rates = _frequencies(f"{hz:g} Hz" for own in used for hz in {c["sfreq"] for c in own})
        names = _frequencies(name for own in used for name in dict.fromkeys(c["name"] for c in own))
        rows += [
            ("Rates", rates),
            ("Channels", names),
            ("Their use", _frequencies(account["channels"])),
        ]
    rows.append(("Files", _frequencies({how: len(own) for how, own in account["files"].items()})))
    rows += [("Annotations", _frequencies(account["annotations"]))] * bool(account["annotations"])
    lines = _columns(rows)
    if len(files) == 1:
        table = [
            (c["label"], c["name"], c["kind"], f"{c['sfreq']:g}", f"{c['std_uv']:.1f}", c["use"])
            for c in files[0]["channels"]
        ]
        lines += ["", *_columns([("Label", "Name", "Kind", "Hz", "Deviation (µV)", "Use"), *table])]
        lines += [f"{e['type']} from {e['onset']:g} s for {e['duration']:g} s" for e in events]
    listed = _grouped(problems)
    errors = sum(problem["severity"] == "error" for problem in problems)
    rest = " --json lists them all." if len(problems) > _PROBLEMS_SHOWN else ""
    counts = f"{counted(errors, 'error')} and {counted(len(problems) - errors, 'note')}"
    return _text([*lines, "", *listed, f"{counts}.{rest}"])


def _grouped(problems: Sequence["InspectedProblem"]) -> list[str]:
    """Give each problem a line. If they are many, show the first few of each kind, and count."""
    kinds = defaultdict(list)
    for problem in problems:
        kinds[problem["severity"], problem["check"]].append(problem)
    most = len(problems) if len(problems) <= _PROBLEMS_SHOWN else _PROBLEMS_SHOWN // 2 // len(kinds)
    lines = []
    for (severity, check), own in kinds.items():
        paths = defaultdict(list)
        for problem in own:
            paths[problem["message"]].append(problem["path"])
        shown, rest = list(paths)[: max(most, 1)], list(paths.values())[max(most, 1) :]
        lines += [f"{severity}: {some(paths[text], max(most, 3))}: {text}" for text in shown]
        if others := [path for group in rest for path in group]:
            lines.append(f"{severity}: {len(others)} more of the kind {check!r}: {some(others, 3)}")
    return lines


def annotations(found: "Inspection") -> str:
    """List the annotations' texts, the ones that were not understood first."""
    groups = defaultdict(list)
    for one in found.get("annotations", ()):
        groups[one["outcome"], one["text"]].append(one)
    order = sorted(groups, key=lambda key: (key[0] != "not understood", key[0], -len(groups[key])))
    rows = [
        (len(own), outcome, text, f"{own[0]['path']} at {own[0]['onset']:g} s")
        for outcome, text in order[:_TEXTS_SHOWN]
        for own in [groups[outcome, text]]
    ]
    lines = _columns([("Count", "Outcome", "Text", "First in"), *rows]) if rows else []
    rest = " --json lists them all." if len(order) > _TEXTS_SHOWN else ""
    return _text([*lines, f"{counted(len(order), 'different text')}.{rest}"])


def scores(found: "Scores") -> str:
    # This import would slow `ictal --help` down.
    from ictal.scoring.results import FalseAlarms, format_false_alarms, format_metric

    notes, means = found["notes"], found["patient_mean"]
    undefined = {
        "fp_per_day": "fp_per_day" in notes,
        "f1": "f1" in notes,
        "precision": "f1" in notes,
    }
    lines = [
        f"{found['method']}: {found['recordings']} recordings of {len(found['patients'])} "
        f"patients, {_time(found['duration_s'])}. Daily rates use this stated duration.",
        ", ".join(f"{name} {format_metric(found[name])}" for name in _COUNTS),
        "",
    ]
    rows = [["", "Pooled (95% interval)", "Patient mean", "Difference" * ("difference" in found)]]
    for name in _RATIOS:
        pooled = format_metric(found[name], found["intervals"][name])
        mean = f"{format_metric(means[name])} over {means['patients'][name]}"
        change = (
            format_metric(**found["difference"][name], sign="+") if "difference" in found else ""
        )
        rows.append([name, "n/a", "", ""] if undefined.get(name) else [name, pooled, mean, change])
    if undefined["fp_per_day"] and (span := found.get("fp_per_day_interval")):
        alarms = FalseAlarms(count=round(found["false_alarms"]), per_day=None, interval=span)
        rows.append(["false alarms", format_false_alarms(alarms, found["duration_s"]), "", ""])
    if "neureka" in found:
        value = None if undefined["fp_per_day"] else found["neureka"]
        rows.append(["neureka", format_metric(value), "", ""])
    rows.append(["median latency (s)", format_metric(found["latency"]["median_s"]), "", ""])
    onsets = {f"{name} onset": group for name, group in found["by_onset"].items()}
    for name, group in (onsets | found["by_type"]).items():
        rows.append([name, "{hits} of {seizures} found".format(**group), "", ""])
    lines += [*_columns(rows), ""]
    lines += [f"{name}: n/a, since {why}." for name, why in notes.items() if name != "duration_s"]
    return _text(
        [*lines, "--json gives each patient, the curve, and every metric that is defined."]
    )


def versions(found: list["VersionInfo"]) -> str:
    from ictal.scoring.results import format_metric

    lines = []
    for one in found:
        lines.append(
            f"{one['name']} {one['experiment']}{', the champion' * one['champion']}: "
            f"{one['metric']} {format_metric(one['value'])} on {one['data']}"
        )
        lines += [
            "    {action}, by {by}: {reason}".format(**decision) for decision in one["decisions"]
        ]
    return _text(lines or ["Nothing is registered yet. Run `dvc repro`."])


def alarm(found: "Alarm") -> None:
    """Print an alarm as one line of JSON, at once."""
    print(json.dumps(found), flush=True)
