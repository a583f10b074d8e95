"""Applying a trained model to a Lab Streaming Layer (LSL) stream."""

import re
import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path

import numpy as np

from ictal.api.corpora import ChannelMaps, given_settings, limits_of
from ictal.api.detection import load_models, output_kinds
from ictal.api.live import OnAlarm, stoppable
from ictal.api.receiving import SampleScorer
from ictal.core.files import as_paths
from ictal.core.messages import IctalError, say, some
from ictal.corpora.corpus import CorpusSettings
from ictal.signals.channel_map import Corrections
from ictal.signals.channels import microvolts_per
from ictal.signals.lsl import Description, Receiver
from ictal.signals.recording import ArrayRecording, Recording

_SILENT_S = 5  # A stream that sends nothing for this long is taken as lost.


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
        The unit of every channel, such as "uV", in place of the stream's own.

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
        scorer = SampleScorer(models.detector, like, limits_of(project), files, name, on_alarm)
        say(
            f"Scoring it with {models.name}, trained on {models.detector.trained_on}. Scores are "
            f"at most {scorer.delay_s:.0f} s behind the signal."
        )
        heard = time.monotonic()
        try:
            while not stop.is_set():
                if (pulled := receiver.pull()) and scorer.push(*pulled):
                    heard = time.monotonic()
                    continue
                silent_s = time.monotonic() - heard
                if silent_s > min(_SILENT_S, idle_s) or not receiver.is_connected:
                    scorer.lose()
                    if silent_s > idle_s:
                        break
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
    units = [given.unit or unit for unit in stated.units]
    like.channels = [replace(c, unit=unit) for c, unit in zip(like.channels, units, strict=True)]
    return Corrections({}, given.channel_map).applied_to(like)
