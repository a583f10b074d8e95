"""Results as text for a terminal."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Final

from ictal.core.messages import counted, some

if TYPE_CHECKING:
    from ictal.api.inspection import Inspection
    from ictal.api.registry import VersionInfo
    from ictal.api.scoring import Scores

_PROBLEMS_SHOWN = 40
_COUNTS: Final = ("hits", "misses", "false_alarms")
_RATIOS: Final = ("sensitivity", "precision", "f1", "fp_per_day")


def _text(lines: Iterable[str]) -> str:
    """Join lines. A label from a file must not steer the terminal."""
    return "".join("".join(c if c.isprintable() else "?" for c in line) + "\n" for line in lines)


def _columns(rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _frequencies(items: Iterable[object]) -> str:
    return some((f"{item} ({count})" for item, count in Counter(items).most_common()), 30) or "none"


def _time(seconds: float) -> str:
    return f"{seconds / 3600:.2f} h" if seconds >= 3600 else f"{seconds:g} s"


def inspection(found: "Inspection") -> str:
    files, problems = found["files"], found["problems"]
    events = [event for file in files for event in file["events"]]
    used = [[c for c in file["channels"] if c["kind"] in ("eeg", "ecg")] for file in files]
    lost = f"; {n} more have no readable signal" if (n := found["seizures_without_signal"]) else ""
    lines = _columns(
        [
            ("Layout", found["layout"] + (", simulated" if found["simulated"] else "")),
            ("Patients", found["patients"]),
            ("Recordings", f"{found['recordings']}, {_time(found['duration_s'])}"),
            ("Seizures", f"{found['seizures']}, {_time(found['seizure_s'])}{lost}"),
            ("Types", _frequencies(event["type"] for event in events)),
        ]
    )
    if len(files) == 1:
        rows = [
            (c["label"], c["name"], c["kind"], f"{c['sfreq']:g}", f"{c['std_uv']:.1f}")
            for c in files[0]["channels"]
        ]
        lines += ["", *_columns([("Label", "Name", "Kind", "Hz", "Deviation (µV)"), *rows])]
        lines += [f"{e['type']} from {e['onset']:g} s for {e['duration']:g} s" for e in events]
    else:
        rates = _frequencies(f"{hz:g} Hz" for own in used for hz in {c["sfreq"] for c in own})
        names = _frequencies(name for own in used for name in dict.fromkeys(c["name"] for c in own))
        lines += [f"Rates       {rates}", f"Channels    {names}"]
    lines += [
        "",
        *(f"{p['severity']}: {p['path']}: {p['message']}" for p in problems[:_PROBLEMS_SHOWN]),
    ]
    errors = sum(problem["severity"] == "error" for problem in problems)
    rest = " --json lists them all." if len(problems) > _PROBLEMS_SHOWN else ""
    counts = f"{counted(errors, 'error')} and {counted(len(problems) - errors, 'note')}"
    return _text([*lines, f"{counts}.{rest}"])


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
            f"v{one['version']} {one['experiment']}{', the champion' * one['champion']}: "
            f"{one['metric']} {format_metric(one['value'])} on {one['data']}"
        )
        lines += [
            "    {action}, by {by}: {reason}".format(**decision) for decision in one["decisions"]
        ]
    return _text(lines or ["Nothing is registered yet. Run `dvc repro`."])
