import pytest
from helpers import write, write_events

import ictal
from ictal import IctalError

CSV = "# duration = 3600.0000 secs\n#\nchannel,start_time,stop_time,label,confidence\n"


@pytest.fixture
def folders(tmp_path):
    """Six patients with a seizure each. The tool finds four, and raises two false alarms."""
    for i in range(6):
        name = f"sub-{i}_run-1_events.tsv"
        write_events(
            tmp_path / f"ref/sub-{i}/eeg" / name, [(1000, 1040)], 3600, "sz_foc" if i else "sz_gen"
        )
        write_events(
            tmp_path / "hyp" / name,
            [(1010, 1030, 0.9)] * (i < 4) + [(3000, 3010, 0.4)] * (i < 2),
            3600,
        )
    write(tmp_path / "ref/participants.tsv", "participant_id\nsub-0\n")
    write(tmp_path / "hyp/sub-0_run-1_scores.tsv", "onset\tduration\tscore\n")
    return tmp_path / "ref", tmp_path / "hyp"


def test_folders_are_pooled_and_no_patient_is_dropped(folders):
    found = ictal.score(*folders)
    assert [found[key] for key in ("hits", "misses", "false_alarms", "fp_per_day")] == [4, 2, 2, 8]
    assert found["patient_mean"]["f1"] == pytest.approx((2 / 3 + 2 / 3 + 1 + 1 + 0 + 0) / 6)
    assert found["patient_mean"]["patients"]["f1"] == 6
    assert found["intervals"]["sensitivity"][0] < 4 / 6 < found["intervals"]["sensitivity"][1]
    assert found["latency"]["median_s"] == 10
    assert found["by_onset"]["focal"]["sensitivity"] == 0.6
    assert [(point["threshold"], point["false_alarms"]) for point in found["curve"]] == [
        (0.4, 2),
        (0.9, 0),
    ]
    assert found["calibration"]["curve"]["seizure_share"] == [0, 1]
    assert {"fp_per_day", "duration_s"} <= found["notes"].keys()


def test_two_tools_are_compared_on_the_same_patients(folders):
    change = ictal.score(*folders, against=folders[0])["difference"]["sensitivity"]
    assert change["value"] == pytest.approx(-1 / 3)
    assert change["interval"][1] <= 0


def test_tusz_files_of_either_version(tmp_path):
    write(
        tmp_path / "ref/a_s001_t000.tse",
        "version = tse_v1.0.0\n\n0 20 bckg 1\n20 30 fnsz 1\n30 40 gnsz 1\n40 3600 bckg 1\n",
    )
    write(tmp_path / "ref/a_s001_t000.tse_bi", "0 20 bckg 1\n20 40 seiz 1\n40 3600 bckg 1\n")
    write(tmp_path / "hyp/a_s001_t000.csv_bi", f"{CSV}TERM,30,45,seiz,1\n")
    taes, epoch = (
        ictal.score(tmp_path / "ref", tmp_path / "hyp", method=m, channels=19)
        for m in ("taes", "epoch")
    )
    assert [taes[key] for key in ("hits", "misses", "false_alarms", "neureka")] == [
        0.5,
        0.5,
        0.25,
        50 - 15 - 7.5,
    ]
    assert (epoch["false_alarms"], epoch["fp_per_day"]) == (20, 120)


def test_an_undefined_figure_is_none(tmp_path):
    calm = write_events(tmp_path / "a.tsv", [], 60)
    found = ictal.score(calm, calm)
    assert [found[key] for key in ("sensitivity", "precision", "f1", "fp_per_day")] == [
        None,
        None,
        None,
        0,
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.unlink(), "no file for 1 recordings: sub-5_run-1"),
        (
            lambda file: write_events(file.with_name("sub-9_events.tsv"), [], 60),
            "would go uncounted",
        ),
        (
            lambda file: write_events(file.parent / "again" / file.name, [(1, 2)], 3600),
            "no file for 1",
        ),
        (lambda file: write(file, "onset\tduration\teventType\n0\t1800\tbckg\n"), "gives 1800 s"),
        (lambda file: write_events(file, [], 3599), "3600 s, but .* gives 3599 s"),
        (lambda file: write_events(file, [(3590, 3700)], 3600), "not within"),
        (lambda file: write_events(file, [(9, 5)], 3600), "no length"),
        (lambda file: write_events(file, [(1, 5)], 3600, "wobble"), "'wobble' is unknown"),
        (lambda file: write(file, ""), "needs a header"),
    ],
)
def test_nothing_becomes_a_silent_zero(folders, change, message):
    change(folders[1] / "sub-5_run-1_events.tsv")
    with pytest.raises(IctalError, match=message):
        ictal.score(*folders)


def test_repeated_names_are_matched_by_their_patients_folder(tmp_path):
    for patient, start in (("chb01", 100), ("chb21", 500), ("chb02", 900)):
        for side in ("ref/data", "hyp"):
            write_events(tmp_path / side / patient / "night_events.tsv", [(start, start + 9)], 3600)
    found = ictal.score(tmp_path / "ref", tmp_path / "hyp")
    assert {name: own["hits"] for name, own in found["patients"].items()} == {
        "chb01": 2,
        "chb02": 1,
    }


def test_a_table_named_after_an_ecg_file_is_matched(tmp_path):
    write_events(tmp_path / "ref/sub-1_run-1_ecg_events.tsv", [(10, 20)], 100)
    write_events(tmp_path / "hyp/sub-1_run-1_events.tsv", [(10, 20)], 100)
    assert ictal.score(tmp_path / "ref", tmp_path / "hyp")["hits"] == 1
