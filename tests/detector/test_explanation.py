"""An explanation is faithful: taking away what it names lowers the score, and the rest does not."""

import numpy as np
import pytest
from helpers import ROOT

import ictal
from ictal.corpora.simulator.signals import (
    POSITIONS,
    EegBuffer,
    Patient,
    Seizure,
    add_background,
    add_seizure,
)
from ictal.detector.bundle import PRETRAINED_BUNDLE, load_bundle
from ictal.detector.explanation import Explainer
from ictal.features.preprocessing import ComputedFrames
from ictal.models.runtime import raw_scores
from ictal.signals.channels import Channel
from ictal.signals.montages import MONTAGES
from ictal.signals.recording import ArrayRecording
from ictal.signals.timeline import Timeline

MODELS = ROOT / "tests/stored/release-0.1/project/build/models"
SPAN, SFREQ = (100, 160), 200


def simulated(ictal_channels):
    """The double banana, in which only some channels have a left temporal seizure."""
    rng = np.random.default_rng(3)
    traits = vars(Patient.draw(rng)) | {"sfreq": SFREQ, "focus": "T3", "ictal_gain": 1.5}
    buffer = EegBuffer(np.zeros((19, 200 * SFREQ), "f4"), Patient(**traits), rng)
    banana = MONTAGES.create("double-banana").derive(
        [Channel.from_label(n, SFREQ) for n in POSITIONS], ""
    )
    add_background(buffer)
    calm = banana.mix(buffer.eeg[banana.picks])
    add_seizure(buffer, Seizure(SPAN[0], SPAN[1] - SPAN[0], "fnsz"))
    chosen = np.array([ictal_channels(name) for name in banana.names])[:, None]
    signal = np.where(chosen, banana.mix(buffer.eeg[banana.picks]), calm)
    return ArrayRecording(20 * signal, SFREQ, banana.names)


def explained(folder, recording):
    manifest, predictor = load_bundle(folder)
    return Explainer(manifest, predictor, None, recording, SPAN).explain(0.8)


def test_the_leading_channels_are_those_without_which_the_signal_scores_low():
    found = explained(PRETRAINED_BUNDLE, simulated(lambda name: "T7" in name))
    named = {cause.name for cause in found.channels}
    assert named == {"F7-T7", "T7-P7"}
    assert all(SPAN[0] - 15 <= cause.from_s <= SPAN[0] + 30 for cause in found.channels)
    scores = ictal.load_detector("pretrained").detect(simulated(lambda name: False)).scores["score"]
    assert found.score > 0.5
    assert found.without_channels == pytest.approx(scores[slice(*SPAN)].mean(), abs=0.1)
    assert found.without_channels < 0.2


@pytest.mark.parametrize(
    "folder", [PRETRAINED_BUNDLE, MODELS / "trees/bundle", MODELS / "net/bundle"]
)
def test_the_named_features_matter_more_than_all_the_others(folder):
    recording, (manifest, predictor) = simulated(lambda name: True), load_bundle(folder)
    found, timeline = explained(folder, recording), Timeline(recording.segments)
    rows = slice(0, manifest.frame_bounds(timeline)[-1])
    ictal_, calm = (
        ComputedFrames(one, manifest)[rows] for one in (recording, simulated(lambda _: False))
    )
    groups = manifest.features.groups(calm.shape[-1])
    assert sorted(column for own in groups.values() for column in own) == list(
        range(calm.shape[-1])
    )
    named = np.isin(
        range(calm.shape[-1]), [c for cause in found.features for c in groups[cause.name]]
    )

    def score(taken):  # The same EEG with no seizure gives each feature's true quiet value.
        frames = np.where(taken, calm, ictal_)
        return raw_scores(predictor, manifest, frames, timeline)[slice(*SPAN)].mean()

    assert score(False) == pytest.approx(found.score, abs=0.02)
    assert score(named) < score(~named)
