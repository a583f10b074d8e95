"""The limits that recordings must keep to, and which channels of a recording break them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from ictal.core.messages import some
from ictal.core.settings import Settings
from ictal.dataset.statistics import ChannelStatistics
from ictal.signals.channel_map import MAP_ADVICE
from ictal.signals.channels import (
    EARS,
    MARKED_BAD,
    NEARLY_TEN_TWENTY,
    NUMBERED,
    is_auxiliary,
    microvolts_per,
)
from ictal.signals.recording import Recording

Channels = Sequence[ChannelStatistics]
FAULTS = ("unitless", "flat", "clipped", "implausible", "faint")
NOT_KNOWN = "label not known"
_USUAL_REFERENCES = (*EARS, "TP9", "TP10", "Fpz", "AFz", "Fz", "FCz", "Cz", "CPz", "Pz")
_COARSE_UV, _COARSE_SHARE = 2, 1 / 8  # A step above both, as a share of the amplitude, is coarse.


class Validation(Settings):
    """Limits on the data. Those on channels apply to the EEG, or to the ECG where it is alone."""

    on_failure: Literal["stop", "exclude"] = "stop"
    """`exclude` goes on without the failing recordings, and reports what was lost. Its former
    name, `set-aside`, is accepted too."""
    min_channels: int = Field(1, ge=1)
    """The fewest channels that a recording may have."""
    min_sfreq: float = Field(100, gt=0)
    """The lowest sampling rate, in Hz."""
    min_duration_s: float = Field(1, ge=0)
    """The shortest recording."""
    min_amplitude_uv: float = Field(0.5, ge=0)
    """The lowest plausible amplitude, which is the median of a channel's standard deviation
    within each second. A few channels below it get a note. If most are, the recording fails."""
    max_amplitude_uv: float = Field(3000, gt=0)
    """The highest plausible amplitude."""
    max_flat_share: float = Field(0.5, ge=0, le=1)
    """A channel is flat if it is constant for more than this share of its seconds."""
    max_clipped_share: float = Field(0.1, ge=0, le=1)
    """A channel is clipped if more than this share of its samples is at the file's limits."""
    max_bad_channels: int = Field(0, ge=0)
    """How many channels of a recording may be flat, clipped or implausible, of each sort."""
    require_units: bool = True
    """Whether a blank or unknown unit fails. If not, it is taken as microvolts, with a note."""
    min_seizure_s: float = Field(1, gt=0)
    """The shortest seizure. A shorter one usually has times in another unit."""
    max_overrun_s: float = Field(1, ge=0)
    """How far an event may reach outside its recording."""

    @field_validator("on_failure", mode="before")
    @classmethod
    def _accept_former_name(cls, value: object) -> object:
        return "exclude" if value == "set-aside" else value

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.min_amplitude_uv >= self.max_amplitude_uv:
            raise ValueError("min_amplitude_uv must be below max_amplitude_uv.")
        return self


def judged(channels: Channels) -> list[ChannelStatistics]:
    """Return the channels that the limits apply to: the EEG, or the ECG if there is none."""
    eeg, ecg = ([c for c in channels if c.kind == kind] for kind in ("eeg", "ecg"))
    return eeg or ecg


def faults_of(channels: Channels, limits: Validation) -> dict[str, list[str]]:
    """Return the labels that have each of the `FAULTS`, among channels of one type."""
    references = _references(channels)
    flat = [c for c in channels if c.flat_share > limits.max_flat_share]
    live = [c for c in channels if c.flat_share <= limits.max_flat_share]
    weak = [c for c in live if c.typical_uv < limits.min_amplitude_uv]
    large = [c for c in channels if c.typical_uv > limits.max_amplitude_uv]
    mostly_weak = 2 * len(weak) > len(channels)
    found = (
        [c for c in channels if microvolts_per(c.unit) is None],
        [c for c in flat if c not in references],
        [c for c in live if c.clipped_share > limits.max_clipped_share],
        large + weak * mostly_weak,
        weak * (not mostly_weak),
    )
    return {fault: [c.label for c in own] for fault, own in zip(FAULTS, found, strict=True)}


