import json
import socket
import subprocess
import sys
import time
import urllib.request

import pytest
from helpers import TREES, call_ictal, new_project, run, write, write_edf, write_events

import ictal


def test_the_public_names_all_resolve():
    assert all(getattr(ictal, name).__doc__ for name in ictal.__all__)


def test_inspect(corpus):
    found = json.loads(run(corpus, "ictal", "inspect", ".", "--json").stdout)
    assert (found["patients"], found["recordings"], found["duration_s"], found["problems"]) == (
        9,
        18,
        2160,
        [],
    )
    assert found["files"][0]["channels"][0].keys() > {"label", "name", "kind", "sfreq", "std_uv"}
    assert "bids, simulated" in call_ictal(corpus, "inspect", ".").stdout


def test_inspect_shows_no_name_and_no_control_character(tmp_path):
    write_edf(tmp_path / "a.edf", labels=["Cz", "\x1b[2J"], patient="Jane Doe")
    shown = call_ictal(tmp_path, "inspect", "a.edf").stdout
    assert "Cz" in shown
    assert not {"Jane", "\x1b[2J"} & set(shown.split())


def test_score_prints_text_or_json_and_imports_nothing_heavy(tmp_path):
    files = [
        write_events(tmp_path / f"{name}.tsv", [(start, 50)], 600)
        for name, start in (("a", 10), ("b", 20))
    ]
    assert (
        "fp_per_day: n/a, since a daily rate takes 24 h"
        in run(tmp_path, "ictal", "score", *files, "--against", files[0]).stdout
    )
    done = run(
        tmp_path,
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "ictal",
        "score",
        *files,
        "--json",
        "--method",
        "taes",
    )
    assert json.loads(done.stdout)["hits"] == 0.75
    assert not {"torch", "pandas", "mlflow", "scipy"} & set(done.stderr.split())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("inspect nowhere", "does not exist"),
        ("inspect bad.edf", "bad.edf is not a readable EDF"),
        ("detect bad.edf --out o", "not a readable EDF file"),
        ("detect bad.edf --out o --model lstm", "not in an ictal project"),
        ("detect bad.edf --out o --model no/such", "not a bundle"),
        ("score bad.edf bad.edf --method szcor", "Did you mean 'szcore'"),
        ("review nowhere", "is not a file"),
        ("report", "not in an ictal project"),
        ("gate", "not in an ictal project"),
        ("fetch tusz", "Allowed: chbmit, siena"),
        ("init bad.edf", "bad.edf"),
    ],
)
def test_a_mistake_exits_2_with_a_few_lines(tmp_path, command, message):
    write(tmp_path / "bad.edf", "junk")
    done = call_ictal(tmp_path, *command.split(), status=2)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


def test_a_mistake_shows_no_traceback_from_a_real_process(tmp_path):
    done = run(tmp_path, "ictal", "gate", status=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


@pytest.mark.slow
def test_the_ui_serves_on_loopback_and_stops_with_the_command(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def answers():
        try:
            url = f"http://127.0.0.1:{port}/api/2.0/mlflow/experiments/get-by-name?experiment_name=ictal"
            with urllib.request.urlopen(url, timeout=30) as response:
                return response.status == 200
        except OSError:
            return False

    def eventually(wanted):
        return any(answers() == wanted or time.sleep(0.5) for _ in range(240))

    command = [sys.executable, "-m", "ictal", "ui", "--port", str(port)]
    with subprocess.Popen(command, cwd=new_project(tmp_path, {"m": TREES})) as process:
        try:
            assert eventually(True)
        finally:
            process.terminate()
    assert eventually(False)


@pytest.mark.slow
def test_the_ui_names_a_damaged_store(tmp_path):
    write(new_project(tmp_path, {"m": TREES}) / "mlflow.db", "not a database")
    assert "damaged file is deleted" in call_ictal(tmp_path, "ui", status=2).stderr
