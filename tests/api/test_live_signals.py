"""Live signals: an LSL stream, and the alarms of a stream or a growing file."""

import json
import shutil
import subprocess
import sys
from collections import deque
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import call_ictal, night_with_seizures, signal_of, write, write_edf

import ictal
from ictal.signals.montages import TEN_TWENTY

SFREQ, NAME = 256, "Ward 3's amp/2"
GONE, SILENT = "the sender has gone", "nothing comes"


class Lost(RuntimeError):
    pass


@pytest.fixture
def lsl(monkeypatch):
    """A fake pylsl. Its inlets return the items of `script` in turn."""

    def pull_chunk(*_, **__):
        item = fake.script.popleft() if fake.script else SILENT
        if item is GONE:
            fake.stated |= fake.later
            raise Lost
        return (np.empty((0, 19)), np.empty(0)) if item is SILENT else item

    keys = ("name", "uid", "hostname", "channel_format", "channel_count", "nominal_srate")
    stated = dict(zip(keys, (NAME, "1", "here", 1, 19, SFREQ), strict=True))
    stated |= {"get_channel_labels": list(TEN_TWENTY), "get_channel_units": ["microvolts"] * 19}
    info = SimpleNamespace(**{key: lambda key=key: fake.stated[key] for key in stated})
    inlet = SimpleNamespace(info=lambda _: info, open_stream=lambda _: None, pull_chunk=pull_chunk)
    fake = SimpleNamespace(stated=stated, later={}, script=deque(), configs=[], found=[info])
    fake.util, fake.cf_string = SimpleNamespace(LostError=Lost, TimeoutError=Lost), 3
    fake.resolve_streams, fake.StreamInlet = lambda _: fake.found, lambda *_, **__: inlet
    fake.set_config_content, fake.proc_clocksync = fake.configs.append, 1
    monkeypatch.setitem(sys.modules, "pylsl", fake)
    return fake


@pytest.fixture(scope="module")
def signal():
    return signal_of(night_with_seizures())


def chunks(signal, start_s, stop_s, jitter_s=0.0):
    rng = np.random.default_rng(0)
    for at in range(round(start_s * SFREQ), round(stop_s * SFREQ), SFREQ):
        own = np.arange(at, min(at + SFREQ, round(stop_s * SFREQ)))
        yield signal[:, own].T, 5000 + own / SFREQ + rng.uniform(0, jitter_s)


def listen(folder, *options, status=0):
    words = ("detect", "--lsl", NAME, "--out", "out", "--idle-s", 0.2, "--scores", "--json")
    done = call_ictal(folder, *words, *options, status=status)
    return [json.loads(line) for line in done.stdout.splitlines()], done.stderr


def told(alarms):
    return [(alarm["kind"], alarm["time_s"]) for alarm in alarms]


def table(folder, kind):
    (file,) = folder.glob(f"out/*_{kind}.tsv")
    return pd.read_csv(file, sep="\t")


