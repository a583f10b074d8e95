import json
import re

import numpy as np
import pytest
from browser import opened
from helpers import catalog_of, noise, write, write_edf

from ictal import IctalError
from ictal.corpora.corpus import CorpusSettings
from ictal.dataset.catalog import Catalog
from ictal.dataset.limits import Validation
from ictal.dataset.validation import problems, validate

CORPORA = {"c": CorpusSettings()}
MARKUP = "<img src=x onerror=alert(1)>$x"
FAULTS = {
    "unreadable": "unreadable",
    "gone": "missing file",
    "no eeg": "channels",
    "slow": "rate",
    "blank": "unit",
    "volts": "amplitude",
    "flat": "flat",
    "clipped": "clipped",
    "twin": "two patients",
    "odd": "label",
    "late": "event outside",
    "backwards": "event length",
    "overlap": "event overlap",
    MARKUP: "flat",
}


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    root = tmp_path_factory.mktemp("data") / "c"
    live = noise(2, 1000)
    options = {
        "no eeg": {"labels": ["SpO2"], "signals": noise(1, 1000, 100)},
        "slow": {"rates": 50, "signals": noise(2, 500, 101)},
        "blank": {"unit": ""},
        "volts": {"unit": "V"},
        "flat": {"signals": [live[0], np.zeros(1000)]},
        MARKUP: {"signals": [live[1], np.zeros(1000)]},
        "clipped": {"signals": np.where(noise(2, 1000, 1) > 60, 32767, live), "unit": "nV"},
        "twin": {"signals": live},
    }
    # Fixed seeds, or a digest or an amplitude would now and then spell the year of birth.
    for seed, name in enumerate([*FAULTS, "good"], start=2):
        own = {"signals": noise(2, 1000, seed)} | options.get(name, {})
        write_edf(root / f"p/{name}.edf", patient="Jane Doe 02-MAY-1951", **own)
    write_edf(root / "q/twin.edf", live, patient="renamed")
    write(root / "p/unreadable.edf", "junk")
    (root / "p/gone.edf").unlink()
    rows = [
        "good,1,2",
        "gone.edf,1,2",
        "odd,1,2,wobble",
        "late,9,30",
        "backwards,5,4",
        "overlap,1,5",
        "overlap,4,6",
    ]
    write(root / "seizures.csv", "\n".join(["file,start,stop,type", *(f"p/{row}" for row in rows)]))
    return catalog_of(root)


def test_every_fault_is_found_in_one_pass(catalog):
    found = {(p.path, p.check) for p in problems(catalog, Validation()) if p.severity == "error"}
    assert found == {(f"c/p/{name}.edf", check) for name, check in FAULTS.items()} | {
        ("c/q/twin.edf", "two patients")
    }


def test_limits_can_be_loosened_and_the_fault_is_still_noted(catalog):
    found = problems(catalog, Validation(min_sfreq=50, max_bad_channels=1, require_units=False))
    outcome = {p.path[4:-4]: p.severity for p in found}
    assert (outcome.get("slow"), outcome["flat"], outcome["blank"]) == (None, "note", "note")


@pytest.mark.slow
def test_a_failure_stops_and_names_the_files_as_great_expectations_found_them(catalog, tmp_path):
    with pytest.raises(IctalError, match="on_failure to exclude") as caught:
        validate(catalog, Validation(), CORPORA, tmp_path / "report.json", tmp_path / "docs")
    assert all(f"c/p/{name}.edf" in str(caught.value) for name in FAULTS)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["problems"] == [problem._asdict() for problem in problems(catalog, Validation())]
    pages = "".join(page.read_text() for page in (tmp_path / "docs").rglob("*.html"))
    assert "c/p/slow.edf" in pages
    assert "<img src=x" not in pages
    assert not re.search(r"(src|href)=.?(https?:)?//|url\(|@import", pages)
    with opened(tmp_path / "docs/index.html") as index:
        assert index.locator("tr", has_text="signals").inner_text().split()[1] == "failed"
    with opened(next((tmp_path / "docs/validations/signals").rglob("*.html"))) as page:
        assert "c/p/slow.edf" in page.inner_text("body")


@pytest.mark.slow
def test_excluding_counts_what_is_lost(catalog, tmp_path):
    kept = validate(
        catalog, Validation(on_failure="exclude"), CORPORA, tmp_path / "r.json", tmp_path / "d"
    )
    assert [record.id for record in kept.records()] == ["c/p/good.edf"]
    lost = json.loads((tmp_path / "r.json").read_text())["set_aside"]
    assert lost == {"recordings": 15, "duration_s": 130, "seizures": 5}


def test_the_former_name_of_exclude_is_accepted():
    assert Validation(on_failure="set-aside") == Validation(on_failure="exclude")


@pytest.mark.slow
def test_a_dataset_with_nothing_left_stops_even_so(catalog, tmp_path):
    with pytest.raises(IctalError, match="No recording of c passes"):
        validate(
            catalog.without(["c/p/good.edf"]),
            Validation(on_failure="exclude"),
            CORPORA,
            tmp_path / "r",
            tmp_path / "d",
        )


def test_a_poor_ecg_beside_good_eeg_is_only_a_note(tmp_path):
    write_edf(tmp_path / "p/a.edf", [noise(1, 500)[0], np.zeros(500)], labels=["Cz", "ECG"])
    assert ("ecg", "note") in {
        (p.check, p.severity) for p in problems(catalog_of(tmp_path), Validation())
    }


def test_the_catalog_survives_saving_and_holds_no_name_or_path(catalog, tmp_path):
    catalog.save(tmp_path / "saved")
    loaded = Catalog.load(tmp_path / "saved")
    assert loaded.records() == catalog.records()
    text = "".join(table.to_csv() for table in vars(loaded).values())
    assert not [word for word in ("Jane", "1951", str(tmp_path.parent)) if word in text]


def test_ids_of_two_corpora_cannot_collide(tmp_path):
    for name in "ab":
        write_edf(tmp_path / name / "p1/x.edf")
    records = Catalog.join([catalog_of(tmp_path / name) for name in "ab"]).records()
    assert [(r.id, r.patient) for r in records] == [("a/p1/x.edf", "a/p1"), ("b/p1/x.edf", "b/p1")]
