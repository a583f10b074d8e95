"""The report and the review in Chromium, on a corpus whose names and labels hold markup."""

import base64
import csv
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from browser import opened
from helpers import (
    ROAMING,
    TREES,
    TYPES,
    copy_project,
    new_project,
    once,
    read,
    record,
    run,
    run_stages,
    set_params,
    tiny_corpus,
    version_folder,
    write,
    write_edf,
    write_events,
)

import ictal
from ictal.experiments.runs import SearchResult, Trial
from ictal.experiments.tuning import importances
from ictal.pipeline.project import Project
from ictal.report.detection import DetectionRenderer
from ictal.report.markdown import table
from ictal.report.pages import layout, review, traces
from ictal.signals.montages import TEN_TWENTY
from ictal.signals.recording import ArrayRecording

pytestmark = pytest.mark.slow
MARKUP = "<img src=x onerror=alert(1)></script><b>a</b>"
PATIENT = '<a href="x">p</a>'
SEARCH = {"trials": 3, "space": {"augment.scale.spread": {"low": 0, "high": 0.5}}}
SMALL = {"optimizer": {"epochs": 2, "lr": 0.01}, "search": SEARCH}
LEAKY = TREES | {"leaky_split": {"by": "window", "folds": 2}}


@once
def ward_project(home):
    corpus, data = tiny_corpus(), home / "ward"
    data.mkdir()
    shutil.copy(corpus / "dataset_description.json", data)
    rows = []
    for at, entry in enumerate(read(corpus).entries):
        shutil.copy(corpus / entry.path, data / f"r{at}.edf")
        own = [(e.onset_s, e.duration_s, e.type if rows else MARKUP) for e in entry.events]
        patient = PATIENT if at < 2 else entry.patient
        rows += [(f"r{at}.edf", patient, *row) for row in own or [("", "", "")]]
    columns = ["file", "patient", "start", "duration", "type"]
    pd.DataFrame([*rows, ("<i>.edf", "q", 1, 5, "sz")], columns=columns).to_csv(
        data / "seizures.csv", index=False
    )
    experiments = {"trees": TREES, "net": ROAMING | SMALL, "leak": LEAKY, "types": TYPES}
    root = new_project(data.parent / "project", experiments, data=data)
    changes = {"corpora.ward.labels": {"<img*": "sz_foc"}, "validation.on_failure": "exclude"}
    set_params(root, changes)
    return run_stages(root, last="page").root


@pytest.fixture
def project(tmp_path_factory):
    return Project(copy_project(ward_project(), tmp_path_factory.mktemp("pages") / "project"))


def injected(page):
    return page.locator("main img, main a[href], main i, main p b, main td b").count()


def content(file):
    pattern = r'<section id="viewer">.*?application/json">(.*?)</script>'
    return json.loads(re.search(pattern, file.read_text(), re.DOTALL)[1])


def microvolts(clip):
    rows = np.frombuffer(base64.b64decode(clip["samples"]), "<i2").reshape(len(clip["rows"]), -1)
    return {row["name"]: own * row["step_uv"] for row, own in zip(clip["rows"], rows, strict=True)}


@pytest.mark.parametrize("width", [1200, 360])
def test_the_report_answers_its_five_questions_in_order(project, width):
    metrics = json.loads(project.metrics_file.read_text())
    with opened(project.page_file, width) as page:
        numbers = [title[:2] for title in page.locator("main > h2").all_inner_texts()]
        assert numbers == ["1.", "2.", "3.", "4.", "5."]
        simulated, leaky = page.locator("h1 ~ .banner").all_inner_texts()
        assert (simulated[:9], leaky[:21]) == ("Simulated", "Leaky split: in leak,")
        said = page.inner_text("main")
        for name in ("trees", "net"):
            assert f"{name}\t{metrics[name]['cv']['auroc']:.3f} (" in said
        assert f"Champion: {project.registry('detection').history.champion}. Promoted" in said
        assert "Data validation excluded 1 recording" in said
        plots = page.locator("figure.plot")
        assert plots.count() == page.locator("figure.plot .js-plotly-plot").count() > 14
        assert min(plot.bounding_box()["width"] for plot in plots.all()) > 300
        ticks = page.locator(".ytick text").all_text_contents()
        assert {f"ward/{PATIENT}", "augment.scale.spread"} < set(ticks)
        assert "ward/<i>.edf" in page.text_content("main")
        assert not injected(page)
        assert not page.locator("#viewer, svg a").count()


