"""Applying a trained model to a Lab Streaming Layer (LSL) stream."""

import math
import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path

import numpy as np

from ictal.api.corpora import ChannelMaps, checked, given_settings, limits_of
from ictal.api.detection import load_models, notes_on_unscored, output_kinds
from ictal.api.live import CHECK_AFTER_S, LiveOutput, OnAlarm, stoppable
from ictal.core.files import as_paths, atomic
from ictal.core.messages import IctalError, counted, say, some
from ictal.corpora.corpus import CorpusSettings
from ictal.dataset.limits import Validation
from ictal.detector.detection import Detection, timed_table, write_rows
from ictal.detector.detector import Detector
from ictal.detector.stream import Stream
from ictal.signals.channel_map import Corrections
from ictal.signals.channels import microvolts_per
from ictal.signals.lsl import Description, Receiver
from ictal.signals.recording import ArrayRecording, Recording, Segment
from ictal.signals.timestamps import HELD_S, Piece, Regularizer

_SILENT_S = 5  # A stream that sends nothing for this long is taken as lost.
_RATE_TOLERANCE = 0.05


def follow_lsl(
    name: str,
    out: str | PathLike[str],
    *,
    model: str | PathLike[str] | None = None,
    scores: bool = False,
    contributions: bool = False,
    idle_s: float = 60,
    network: bool = False,
    on_alarm: OnAlarm = None,
    project: str | PathLike[str] = ".",
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    channel_map: ChannelMaps = None,
    unit: str | None = None,
) -> list[Path]:
    """Find the seizures in a Lab Streaming Layer (LSL) stream. This needs the extra `lsl`.

    The output files are those of `detect`, and `<stem>_lost.tsv`, which lists the signal that did
    not arrive. Their stem is the stream's name and the time at which it was found. Times are in
    seconds from the first sample. The function returns on Ctrl-C, or once the stream stays away.

    Parameters
    ----------
    name : str
        The stream's name. It need not be there yet.
    out : str or path-like
        The folder to write to. It is made if need be.
    model : str or path-like, optional
        The detector, named as for `load_detector`. The default is the project's champion, or
        "pretrained" outside a project.
    scores : bool, default False
        Also write each second's score, to `<stem>_scores.tsv`.
    contributions : bool, default False
        Also write each channel's contribution to each second's score, to `<stem>_shares.tsv`.
    idle_s : float, default 60
        Stop once no sample has come for this many seconds. `math.inf` waits for ever.
    network : bool, default False
        Look on other machines too, as LSL's own configuration says. LSL reads that once in a
        process, so this has no effect after any earlier use of LSL.
    on_alarm : callable, optional
        Is called with a dict when an event starts or ends, and when signal is lost or comes back.
    project : str or path-like, default "."
        The project in which models are looked up by name.
    sfreq : float, optional
        The sampling rate in Hz, in place of the stream's own.
    ch_names : sequence of str, optional
        The label of each channel, in place of the stream's own.
    channel_map : str, path-like, mapping, or a list of them, optional
        The electrode of each label, as for `detect`.
    unit : str, optional
        The unit of the channels for which the stream gives none, such as "uV".

    Returns
    -------
    list of Path
        The output files.

    Raises
    ------
    IctalError
        If the model cannot be loaded, the stream is not found or comes back with other channels,
        its labels, unit or rate are not known, or all of its signal is unscored.
    """
    (folder,), given = as_paths(out), given_settings(channel_map, unit)
    models = load_models(model, False, project, contributions=contributions)
    receiver, heard = Receiver(name, network=network), time.monotonic()
    with stoppable() as stop:
        say(f"Looking for the LSL stream {name!r}{' on this machine' * (not network)}.")
        receiver.look()
        while not receiver.description:
            if stop.is_set() or time.monotonic() - heard > idle_s:
                raise _not_found(name, receiver.seen, network)
            receiver.look()
        like = _like(f"the LSL stream {name!r}", receiver.description, sfreq, ch_names, given)
        stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:50] + f"_{like.start:%Y%m%dT%H%M%S}"
        kinds = [*output_kinds(scores, contributions), "lost"]
        files = {kind: folder / f"{stem}_{kind}.tsv" for kind in kinds}
        scorer = _Scorer(models.detector, like, limits_of(project), files, name, on_alarm)
        say(
            f"Scoring it with {models.name}, trained on {models.detector.trained_on}. Scores are "
            f"at most {scorer.delay_s:.0f} s behind the signal."
        )
        heard = time.monotonic()
        try:
            while not stop.is_set():
                if pulled := receiver.pull():
                    scorer.push(*pulled)
                    heard = time.monotonic()
                elif (silent_s := time.monotonic() - heard) > idle_s:
                    break
                elif silent_s > _SILENT_S or not receiver.is_connected:
                    scorer.lose()
                    receiver.look()
        finally:
            scorer.close()
    scorer.report()
    return list(files.values())


