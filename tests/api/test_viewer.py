"""`ictal review --serve`, as its own process, in Chromium and by plain HTTP, on simulated EEG."""

import csv
import http.client
import io
import json
import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import mne
import numpy as np
import pytest
from browser import chromium, tab
from epilepsy2bids.annotations import Annotations
from helpers import call_ictal, eeg_like, once, read, run, write, write_edf
from playwright.sync_api import expect

from ictal import IctalError
from ictal.api.corpora import corpora_at, given_settings
from ictal.api.viewer.analysis import Analysis
from ictal.api.viewer.session import Judgement, Session, StateQuery
from ictal.api.viewer.stays import stays_of
from ictal.core.digest import folder_digest
from ictal.corpora.simulator.signals import (
    POSITIONS,
    EegBuffer,
    Patient,
    Seizure,
    add_background,
    add_seizure,
)
from ictal.dataset.limits import Validation
from ictal.dataset.verdicts import Verdicts

NOTE = '=1+1;@x <img src=x onerror="alert(1)">'
expect.set_options(timeout=30_000)


@once
def ward(home):
    """anna has two files an hour apart, with a seizure in each. The table lists only the first."""
    rng = np.random.default_rng(3)
    patient = Patient(**vars(Patient.draw(rng)) | {"sfreq": 200, "ictal_gain": 1.5})
    for name, start in (
        ("anna/b.edf", "23.30.00"),
        ("anna/a.edf", "22.26.40"),
        ("bob/c.edf", "09.00.00"),
    ):
        add_background(buffer := EegBuffer(np.zeros((19, 200 * 200), "f4"), patient, rng))
        if "anna" in name:
            add_seizure(buffer, Seizure(100, 50, "cpsz"))
        signals = [*(20 * buffer.eeg).round(), eeg_like(1, 200 * 200)[0]]
        options = {"rates": 200, "start": f"01.02.21 {start}", "patient": "Secret_Name"}
        write_edf(home / "ward" / name, signals, labels=[*POSITIONS, "ECG"], **options)
    write(home / "ward/bob/<b>broken.edf", "no signal")
    return write(home / "ward/seizures.csv", "file,start,stop\nanna/a.edf,100,150").parent


@contextmanager
def serving(folder, *options):
    command = [sys.executable, "-m", "ictal", "review", ward(), "--serve", "--no-browser", *options]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.kill()


def press(page, *keys, saves=None):
    for key in keys:
        page.keyboard.press(key)
    if saves:
        expect(page.locator("#status")).to_contain_text(saves)


def go_to(page, text):
    press(page, "g")
    page.keyboard.type(text + "\n")


def scored(page):
    expect(page.locator("#progress")).to_have_attribute("data-finished", "true")


def standing(folder):
    store = Verdicts(folder / "verdicts")
    return sorted((one for key in store.keys() for one in store.of(key)), key=lambda one: one.id)  # noqa: SIM118