def test_a_warning_about_patient_ids_is_a_banner_above_the_results(project):
    validation = json.loads(project.validation_file.read_text())
    warning = {"path": "ward", "check": "patient id", "message": MARKUP, "severity": "note"}
    validation["problems"].append(warning)
    project.validation_file.write_text(json.dumps(validation))
    with opened(ictal.write_report(project=project.root)) as page:
        assert MARKUP in page.locator("main > .banner:not(h2 ~ *)").all_inner_texts()
        assert not injected(page)


def test_the_report_and_the_card_are_in_mlflow_and_signal_is_not(project):
    before = project.page_file.read_bytes()
    file = ictal.write_report(signal=True, project=project.root)
    with opened(file) as page:
        assert "holds patients' signal" in page.locator(".banner").last.inner_text()
        assert page.locator("#eeg .scatterlayer .trace").count() > 18
    assert project.page_file.read_bytes() == before
    run(project.root, "git", "check-ignore", file)
    client = project.tracking_store.client
    champion = client.get_model_version_by_alias("detection", "champion")
    kept = {one.path for one in client.list_artifacts(champion.run_id)}
    assert {"index.html", "model_card.md"} < kept
    assert file.name not in kept


def test_each_version_has_a_card_and_the_report_follows_a_promotion(project):
    registry = project.registry("detection")
    version = registry.history.find("net")
    card = registry.card(version).read_text()
    for words in (
        "Trained on ward (simulated), 3 folds by patient; tuned on these folds",
        f"{version.value:.3f} (",
        "Any rate from 90 Hz",
        "not been tested on another corpus",
    ):
        assert words in card
    assert (
        "training patients"
        in version_folder(project.root, 1, "seizure-type").with_suffix(".md").read_text()
    )
    other = next(one for one in registry.history.versions if one != registry.history.champion)
    ictal.promote(other.number, reason=MARKUP, project=project.root)
    with opened(project.page_file) as page:
        assert f"{other}. Promoted by a person: {MARKUP}" in page.inner_text("main")


@pytest.mark.parametrize("width", [1200, 360])
def test_the_review_steps_between_events(project, tmp_path, width):
    entry = next(e for e in read(project.data / "ward").entries if e.events and e.path[0] == "r")
    path, options = project.data / "ward" / entry.path, {"model": "net", "project": project.root}
    with opened(ictal.review(path, tmp_path, **options), width) as page:
        assert f"labelled {MARKUP}" in page.inner_text("table")
        assert "This recording is simulated" in page.inner_text("main")
        assert not injected(page)
    labels = write_events(tmp_path / "mine.tsv", [(20, 30), (90, 100)], 120)
    with opened(ictal.review(path, tmp_path / "a.html", labels=labels, **options), width) as page:

        def shown():
            return page.evaluate("eeg.layout.xaxis.range")

        page.select_option("#events", label=page.locator("option", has_text="0:00:20").inner_text())
        names = [name.strip("● ") for name in page.locator("#eeg .ytick").all_text_contents()]
        assert " ".join(names[:5]) == "Fp1-F7 F7-T7 T7-P7 P7-O1 Fp2-F8"
        assert names[16:] == ["Fz-Cz", "Cz-Pz", "ECG"]
        assert "Leading channels, by the model" in page.inner_text("#about")
        assert 1 <= page.locator("#eeg .ytick", has_text="●").count() <= 4
        assert shown() == (first := [18, 28] if width > 640 else [19, 24])
        page.keyboard.press("ArrowRight")
        assert shown()[0] > first[0]
        page.keyboard.press("p")
        assert shown() == first
        page.click("text=Page ▷")
        assert shown()[0] == first[1]
        page.keyboard.press("+")
        assert page.locator("#eeg .annotation").all_text_contents() == ["100 µV", "1 s"]


def test_negative_is_up_at_the_scale_bars_size(tmp_path):
    signal = np.zeros((19, 6000))
    wave = np.sin(2 * np.pi * 5 * np.arange(6000) / 200)
    signal[TEN_TWENTY.index("T7")] = 100 * wave + 900 + 50 * np.sin(np.pi * np.arange(6000) / 2)
    marks = traces.Marks(np.empty((0, 2)), np.empty((0, 2)))
    clip = traces.clip(
        ArrayRecording(signal, 200, TEN_TWENTY), traces.Moment("", 14, 16), marks, 60
    )
    rows, expected = microvolts(clip), 100 * np.sin(2 * np.pi * 5 * np.arange(22 * 160) / 160)
    assert clip["start_s"] == 4
    np.testing.assert_allclose(rows["T7-P7"], expected, atol=2.5)  # The offset and mains are gone
    np.testing.assert_allclose(rows["F7-T7"], -expected, atol=2.5)
    assert {row["name"] for row in clip["rows"] if row["leads"]} == {"F7-T7", "T7-P7"}
    with opened(write(tmp_path / "a.html", layout.page("", [traces.viewer([clip])]))) as page:
        drawn = {one["name"]: one["y"] for one in page.evaluate("eeg.data")}
        assert page.locator("#eeg .annotation").first.text_content() == "200 µV"
    bar = drawn["scale"][0] - drawn["scale"][1]
    assert drawn["T7-P7"][8] + 2 == pytest.approx(-bar / 2, abs=0.02)  # +100 µV, on the third row