def _not_found(name: str, seen: set[str], network: bool) -> IctalError:
    others = f" Those found are: {some(sorted(seen))}." if seen else ""
    advice = "" if network else " To look on other machines too, give --lsl-network."
    return IctalError(f"No LSL stream called {name!r} was found.{others}{advice}")


def _like(
    name: str,
    stated: Description,
    sfreq: float | None,
    ch_names: Sequence[str] | None,
    given: CorpusSettings,
) -> Recording:
    """Return a recording with the stream's channels, or ask for what is not known of them."""
    labels, count = list(ch_names or stated.labels), len(stated.labels)
    if len(labels) != count:
        raise IctalError(f"--ch-names has {len(labels)} labels, but {name} has {count} channels.")
    rate = stated.sfreq if sfreq is None else sfreq
    lacking = {
        f"the labels of its {count} channels, in order (--ch-names Fp1,Fp2,...)": not any(labels),
        "its sampling rate (--sfreq 256)": not stated.sfreq and sfreq is None,
        "its unit (--unit uV)": not (given.unit or any(map(microvolts_per, stated.units))),
    }
    if asked := [what for what, is_lacking in lacking.items() if is_lacking]:
        raise IctalError(f"Give what {name} does not say: {'; '.join(asked)}.")
    like = ArrayRecording(np.zeros((count, 1)), rate, labels)
    like.name, like.start = name, datetime.now().replace(microsecond=0)
    like.channels = [replace(c, unit=u) for c, u in zip(like.channels, stated.units, strict=True)]
    return Corrections({}, given.channel_map, given.unit).applied_to(like)


