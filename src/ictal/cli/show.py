"""Results as text for a terminal."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from ictal.core.messages import counted, some
from ictal.report.markdown import figure

_PROBLEMS_SHOWN = 40


def _text(lines: Iterable[str]) -> str:
    """Join lines. A label from a file must not steer the terminal."""
    return "".join("".join(c if c.isprintable() else "?" for c in line) + "\n" for line in lines)


def _columns(rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _tally(items: Iterable[object]) -> str:
    return some((f"{item} ({count})" for item, count in Counter(items).most_common()), 30) or "none"


def _time(seconds: float) -> str:
    return f"{seconds / 3600:.2f} h" if seconds >= 3600 else f"{seconds:g} s"


def inspection(found: dict[str, Any]) -> str:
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
            ("Types", _tally(event["type"] for event in events)),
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
        rates = _tally(f"{hz:g} Hz" for own in used for hz in {c["sfreq"] for c in own})
        names = _tally(name for own in used for name in dict.fromkeys(c["name"] for c in own))
        lines += [f"Rates       {rates}", f"Channels    {names}"]
    lines += [
        "",
        *(f"{p['severity']}: {p['path']}: {p['message']}" for p in problems[:_PROBLEMS_SHOWN]),
    ]
    errors = sum(problem["severity"] == "error" for problem in problems)
    rest = " --json lists them all." if len(problems) > _PROBLEMS_SHOWN else ""
    counts = f"{counted(errors, 'error')} and {counted(len(problems) - errors, 'note')}"
    return _text([*lines, f"{counts}.{rest}"])


def scores(found: dict[str, Any]) -> str:
    notes, means, latency = found["notes"], found["patient_mean"], found["latency"]
    unborne = {
        "fp_per_day": notes.get("fp_per_day"),
        "f1": notes.get("f1"),
        "precision": notes.get("f1"),
    }
    lines = [
        f"{found['method']}: {found['recordings']} recordings of {len(found['patients'])} "
        f"patients, {_time(found['duration_s'])}. Daily rates use this stated duration.",
        ", ".join(f"{name} {figure(found[name])}" for name in ("hits", "misses", "false_alarms")),
        "",
    ]
    rows = [["", "Pooled (95% interval)", "Patient mean", "Difference" * ("difference" in found)]]
    for name, interval in found["intervals"].items():
        change = figure(**found["difference"][name], sign="+") if "difference" in found else ""
        mean = f"{figure(means[name])} over {means['patients'][name]}"
        rows.append(
            [name, "n/a", "", ""]
            if unborne.get(name)
            else [name, figure(found[name], interval), mean, change]
        )
    if "neureka" in found:
        rows.append(
            ["neureka", figure(None if unborne["fp_per_day"] else found["neureka"]), "", ""]
        )
    rows.append(["median latency (s)", figure(latency["median_s"]), "", ""])
    groups = {f"{name} onset": group for name, group in found["by_onset"].items()} | found[
        "by_type"
    ]
    rows += [[name, "{hits} of {seizures} found".format(**g), "", ""] for name, g in groups.items()]
    lines += [*_columns(rows), ""]
    lines += [f"{name}: n/a, since {why}." for name, why in notes.items() if name != "duration_s"]
    return _text(
        [*lines, "--json gives each patient, the curve, and every figure that is defined."]
    )


def versions(found: list[dict[str, Any]]) -> str:
    lines = []
    for one in found:
        crown = ", the champion" if one["champion"] else ""
        lines.append(
            f"v{one['version']} {one['experiment']}{crown}: "
            f"{one['metric']} {figure(one['value'])} on {one['data']}"
        )
        lines += [
            "    {action}, by {by}: {reason}".format(**decision) for decision in one["decisions"]
        ]
    return _text(lines or ["Nothing is registered yet. Run `dvc repro`."])