def test_many_events_a_gap_and_flat_signal_keep_the_review_small(project, tmp_path, monkeypatch):
    monkeypatch.setattr(review, "_BUDGET_S", 60)
    signals = np.random.default_rng(0).integers(-50, 50, (2, 20000)) * (np.arange(20000) < 15000)
    onsets = [*range(100), *range(500, 600)]
    path = write_edf(tmp_path / "a.edf", signals, onsets=onsets, patient="Jane Doe")
    spans = [(5, 90), (95, 99), (300, 310), (510, 520), (530, 540)]
    labels = write_events(tmp_path / "labels.tsv", spans, 600)
    file = ictal.review(path, tmp_path, labels=labels, model="net", project=project.root)
    found = content(file)
    starts = [(clip["start_s"], clip["length"] / 160) for clip in found["clips"]]
    assert starts == [(0, 20), (85, 15), (500, 20)]
    assert set(found["overview"]["scores"][100:500]) == {None}
    with opened(file) as page:
        said = page.inner_text("main")
        assert re.search(r"no signal for \d+ events.*", said)
        assert "s are unscored" in said
        assert said.count("labelled sz\t") == len(spans)
        for _ in spans:
            page.keyboard.press("n")
    assert "Jane" not in file.read_text()


def test_a_models_own_output_is_not_passed_off_as_labels(project, tmp_path, capsys):
    path = shutil.copy(project.data / "ward/r1.edf", tmp_path / "n.edf")
    options = {"model": "trees", "project": project.root}
    (found,) = ictal.detect(path, tmp_path, **options)
    assert "will be read as its labels" in capsys.readouterr().err
    assert "exactly this model" in ictal.review(path, tmp_path, **options).read_text()
    write(tmp_path / "seizures.csv", "")
    with pytest.raises(ictal.IctalError, match=r"seizures\.csv.*Or give --labels"):
        ictal.review(path, tmp_path, **options)
    assert ictal.review(path, tmp_path, labels=found, **options).is_file()


def test_no_saved_cell_is_a_formula(tmp_path):
    cells = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", 'a;=1,"b"', "-0.25", MARKUP]
    file = write(tmp_path / "a.html", layout.page(MARKUP, [table(["=x"], zip(cells))]))
    with opened(file) as page:
        assert page.title() == page.inner_text("h1") == MARKUP
        with page.expect_download() as download:
            page.click("text=Save as CSV")
        lines = download.value.path().read_text("utf-8-sig").splitlines()
    saved = ["'=x", "'=1+1", "'+SUM(A1)", "'-2+3", "'@cmd", 'a;\'=1,"b"', "-0.25", MARKUP]
    assert [cell for (cell,) in csv.reader(lines)] == saved


def test_the_worst_mistakes_by_hand():
    one = record("p", [(100, 110), (400, 460), (700, 720)], [(0, 1500)])
    score = np.full(1500, 0.1)
    score[[105, 430, 704, 1000, 1300]] = 0.3, 0.2, 0.9, 0.7, 0.8
    columns = {"recording": "p", "onset": np.arange(1500.0), "score": score, "event": score > 0.5}
    found = DetectionRenderer().mistakes(pd.DataFrame(columns), {"p": one})
    assert [[m[1:4] for m in worst] for worst in found.worst.values()] == [
        [(400, 460, 0.2), (100, 110, 0.3)],
        [(1300, 1301, 0.8), (1000, 1001, 0.7)],
    ]
    assert found.delays_s == [None, None, 4]


def test_importances_find_the_setting_that_matters():
    rng = np.random.default_rng(0)
    values = [
        {"lr": 10 ** rng.uniform(-5, 0), "idle": rng.random(), "kind": ("a", None)[n % 2]}
        for n in range(30)
    ]
    trials = [
        Trial(state="complete", values=v, objective=np.log(v["lr"]), after_fold={}, error=None)
        for v in values
    ]
    search = SearchResult.untuned().replace(values=values[0], trials=trials)
    assert importances(search)["lr"] > 0.8
    assert importances(search.replace(trials=trials[:2])) == {}