def why_misscaled(channels: Channels, limits: Validation) -> str | None:
    """Say so if most channels have an amplitude that only a wrong unit would give."""
    if 2 * len(faults_of(own := judged(channels), limits)["implausible"]) <= len(own):
        return None
    units = {c.unit for c in own}
    cause = f"Check its unit, which is {some(map(repr, sorted(units)))}, and export it again."
    if not any(map(microvolts_per, units)):
        cause = "Its unit is blank or not a voltage, and was taken as µV. State it with --unit."
    return (
        f"the amplitude of most channels is about {median(c.typical_uv for c in own):.3g} µV, "
        f"outside {limits.min_amplitude_uv:g} to {limits.max_amplitude_uv:g} µV. {cause}"
    )


def use_of(channel: ChannelStatistics) -> str:
    """Say what a channel is used as, or why it is not."""
    if channel.kind in ("eeg", "ecg") or channel.excluded:
        return channel.excluded or channel.kind.upper()
    is_known = channel.kind != "other" or is_auxiliary(channel.label)
    return "neither EEG nor ECG" if is_known else NOT_KNOWN


def why_too_few(channels: Channels) -> str:
    """Return sentences to add, if a recording lacks EEG because its labels are not electrodes."""
    uses = Counter(map(use_of, channels))
    if uses["intracranial"]:
        return f" The file says that {uses['intracranial']} are intracranial, not scalp EEG."
    series = " A numbered series is not taken for 10-20 positions." * bool(uses[NUMBERED])
    return f"{series} {MAP_ADVICE}" if uses[NUMBERED] or uses[NOT_KNOWN] else ""


def remarks(channels: Channels, limits: Validation) -> Iterator[tuple[str, str]]:
    """Yield a check and a message for each thing about the channels that is worth a note."""
    uses, eeg = [use_of(c) for c in channels], [c for c in channels if c.kind == "eeg"]

    def used_as(*wanted: str) -> list[str]:
        return [c.label for c, use in zip(channels, uses, strict=True) if use in wanted]

    if bad := used_as(MARKED_BAD):
        yield "bad channels", f"marked as bad, and so left out: {some(bad)}."
    if references := _references(eeg):
        names = some(c.label for c in references)
        yield "reference", f"{names} is constant, and is taken to be the reference."
    lost = used_as(NOT_KNOWN, NUMBERED, "intracranial")
    # The spare inputs beside a whole 10-20 set are no loss, and nor are one or two.
    is_most = len(eeg) < NEARLY_TEN_TWENTY and len(lost) > max(len(eeg), 2)
    if judged(channels) and (is_most or NUMBERED in uses):
        count = f"{len(lost)} of its {len(channels)} channels"
        yield "unused channels", f"{count} are not used: {some(lost)}.{why_too_few(channels)}"
    coarse = [c for c in eeg if c.step_uv > max(_COARSE_UV, _COARSE_SHARE * c.typical_uv)]
    if 2 * len(coarse) > len(eeg) and not why_misscaled(channels, limits):
        step, size = median(c.step_uv for c in coarse), median(c.typical_uv for c in coarse)
        yield (
            "resolution",
            f"its amplitude moves in steps of {step:.3g} µV, which is coarse for a signal of "
            f"{size:.3g} µV. Export it again with a narrower physical range.",
        )


def recording_problems(recording: Recording, channels: Channels, limits: Validation) -> list[str]:
    """Say what validation would of one recording's file and channels, without its labels."""
    own = judged(channels)
    found = {fault: some(labels) for fault, labels in faults_of(own, limits).items()}
    amplitudes = f"{limits.min_amplitude_uv:g} to {limits.max_amplitude_uv:g} µV"
    messages = {
        "unitless": "the unit is blank or not a voltage for {}, and is taken as µV. See --unit.",
        "implausible": f"the amplitude is outside {amplitudes} for {{}}. Check the unit.",
        "flat": "flat channels: {}.",
        "clipped": "clipped channels: {}.",
        "faint": f"under {limits.min_amplitude_uv:g} µV: {{}}.",
    }
    return [
        *(f"{note}." for note in recording.notes),
        *(messages[fault].format(labels) for fault, labels in found.items() if labels),
        *(message for _, message in remarks(channels, limits)),
    ]


def _references(channels: Channels) -> list[ChannelStatistics]:
    """Return the reference, if it is stored as a constant channel among others that are live."""
    constant = [c for c in channels if c.kind == "eeg" and not c.std_uv and not c.clipped_share]
    found = [c for c in constant if c.name in _USUAL_REFERENCES or len(set(c.leads.split())) == 1]
    is_one = len(found) == 1 or all(c.name in EARS for c in found)
    return found if is_one and len(constant) < len(channels) else []
