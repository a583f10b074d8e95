from collections import defaultdict

import mne
import pytest
from helpers import ALONE, catalog_of, read, seizures

from ictal.core.digest import folder_digest
from ictal.core.parallel import Compute
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.dataset.records import data_digest


def made(folder, compute=ALONE, **settings):
    simulate(folder, Simulation(**{"patients": 3, "recording_s": 20, **settings}), compute)
    return folder


def test_the_seed_alone_decides_the_bytes(tmp_path):
    first = folder_digest(made(tmp_path / "a"))
    assert folder_digest(made(tmp_path / "b", Compute(jobs=2))) == first
    assert folder_digest(made(tmp_path / "c", seed=1)) != first


def test_the_default_patients_cover_every_type_and_several_rates(tmp_path):
    records, patients = (
        catalog_of(made(tmp_path / "a", patients=36, recording_s=10)).records(),
        defaultdict(set),
    )
    for record in records:
        for event in record.seizures:
            patients[event.type].add(record.patient)
    counts = sorted(map(len, patients.values()))
    assert len(counts) == 7
    assert 8 <= counts[0] < counts[-1]
    assert len({record.channels[0].sfreq for record in records}) > 1
    assert all(record.simulated for record in records)


def test_its_identity_for_the_gate_outlasts_another_processors_rounding(tmp_path):
    def identity(**settings):
        return data_digest(catalog_of(made(tmp_path / "a", **settings)).records())

    first, path = identity(), min(tmp_path.rglob("*.edf"))
    path.write_bytes(path.read_bytes()[:-2] + b"\1\1")
    assert data_digest(catalog_of(tmp_path / "a").records()) == first != identity(seed=1)


def test_mne_reads_its_files(corpus):
    raw = mne.io.read_raw(next(corpus.rglob("*.edf")), verbose="error")
    assert (len(raw.ch_names), raw.ch_names[-1], raw.duration) == (20, "ECG", 120)


def test_the_long_preset_has_two_days():
    long = Simulation(preset="long")
    assert long.patients * long.recordings_per_patient * long.recording_s >= 48 * 3600


def test_seizures_can_be_given_a_length(tmp_path):
    spans = seizures(read(made(tmp_path / "c", seizure_s=[3, 4]))).values()
    assert {int(stop - start) for own in spans for start, stop in own} == {3}
    with pytest.raises(ValueError, match="shortest, longest"):
        Simulation(seizure_s=[4, 3])


def test_each_layout_holds_the_same_seizures(tmp_path):
    found = [
        read(made(tmp_path / layout, layout=layout)) for layout in ("bids", "tusz-v1", "tusz-v2")
    ]
    spans = [sorted(seizures(corpus).values()) for corpus in found]
    assert spans[0] == spans[1] == spans[2]
    assert all(corpus.simulated for corpus in found)


def test_a_part_of_it_is_still_called_simulated(corpus):
    assert read(corpus / "sub-sim01").simulated