@pytest.mark.slow
def test_reading_a_stay(tmp_path):
    with (
        serving(tmp_path, "--at=anna/b.edf@0:30") as address,
        chromium() as browser,
        tab(browser, address, 1366) as page,
    ):
        eeg, rows = page.locator("#eeg"), page.locator("#rows tr")
        expect(eeg).to_have_attribute("data-start", "3828")  # b.edf starts 3,800 s after a.edf.
        press(page, "ArrowRight", "m", "ArrowUp", "-")
        expect(eeg).to_have_attribute("data-length", "15")
        assert eeg.get_attribute("data-start") == "3838"
        assert eeg.get_attribute("data-scale").startswith("100 µV (ECG")
        assert eeg.get_attribute("data-channels").startswith("F7-Fp1,")
        scored(page)
        press(page, "t")
        go_to(page, "22:27:13")
        expect(eeg).to_have_attribute("data-start", "30")
        expect(page.locator("#position")).to_contain_text("22:27:13 in a.edf")
        go_to(page, "later")
        expect(page.locator("#status")).to_contain_text("Type a time from 22:26:40 to 23:33:20")
        press(page, "Escape", "t")
        expect(page.locator("#overview .heatmaplayer image")).to_have_count(2)
        box = page.locator("#overview").bounding_box()
        page.mouse.click(box["x"] + 78 + (box["width"] - 88) / 2, box["y"] + 60)
        expect(page.locator("#position")).to_contain_text(
            "0:33:"
        )  # In the gap, at half of 4,000 s.

        expect(rows).to_contain_text(["label, found", "detection"])
        press(page, "Home", "n")
        expect(page.locator("#explanation")).to_contain_text("Leading channels: ")
        page.locator("#threshold").fill("1")
        expect(page.locator("#trial")).to_contain_text("lose 2 events (1 known seizure)")
        page.select_option("#filter", "not labelled")
        expect(rows).to_have_count(1)
        page.click("[data-tab=summary]")
        expect(page.locator("#totals")).to_contain_text("1 seizure, by labels and verdicts: 50 s")
        expect(page.locator("#burden .bars")).to_have_count(4)
        page.click("[data-tab=problems]")
        expect(page.locator("#problem-list")).to_contain_text("bob/<b>broken.edf")
        press(page, "j")
        expect(page.locator("#position")).to_contain_text("in c.edf")
        expect(eeg).to_have_attribute("data-start", "0")
        scored(page)
        press(page, "s")
        expect(page.locator("#status")).to_contain_text("Suggested: detected")
        expect(page.locator("#position")).to_contain_text("in b.edf")
        assert "Secret" not in page.content()
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_judging_restarting_and_exporting(tmp_path):
    before, failures = folder_digest(ward()), "status of (409|500)"
    with chromium() as browser:
        with (
            serving(tmp_path, "--reader=Zoë") as address,
            tab(browser, address, expected=failures) as page,
        ):
            scored(page)
            press(page, "n", ",", ",", "[", saves="Saved: seizure, 0:01:39 to 0:02:30")
            press(page, "y")
            page.select_option("#type", "sz_foc_ia")
            press(page, "Enter", "a")
            page.keyboard.type(NOTE + "\n")
            expect(page.locator("#opinions")).to_contain_text(
                f"sz_foc_ia, 0:01:39 to 0:02:30. {NOTE}"
            )
            with tab(browser, address, expected=failures) as other:
                scored(other)
                press(other, "n", "n")
                other.route("**/state*", lambda route: None)  # It does not hear of what follows.
                press(page, "n", "r", "1", saves="Saved: rejected as artefact")
                press(other, "u", saves="Not saved")
                expect(other.locator("#alert")).to_contain_text("in another tab")
            press(page, "u", saves="Saved: unsure")
            press(page, "z", saves="Undone: unsure")
            go_to(page, "20")
            press(page, "x", *["."] * 12, "x", saves="Saved: seizure, 0:00:20 to 0:00:26")
            go_to(page, "1:03:22")
            expect(page.locator("#eeg")).to_have_attribute("data-start", "3800")
            press(page, "ArrowRight")
            expect(page.locator("#eeg")).to_have_attribute("data-start", "3810")
            press(page, "d", saves="Saved: read, 1:03:20 to 1:03:40")
            (tmp_path / "verdicts").rename(tmp_path / "kept")
            write(tmp_path / "verdicts", "in the way")
            press(page, "D", saves="Not saved")
            (tmp_path / "verdicts").unlink()
            (tmp_path / "kept").rename(tmp_path / "verdicts")
            press(page, "d", saves="Saved: read")
            press(page, "z", saves="Undone: read")
            expect(page.locator("#alert")).to_contain_text("Not saved: read, 1:03:20 to 1:06:40")
            press(page, "Escape")
            expect(page.locator("#alert")).to_be_hidden()
        found = standing(tmp_path)  # The server was killed.
        assert [(one.kind, one.reader) for one in found] == [
            (kind, "Zoë") for kind in ("seizure", "rejected", "seizure", "read")
        ]
        assert (found[0].span, found[0].note, len(found[0].model)) == ((99, 150), NOTE, 20)

        with serving(tmp_path, "--reader=Ben") as address, tab(browser, address) as page:
            scored(page)
            expect(page.locator("#rows tr")).to_contain_text(
                ["Zoë: sz", "Zoë: sz_foc_ia", "Zoë: no: artefact"]
            )
            press(page, "n", "n", "n", "c", saves="Saved: seizure")
            expect(page.locator("#opinions li")).to_have_count(2)
            page.click("[data-tab=summary]")
            expect(page.locator("#agreement")).to_contain_text("Ben and Zoë agree on 0.0%")
            for kind in ("szcore", "edf", "csv"):
                with page.expect_download() as download:
                    page.click(f"[data-export={kind}]")
                download.value.save_as(tmp_path / kind)
    for kind in ("szcore", "edf"):
        with zipfile.ZipFile(tmp_path / kind) as packed:
            packed.extractall(tmp_path / "saved")
    assert Annotations.loadTsv(str(tmp_path / "saved/anna/a_events.tsv")).getEvents() == [
        (20, 26),
        (99, 150),
    ]
    tied = (tmp_path / "saved/anna/b_events.tsv").read_text().splitlines()[1:]
    assert [line.split("\t")[:3] for line in tied] == [["0.00", "20.00", "bckg"]]
    notes = mne.read_annotations(tmp_path / "saved/anna/a_verdicts.edf")
    assert (notes.onset.tolist(), notes.description[1]) == ([20, 99], f"sz_foc_ia (Zoë) {NOTE}")
    table = list(csv.DictReader(io.StringIO((tmp_path / "csv").read_text("utf-8-sig"))))
    assert (len(table), table[1]["note"][:10]) == (5, "'=1+1;'@x ")

    done = call_ictal(tmp_path, "verdicts", ward(), "--out", "out")
    assert "Cohen's kappa" in done.stderr
    assert "unread, unsure or tied" in done.stderr
    assert folder_digest(tmp_path / "out") == folder_digest(tmp_path / "saved", "*.tsv")
    assert (
        "would be replaced"
        in call_ictal(tmp_path, "verdicts", ward(), "--out", "out", status=2).stderr
    )
    assert folder_digest(ward()) == before