def offline_without(signal, start_s, stop_s, folder):
    """Detect in an EDF+D that has the same signal and the same gap."""
    onsets = [*range(start_s), *range(stop_s, signal.shape[1] // SFREQ)]
    kept = np.delete(signal, slice(start_s * SFREQ, stop_s * SFREQ), axis=1)
    edf = write_edf(folder / "gap.edf", kept, labels=TEN_TWENTY, rates=SFREQ, onsets=onsets)
    return ictal.load_detector("pretrained").detect(edf)


def assert_as_offline(folder, alarms, offline, atol_s):
    assert len(offline.events) >= 2
    columns = ["onset", "duration"]
    np.testing.assert_allclose(
        table(folder, "events")[columns], offline.events[columns], atol=atol_s
    )
    np.testing.assert_allclose(table(folder, "scores")["score"], offline.scores["score"], atol=1e-4)
    np.testing.assert_allclose(table(folder, "lost"), [[300, 12], [600, np.nan]], atol=atol_s)
    expected = [("lost", 300), ("back", 312), ("lost", 600)]
    for onset_s, duration_s in offline.events[columns].to_numpy():
        expected += [("start", onset_s), ("end", onset_s + duration_s)]
    expected = [
        (kind, pytest.approx(s, abs=atol_s)) for kind, s in sorted(expected, key=lambda x: x[1])
    ]
    assert [(alarm["kind"], alarm["time_s"]) for alarm in alarms] == expected


@pytest.mark.slow
def test_a_stream_that_goes_and_comes_back_gives_the_offline_events(lsl, signal, tmp_path):
    lsl.script += [*chunks(signal, 0, 300, 0.02), GONE, SILENT, *chunks(signal, 312, 600, 0.02)]
    alarms, said = listen(tmp_path)
    assert_as_offline(tmp_path, alarms, offline_without(signal, 300, 312, tmp_path), 0.03)
    assert "s lie in gaps" in said
    assert "ResolveScope = machine" in lsl.configs[0]
    assert {alarm["source"] for alarm in alarms} == {NAME}


def test_lost_signal_is_not_background_and_small_faults_are_counted(lsl, signal, tmp_path):
    faulty = signal.copy()
    faulty[3, 100:103], faulty[:, 2000:2005], faulty[:, 10 * SFREQ : 20 * SFREQ] = (np.nan,) * 3
    lsl.script += chunks(faulty, 0, 30)
    alarms, said = listen(tmp_path, "--lsl-network")
    assert told(alarms) == [("lost", 10), ("back", 20), ("lost", 30)]
    assert table(tmp_path, "events")[["onset", "duration"]].to_numpy().tolist() == [
        [0, 10],
        [20, 10],
    ]
    assert "interpolated 5 dropped samples" in said
    assert "3 values were NaN" in said
    assert lsl.configs == []


def test_a_stall_cuts_off_a_seizure_and_says_so(lsl, signal, tmp_path, monkeypatch):
    monkeypatch.setattr("ictal.api.listening._SILENT_S", 0)
    lsl.script += [*chunks(signal, 200, 240), SILENT, *chunks(signal, 240, 290)]
    alarms = listen(tmp_path)[0]
    kinds = ["start", "end", "lost", "back", "start", "end", "lost"]
    assert [alarm["kind"] for alarm in alarms] == kinds
    assert [alarm["event"]["cut_off"] for alarm in alarms if alarm["event"]] == [True, False]
    assert table(tmp_path, "lost")["onset"].tolist() == [90]


@pytest.mark.parametrize(("drop_s", "kind"), [(0.15, "start"), (1, "unscored")])
def test_repeated_drops_do_not_turn_a_seizure_into_background(drop_s, kind, lsl, signal, tmp_path):
    for start_s in range(228, 268, 10):
        lsl.script += chunks(signal, start_s, start_s + 10 - drop_s)
    said = listen(tmp_path, status=0 if kind == "start" else 2)[1]
    assert {"start": "a seizure begins", "unscored": "the signal is unscored"}[kind] in said
    assert not any("bckg" in file.read_text() for file in tmp_path.glob("out/*_events.tsv"))


def test_a_start_of_nan_is_lost_signal(lsl, signal, tmp_path):
    lsl.script += [*chunks(signal * np.nan, 0, 20), *chunks(signal, 20, 40)]
    assert told(listen(tmp_path)[0]) == [("lost", 0), ("back", 20), ("lost", 40)]


@pytest.mark.parametrize(("between", "words"), [([], "not counted"), ([GONE], "nothing came")])
def test_a_clock_that_restarts_is_named(between, words, lsl, signal, tmp_path):
    lsl.script += [*chunks(signal, 0, 20), *between, *chunks(signal, 0, 20)]
    said = listen(tmp_path)[1]
    assert (said.count("timestamps went back"), words in said) == (1, True)


def test_a_wrong_unit_is_found_after_a_flat_start_and_can_be_replaced(lsl, signal, tmp_path):
    lsl.stated["get_channel_units"] = ["0"] * 19
    lsl.script += (script := [*chunks(signal * 0, 0, 12), *chunks(signal, 12, 30)])
    assert "give the right --unit" in listen(tmp_path, status=2)[1]
    assert list(tmp_path.glob("out/*")) == []
    lsl.script = deque(script)
    listen(tmp_path, "--unit", "uV")
    assert table(tmp_path, "scores")["score"].iloc[-10:].notna().all()


def test_what_a_stream_does_not_say_is_asked_for(lsl, signal, tmp_path):
    lsl.stated |= {"nominal_srate": 0, "get_channel_labels": None, "get_channel_units": None}
    said = listen(tmp_path, status=2)[1]
    assert all(flag in said for flag in ("--ch-names", "--sfreq", "--unit"))
    given = ("--sfreq", SFREQ, "--unit", "mV", "--ch-names")
    assert "has 2 labels, but" in listen(tmp_path, *given, "Fp1,Fp2", status=2)[1]
    lsl.script += chunks(signal / 1000, 0, 30)
    listen(tmp_path, *given, ", ".join(TEN_TWENTY))
    wanted = ictal.load_detector("pretrained").detect(
        signal[:, : 30 * SFREQ], sfreq=SFREQ, ch_names=TEN_TWENTY
    )
    np.testing.assert_allclose(
        table(tmp_path, "scores")["score"], wanted.scores["score"], atol=1e-4
    )


@pytest.mark.parametrize(
    ("stated", "later", "words"),
    [
        ({"name": "other"}, {}, "Those found are: other. To look on other machines too"),
        ({"channel_format": 3}, {}, "holds text"),
        ({"get_channel_units": ["-6"] * 18 + ["counts"]}, {}, "no voltage unit for"),
        ({}, {"nominal_srate": 500}, "came back with other channels"),
    ],
)
def test_a_stream_that_cannot_be_scored_says_why(stated, later, words, lsl, signal, tmp_path):
    lsl.stated, lsl.later = lsl.stated | stated, later
    lsl.script += [*chunks(signal, 0, 15), GONE]
    assert words in listen(tmp_path, status=2)[1]


def test_a_wrong_rate_and_two_streams_of_one_name_are_named(lsl, signal, tmp_path):
    lsl.script += chunks(signal, 0, 15)
    assert "timestamps show 256 Hz" in listen(tmp_path, "--sfreq", 200)[1]
    lsl.found *= 2
    assert "2 LSL streams are called" in listen(tmp_path, status=2)[1]


def test_following_a_file_prints_each_start_and_end(tmp_path):
    words = ("detect", night_with_seizures(), "--follow", "--idle-s", 0, "--out", "out", "--json")
    alarms = [json.loads(line) for line in call_ictal(tmp_path, *words).stdout.splitlines()]
    events = table(tmp_path, "events")
    assert [alarm["kind"] for alarm in alarms] == ["start", "end"] * max(len(events), 1)
    assert [alarm["time_s"] for alarm in alarms[::2]] == list(events["onset"])
    assert [alarm["event"]["duration"] for alarm in alarms[1::2]] == list(events["duration"])


SENDER = """
import subprocess, sys, time
import numpy as np, pylsl
from ictal.signals.lsl import _THIS_MACHINE
from ictal.signals.montages import TEN_TWENTY

pylsl.set_config_content(_THIS_MACHINE)
signal, name, began = np.load("signal.npy").T.copy(), sys.argv[1], pylsl.local_clock()
command = ["-m", "ictal", "detect", "--lsl", name, "--out", "out", "--scores", "--json"]
detect = subprocess.Popen([sys.executable, *command, "--idle-s", "4"])
for start_s, stop_s in ((0, 300), (312, 600)):
    info = pylsl.StreamInfo(name, "EEG", 19, 256, "float32", f"from {start_s}")
    info.set_channel_labels(list(TEN_TWENTY))
    info.set_channel_units("microvolts")
    outlet = pylsl.StreamOutlet(info)
    assert outlet.wait_for_consumers(60)
    own = np.arange(start_s * 256, stop_s * 256)
    outlet.push_chunk(signal[own], (began + own / 256).tolist())
    while not start_s and sum(len(f.read_bytes().splitlines()) for f in scores()) < 300 - 40:
        time.sleep(0.1)
    if start_s:
        sys.exit(detect.wait(120))
    time.sleep(1)
    del outlet
"""


@pytest.mark.slow
def test_a_real_outlet_in_a_namespace_with_only_loopback(signal, tmp_path):
    unshare = ["unshare", "--map-root-user", "--net"]
    tools = shutil.which("unshare") and shutil.which("ip")
    if not tools or subprocess.run([*unshare, "true"], check=False).returncode:
        pytest.skip("an outlet binds every interface, and no network namespace can be made here")
    np.save(tmp_path / "signal.npy", signal)
    scores = "import pathlib; scores = lambda: pathlib.Path().glob('out/*_scores.tsv')"
    write(tmp_path / "sender.py", scores + SENDER)
    command = [*unshare, "sh", "-c", 'ip link set lo up && exec python sender.py "$0"', NAME]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
    alarms = [json.loads(line) for line in done.stdout.splitlines()]
    assert_as_offline(tmp_path, alarms, offline_without(signal, 300, 312, tmp_path), 0.01)