class _Scorer:
    """Takes samples as they come, mends or reports what is missing, and keeps the outputs."""

    def __init__(
        self,
        detector: Detector,
        like: Recording,
        limits: Validation,
        files: dict[str, Path],
        source: str,
        on_alarm: OnAlarm,
    ) -> None:
        self._like, self._limits, self._setup = like, limits, detector._setup(like)
        self._picks, self._sfreq = list(self._setup.derivation.picks), like.channels[0].sfreq
        gains = [microvolts_per(channel.unit) for channel in like.channels]
        if unknown := [like.channels[at].label for at in self._picks if not gains[at]]:
            raise IctalError(f"{like.name} gives no voltage unit for {some(unknown)}. Give --unit.")
        self._gains = np.array([gain or 1 for gain in gains], np.float32)[:, None]
        self._stream, self._output = Stream(self._setup, like), LiveOutput(files, source, on_alarm)
        self._regularizer, self._lost_file = Regularizer(self._sfreq, len(gains)), files["lost"]
        self._latest, self._held_values = np.zeros(len(gains), np.float32), 0
        self._first: list[np.ndarray] | None = []
        """The first seconds of signal, until they have been checked."""
        self._segments, self._is_lost = [Segment(0, 0)], False
        self._stamps: np.ndarray | None = np.empty(0)
        """The first timestamps, until they have been checked."""
        self._arrived_at = math.inf
        self.delay_s = self._stream.delay_s + HELD_S
        self._write_lost()

    @property
    def _now_s(self) -> float:
        return sum(self._segments[-1])

    def push(self, samples: np.ndarray, times: np.ndarray) -> None:
        arrived = np.isfinite(samples[self._picks]).any(axis=0)  # The others count as dropped.
        signal = np.c_[self._latest, samples[:, arrived] * self._gains]
        if not (known := np.isfinite(signal)).all():  # A channel that stays so is flat, and masked.
            self._held_values += int(np.sum(~known[self._picks]))
            last_known = np.maximum.accumulate(known * np.arange(known.shape[1]), axis=1)
            signal = np.take_along_axis(signal, last_known, axis=1)
        self._latest = signal[:, -1]
        self._check_rate(times)
        self._score(self._regularizer.push(signal[:, 1:], times[arrived]))
        if not arrived.any() and times[-1] - self._arrived_at > _SILENT_S:
            self.lose()
        self._arrived_at = times[arrived][-1] if arrived.any() else self._arrived_at

    def lose(self) -> None:
        """Score what has come to its end, since no more is coming for now."""
        self._score(self._regularizer.cut())
        if self._now_s:
            self._end_segment()

    def close(self) -> None:
        self._score(self._regularizer.cut())
        self._add(self._stream.close())

    def report(self) -> None:
        """Say what was lost or mended, or raise an error if nothing could be scored."""
        if not self._now_s:
            raise IctalError(f"No sample came from {self._like.name}. Start its amplifier.")
        self._check_channels()
        self._like.segments = self._segments
        notes = notes_on_unscored(self._like, self._output.unscored)
        if filled := self._regularizer.interpolated:
            notes.append(f"{self._like.name}: interpolated {counted(filled, 'dropped sample')}.")
        if self._held_values:
            count = counted(self._held_values, "value")
            notes.append(f"{self._like.name}: {count} were NaN, and took the value before.")
        for note in notes:
            say(f"warning: {note}")

    def _score(self, pieces: Iterable[Piece]) -> None:
        for gap_s, signal in pieces:
            if gap_s is not None:
                self._end_segment()
                self._stream.gap(gap_s)
                lost = [self._now_s, self._now_s + gap_s]
                self._output.lost, self._is_lost = np.vstack([self._output.lost, lost]), False
                self._segments.append(Segment(lost[1], 0))
                self._write_lost()
                self._output.announce(self._output.alarm("back", self._now_s))
            onset_s, so_far_s = self._segments[-1]
            self._segments[-1] = Segment(onset_s, so_far_s + signal.shape[1] / self._sfreq)
            if self._first is not None:
                self._first.append(signal)
                if sum(one.shape[1] for one in self._first) >= CHECK_AFTER_S * self._sfreq:
                    self._check_channels()
            self._add(self._stream.push(signal))

    def _end_segment(self) -> None:
        if not self._is_lost:
            self._is_lost = True
            self._add(self._stream.gap(0))
            self._output.announce(self._output.alarm("lost", self._now_s))

    def _add(self, found: Detection) -> None:
        self._output.add(replace(found, _start=self._like.start), found.events)

    def _write_lost(self) -> None:
        with atomic(self._lost_file) as draft:
            write_rows(draft, timed_table(self._output.lost))

    def _check_channels(self) -> None:
        if first := self._first:
            self._first, channels = None, self._like.channels
            so_far = ArrayRecording(np.hstack(first), self._sfreq, [one.label for one in channels])
            so_far.name, so_far.channels = self._like.name, channels
            checked(so_far, self._limits, self._setup.manifest.montage)

    def _check_rate(self, times: np.ndarray) -> None:
        """Warn once if the first timestamps show another sampling rate."""
        if self._stamps is None:
            return
        self._stamps = np.r_[self._stamps, times]
        if len(self._stamps) > CHECK_AFTER_S * self._sfreq:
            lag = len(self._stamps) // 4  # The median over such stretches passes over a gap.
            period_s = float(np.median(self._stamps[lag:] - self._stamps[:-lag])) / lag
            self._stamps = None
            if abs(period_s * self._sfreq - 1) > _RATE_TOLERANCE:
                say(
                    f"warning: {self._like.name} is taken to be at {self._sfreq:g} Hz, but its "
                    f"timestamps show {1 / max(period_s, 1e-9):.4g} Hz. Check --sfreq."
                )