@pytest.mark.slow
def test_a_verdict_changes_only_the_event_that_it_is_on(tmp_path):
    def said():
        return sorted((one.span, one.kind, one.note) for one in standing(tmp_path))

    with serving(tmp_path) as address, chromium() as browser, tab(browser, address) as page:
        scored(page)
        press(page, "n")
        go_to(page, "2:00")
        press(page, "]", saves="Saved: seizure, 0:01:40 to 0:02:00")
        for time in ("2:10", "2:25"):
            go_to(page, time)
            press(page, "x")
        expect(page.locator("#selected-title")).to_contain_text("0:02:10, for 15 s")
        press(page, ".", ".", "]", ".", ".", "]", saves="Saved: seizure, 0:02:10 to 0:02:27")
        press(page, "p", "a")
        page.keyboard.type("first\n")
        press(page, saves="Saved: seizure, 0:01:40 to 0:02:00")
        assert said() == [((100, 120), "seizure", "first"), ((130, 147), "seizure", "")]
        press(page, "r", "1", saves="Saved: rejected")
        assert said() == [((100, 150), "rejected", "first"), ((130, 147), "seizure", "")]
        page.click("[data-tab=summary]")
        expect(page.locator("#totals")).to_contain_text("1 seizure, by labels and verdicts: 17 s")

        go_to(page, "30:00")
        press(page, "u", saves="The selected event is far away")
        press(page, "D", saves="between two files")
        write(next((tmp_path / "verdicts").glob("*/*.json")), "<<<<<<< HEAD")
        page.reload()
        expect(page.locator("#alert")).to_contain_text("anna/a.edf cannot be shown or changed")
        press(page, "ArrowRight")
        expect(page.locator("#eeg")).to_have_attribute("data-start", "10")


def unscored_session(root, reader):
    stays, problems = stays_of(corpora_at([root], root, given_settings(None, None)))
    analysis = Analysis(stays, None, Validation(), set(problems))
    session = Session(analysis, Verdicts(root.parent / "verdicts"), reader, "", (0, 0))
    return session, lambda **given: session.judge(stays[0], Judgement(**given))


def test_reading_a_file_rejects_no_seizure_that_it_shows(tmp_path):
    root = write_edf(tmp_path / "ward/p/a.edf", seconds=60).parents[1]
    write(root / "seizures.csv", "file,start,stop\np/a.edf,40,50")
    unscored_session(root, "A")[1](kind="seizure", span=(10, 20))
    session, judge = unscored_session(root, "B")
    judge(kind="read", span=(0, 60))
    assert [one.span for one in standing(tmp_path)[1:]] == [(0, 10), (20, 40), (50, 60)]
    assert session.state(session.stays[0], StateQuery())["seizures"] == [[10, 20], [40, 50]]


def test_a_seizure_may_cross_files_but_not_lie_in_a_gap(tmp_path):
    root = write_edf(tmp_path / "ward/p/a.edf").parents[1]
    write_edf(root / "p/b.edf", start="01.01.00 00.00.10", onsets=[*range(5), *range(20, 25)])
    session, judge = unscored_session(root, "A")
    with pytest.raises(IctalError, match="has no signal"):
        judge(kind="seizure", span=(18, 25))
    judge(kind="seizure", span=(8, 13))
    assert session.state(session.stays[0], StateQuery())["seizures"] == [[8, 13]]
    session.stays[0].start = None  # The files may then be hours apart.
    assert session.state(session.stays[0], StateQuery())["seizures"] == [[8, 10], [10, 13]]


def test_an_export_is_never_empty_in_silence_and_never_comes_back_as_labels(tmp_path):
    root = write_edf(tmp_path / "ward/p/a.edf").parents[1]
    unscored_session(root, "A")[1](kind="unsure", span=(2, 8), note="seizure")
    assert (
        "Nothing is settled" in call_ictal(tmp_path, "verdicts", root, "--out=o", status=2).stderr
    )
    call_ictal(tmp_path, "verdicts", root, "--format=edf", "--out", root)
    corpus = read(root)
    assert [(entry.path, entry.events) for entry in corpus.entries] == [("p/a.edf", [])]
    assert "an export of verdicts" in " ".join(one.message for one in corpus.problems)


@pytest.mark.slow
def test_the_server_answers_only_its_own_page(tmp_path):
    with serving(tmp_path) as address:
        place, verdict = urlsplit(address), {"kind": "read", "span": [0, 10]}
        own, as_json = place.path, {"Content-Type": "application/json"}
        assert (place.hostname, len(own)) == ("127.0.0.1", 34)

        def status(path, body=None, **headers):
            connection = http.client.HTTPConnection(place.hostname, place.port)
            text = body if isinstance(body, str | None) else json.dumps(body)
            connection.request("POST" if body else "GET", path, text, as_json | headers)
            found = connection.getresponse().status
            connection.close()
            return found

        saving = f"{own}api/stays/0/verdicts"
        assert [status(own + path) for path in ("", "main.js", "api/about")] == [200] * 3
        assert {status(path) for path in ("/", "/main.js", "/api/about", f"{own[:-2]}/")} == {403}
        assert status(own, Host=f"elsewhere.invalid:{place.port}") == 403
        for origin in ("http://elsewhere.invalid", "null", "http://127.0.0.1"):
            assert status(saving, verdict, Origin=origin) == 403
        assert status(saving, verdict, **{"Content-Type": "text/plain"}) == 415
        assert status(saving, verdict, **{"Content-Length": "70000"}) == 413
        assert {status(own + path) for path in ("../server.py", "%2e%2e/server.py")} == {404}
        faulty = [{"span": [9, 1]}, {"span": [1000, 1010]}, {"kind": "rejected"}, {"reader": "x"}]
        assert {status(saving, body) for body in ["{", *(verdict | one for one in faulty)]} == {400}
        pages = ("2/page?start_s=0", "0/page?start_s=nan", "0/page?start_s=0&length_s=9999")
        assert {status(f"{own}api/stays/{path}") for path in pages} == {400}
        assert not standing(tmp_path)
        assert status(saving, verdict, Origin=f"http://{place.netloc}") == 200
        taken = call_ictal(tmp_path, "review", ward(), "--serve", "--port", place.port, status=2)
        assert "Give --port another" in taken.stderr


@pytest.mark.parametrize(
    ("folder", "starts", "expected"),
    [
        ("p/", ["01 00.01.00", "01 00.00.00", "09 00.00.00"], [{"10": 0, "9": 60}, {"11": 0}]),
        ("p/", ["01 00.00.00"] * 3, [{"9": 0, "10": 10, "11": 20}]),
        ("", ["01 00.00.00", "01 00.00.10", "01 05.00.00"], [{"9": 0, "10": 10}, {"11": 0}]),
        ("", ["01 00.00.00"] * 3, [{"9": 0}, {"10": 0}, {"11": 0}]),
    ],
)
def test_files_form_stays_by_their_patients_and_start_times(folder, starts, expected, tmp_path):
    for number, start in enumerate(starts, start=9):
        write_edf(tmp_path / f"{folder}{number}.edf", start=start.replace(" ", ".01.20"))
    stays, _ = stays_of(corpora_at([tmp_path], tmp_path, given_settings(None, None)))
    assert [{Path(p.name).stem: p.offset_s for p in stay.parts} for stay in stays] == expected


@pytest.mark.slow
def test_the_scripts_pass_typescripts_checks(tmp_path):
    if not (shutil.which("npx") or os.environ.get("CI")):
        pytest.skip("Node.js is not installed. `.ci/run` installs Debian's.")
    settings = Path(__file__).with_name("viewer_tsconfig.json")
    listed = run(
        tmp_path, "npx", "--yes", "--package=typescript@5.9.3", "tsc", "--listFiles", "-p", settings
    )
    assert "static/main.js" in listed.stdout
