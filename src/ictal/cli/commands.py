"""The commands and their options."""

import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

import ictal
from ictal.cli import show
from ictal.core.files import to_json
from ictal.core.messages import say

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
registry = typer.Typer(no_args_is_help=True, help="See and change which model is the champion.")
app.add_typer(registry, name="registry")

Json = Annotated[bool, Option("--json", help="Print JSON.")]
Task = Annotated[str, Option(help="The task whose versions are meant.")]
Model = Annotated[
    str | None,
    Option(
        help="pretrained, an experiment's name, TASK@ALIAS, or a bundle's folder or .ictal file. "
        "[default: detection@champion, or pretrained outside a project]"
    ),
]
ChannelMap = Annotated[
    list[str] | None,
    Option(
        help="The electrode of each label: a ready map such as biosemi-64 or egi-128, pairs such "
        "as E1=Fp1,E2=Fp2, or a YAML or CSV file; may be repeated."
    ),
]
Unit = Annotated[str | None, Option(help="The unit where a file gives none: V, mV, uV or nV.")]
ExcludeFailing = Annotated[
    bool, Option("--exclude-failing", help="Go on without recordings that cannot be scored.")
]
VerdictsFolder = Annotated[
    Path | None, Option(help="The folder of verdicts. [default: verdicts, in the project or here]")
]
NoVerdicts = Annotated[bool, Option("--no-verdicts", help="Use the corpus's own labels alone.")]
NewBundle = Annotated[Path, Option(help="The new bundle's folder.")]
Reason = Annotated[str | None, Option(help="Why, for the ledger.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import distributions

        found = [one for name in ("ictal", "ictal-skinny") for one in distributions(name=name)]
        print(f"{found[0].name} {found[0].version}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Train, evaluate and apply seizure detectors."""


@app.command()
def init(
    directory: Annotated[Path, Argument(help="A new folder, or a clone that needs its links.")],
    data: Annotated[
        list[Path] | None,
        Option(help="A corpus to train on; may be repeated. [default: simulated]"),
    ] = None,
    test: Annotated[list[Path] | None, Option(help="A corpus to test on; may be repeated.")] = None,
    background: Annotated[
        list[Path] | None, Option(help="A corpus with no seizures; may be repeated.")
    ] = None,
    study: Annotated[
        str | None, Option(help="A paper to repeat, such as tonic-clonic or cascade.")
    ] = None,
    full: Annotated[
        bool, Option("--full", help="Use the paper's own settings; needs a GPU.")
    ] = False,
    smoke: Annotated[
        bool, Option("--smoke", help="Only try whether the study runs, in minutes.")
    ] = False,
    channel_map: ChannelMap = None,
    unit: Unit = None,
) -> None:
    """Make a project that is ready for `dvc repro`."""
    corpora = {"data": data or (), "test": test or (), "background": background or ()}
    ictal.init(
        directory,
        study=study,
        full=full,
        smoke=smoke,
        channel_map=channel_map,
        unit=unit,
        **corpora,
    )


@app.command()
def upgrade(
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the changes as a diff, and write nothing.")
    ] = False,
) -> None:
    """Bring the project's pipeline files up to date, keeping your own edits."""
    diff = ictal.upgrade(dry_run=dry_run)
    if dry_run:
        print(diff, end="")


@app.command()
def inspect(
    path: Annotated[Path, Argument(help="A recording, or a corpus's folder.")],
    channel_map: ChannelMap = None,
    unit: Unit = None,
    annotations: Annotated[
        bool,
        Option("--annotations", help="List the text of the annotations, which may name patients."),
    ] = False,
    json: Json = False,
) -> None:
    """Describe a recording or a corpus, and its problems."""
    found = ictal.inspect(path, channel_map=channel_map, unit=unit, annotations=annotations)
    text = show.annotations if annotations else show.inspection
    print(to_json(found) if json else text(found), end="")


class _WithOptionalModel(TyperCommand):
    """Lets `--types` stand alone. What follows it is its model, unless that is a recording."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        def is_model(word: str) -> bool:
            from ictal.signals.formats import is_recording

            path = Path(word)
            files = path.rglob("*") if path.is_dir() else [path]
            return not (word.startswith("-") or any(map(is_recording, files)))

        filled = [
            "--types=seizure-type@champion" if word == "--types" and not is_model(after) else word
            for word, after in zip(args, [*args[1:], "-"], strict=False)
        ]
        return super().parse_args(ctx, filled)


@app.command(cls=_WithOptionalModel)
def detect(
    out: Annotated[Path, Option(help="The folder to write to.")],
    paths: Annotated[list[Path] | None, Argument(help="Recordings, or folders of them.")] = None,
    model: Model = None,
    scores: Annotated[bool, Option("--scores", help="Also write each second's score.")] = False,
    contributions: Annotated[
        bool,
        Option(
            "--contributions",
            "--shares",
            help="Also write each channel's contribution to the score.",
        ),
    ] = False,
    follow: Annotated[
        bool, Option("--follow", help="Watch one EDF while it is being written.")
    ] = False,
    lsl: Annotated[
        str | None, Option(metavar="NAME", help="Score this Lab Streaming Layer stream.")
    ] = None,
    lsl_network: Annotated[
        bool, Option("--lsl-network", help="Look for the stream on other machines too.")
    ] = False,
    sfreq: Annotated[float | None, Option(help="With --lsl: the sampling rate in Hz.")] = None,
    ch_names: Annotated[
        str | None, Option(help="With --lsl: each channel's label, as in Fp1,Fp2,F3.")
    ] = None,
    idle_s: Annotated[
        float, Option(min=0, help="With --follow or --lsl: end after this long with no signal.")
    ] = 60,
    json: Annotated[
        bool, Option("--json", help="With --follow or --lsl: print each alarm as a line of JSON.")
    ] = False,
    types: Annotated[
        str | None,
        Option(metavar="[MODEL]", help="Give each event a type. [default: seizure-type@champion]"),
    ] = None,
    channel_map: ChannelMap = None,
    unit: Unit = None,
) -> None:
    """Find the seizures in recordings, or in a live signal."""
    options: Any = {"model": model, "scores": scores, "contributions": contributions}
    options |= {"channel_map": channel_map, "unit": unit}
    live: Any = {"idle_s": idle_s, "on_alarm": show.alarm if json else None}
    for_lsl = {"--lsl-network": lsl_network, "--sfreq": sfreq is not None, "--ch-names": ch_names}
    if lsl is not None:
        if paths or follow or types:
            raise ictal.IctalError("--lsl takes no recording, --follow or --types. Remove that.")
        names = ch_names and [name.strip() for name in ch_names.strip(" ,").split(",")]
        live |= {"network": lsl_network, "sfreq": sfreq, "ch_names": names}
        files = ictal.follow_lsl(lsl, out, **live, **options)
    elif given := [flag for flag, value in for_lsl.items() if value]:
        raise ictal.IctalError(f"{given[0]} is for a stream. Give --lsl NAME, or remove it.")
    elif not paths:
        raise ictal.IctalError("Give a recording, a folder of them, or --lsl NAME.")
    elif follow and len(paths) > 1:
        raise ictal.IctalError(f"--follow watches one file, and {len(paths)} were given.")
    elif follow:
        files = ictal.follow(paths[0], out, types=types or False, **live, **options)
    elif json:
        raise ictal.IctalError("--json prints live alarms. Add --follow, or remove it.")
    else:
        files = ictal.detect(paths, out, types=types or False, **options)
    print(*files, sep="\n", file=sys.stderr if json else None)


@app.command()
def export(
    out: Annotated[Path, Option(help="The new file or, for szcore, folder.")],
    model: Model = None,
    format: Annotated[
        str | None, Option(help="bundle, onnx or szcore. [default: bundle, or onnx for a .onnx]")
    ] = None,
) -> None:
    """Write a model as one .ictal file, as ONNX, or as an entry for SzCORE."""
    print(ictal.export(out, model=model, format=format))


@app.command()
def evaluate(
    paths: Annotated[list[Path], Argument(help="Corpora or recordings, with their labels.")],
    model: Model = None,
    against: Annotated[str | None, Option(help="A second model to compare with.")] = None,
    out: Annotated[Path | None, Option(help="A folder for the page and the JSON.")] = None,
    exclude_failing: ExcludeFailing = False,
    verdicts: VerdictsFolder = None,
    no_verdicts: NoVerdicts = False,
    channel_map: ChannelMap = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Score a trained model on a corpus, with no project and no training."""
    found = ictal.evaluate(
        paths,
        model=model,
        against=against,
        out=out,
        exclude_failing=exclude_failing,
        verdicts=not no_verdicts and (verdicts or True),
        channel_map=channel_map,
        unit=unit,
    )
    print(to_json(found) if json else found["summary"], end="")


@app.command()
def calibrate(
    paths: Annotated[list[Path], Argument(help="Corpora or recordings, with any labels.")],
    out: NewBundle,
    model: Model = None,
    false_alarms_per_day: Annotated[
        float | None, Option(help="The budget of false alarms to keep to.")
    ] = None,
    sensitivity: Annotated[
        float | None, Option(help="The other aim: the share of seizures to find, such as 0.9.")
    ] = None,
    exclude_failing: ExcludeFailing = False,
    verdicts: VerdictsFolder = None,
    no_verdicts: NoVerdicts = False,
    channel_map: ChannelMap = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Write a copy of a detector with a threshold that is set from your recordings."""
    found = ictal.calibrate(
        paths,
        out,
        model=model,
        false_alarms_per_day=false_alarms_per_day,
        sensitivity=sensitivity,
        exclude_failing=exclude_failing,
        verdicts=not no_verdicts and (verdicts or True),
        channel_map=channel_map,
        unit=unit,
    )
    print(to_json(found) if json else found["summary"], end="")


@app.command()
def adapt(
    paths: Annotated[list[Path], Argument(help="One patient's recordings, with their labels.")],
    out: NewBundle,
    model: Model = None,
    exclude_failing: ExcludeFailing = False,
    verdicts: VerdictsFolder = None,
    no_verdicts: NoVerdicts = False,
    channel_map: ChannelMap = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Write a copy of a detector that is fitted to one patient."""
    found = ictal.adapt(
        paths,
        out,
        model=model,
        exclude_failing=exclude_failing,
        verdicts=not no_verdicts and (verdicts or True),
        channel_map=channel_map,
        unit=unit,
    )
    print(to_json(found) if json else found["summary"], end="")


@app.command()
def review(
    paths: Annotated[list[Path], Argument(help="One recording or, with --serve, any number.")],
    out: Annotated[Path, Option(help="An .html file, or a folder.")] = Path(),
    model: Model = None,
    labels: Annotated[
        Path | None, Option(help="A SzCORE or TUSZ annotation file. [default: its corpus's]")
    ] = None,
    serve: Annotated[
        bool, Option("--serve", help="Open the viewer, to read all of the EEG and judge it.")
    ] = False,
    port: Annotated[
        int | None, Option(min=0, max=65535, help="The viewer's port. [default: any free one]")
    ] = None,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print its address.")] = False,
    reader: Annotated[
        str | None, Option(help="The name to save verdicts under. [default: your login]")
    ] = None,
    verdicts: VerdictsFolder = None,
    at: Annotated[str | None, Option(help="Where to open, as in night1.edf@1:20:05.")] = None,
    channel_map: ChannelMap = None,
    unit: Unit = None,
) -> None:
    """Read recordings in the viewer, or write a page with the EEG around each event."""
    options: Any = {"model": model, "labels": labels, "channel_map": channel_map, "unit": unit}
    own: Any = {"port": port, "reader": reader, "verdicts": verdicts, "at": at}
    if serve and out != Path():
        raise ictal.IctalError("--serve writes no page. Remove --out, or give --verdicts.")
    if serve:
        ictal.serve(paths, browser=not no_browser, **own, **options)
    elif given := [key for key, value in own.items() if value is not None]:
        raise ictal.IctalError(f"--{given[0]} is for the viewer. Add --serve.")
    elif len(paths) > 1:
        raise ictal.IctalError(f"A page shows one recording. For {len(paths)}, add --serve.")
    else:
        print(ictal.review(paths[0], out, **options))


@app.command("verdicts")
def export_verdicts(
    paths: Annotated[list[Path], Argument(help="The recordings that were reviewed.")],
    out: Annotated[Path, Option(help="The folder to write to.")],
    format: Annotated[str, Option(help="szcore, edf or csv.")] = "szcore",
    verdicts: VerdictsFolder = None,
) -> None:
    """Export readers' verdicts, and say how well the readers agree."""
    print(*ictal.export_verdicts(paths, out, format=format, verdicts=verdicts), sep="\n")


@app.command()
def report(
    signal: Annotated[
        bool, Option("--signal", help="Write a copy with the EEG of the worst mistakes.")
    ] = False,
) -> None:
    """Write the report again from the latest results."""
    print(ictal.write_report(signal=signal))


@app.command()
def score(
    reference: Annotated[Path, Argument(help="A corpus, or SzCORE or TUSZ annotations.")],
    hypothesis: Annotated[Path, Argument(help="A tool's annotation file, or a folder of them.")],
    method: Annotated[
        str, Option(help="szcore, sample, ovlp, taes, epoch or tolerance.")
    ] = "szcore",
    against: Annotated[Path | None, Option(help="A second hypothesis to compare with.")] = None,
    channels: Annotated[int, Option(min=1, help="How many the tool used, for Neureka.")] = 19,
    json: Json = False,
) -> None:
    """Score any tool's detections."""
    found = ictal.score(reference, hypothesis, method=method, against=against, channels=channels)
    print(to_json(found) if json else show.scores(found), end="")


@app.command(context_settings={"allow_extra_args": True})
def fetch(
    context: typer.Context,
    corpus: Annotated[str, Argument(help="chbmit or siena.")],
    patients: Annotated[
        list[str] | None, Option(help="One or more, such as chb01 chb02. [default: all]")
    ] = None,
    out: Annotated[Path | None, Option(help="The folder. [default: the corpus's name]")] = None,
    url: Annotated[str | None, Option(help="A mirror's address of the corpus.")] = None,
) -> None:
    """Download a public corpus from PhysioNet. Run it again to resume."""
    names = " ".join([*(patients or ()), *context.args]).replace(",", " ").split()
    print(ictal.fetch(corpus, out, patients=names, url=url))


@app.command()
def gate(
    against: Annotated[str | None, Option(help="A git ref. [default: main, or else HEAD]")] = None,
) -> None:
    """Exit 0 on a pass, 1 on a regression, and 2 where results cannot be compared."""
    verdict = ictal.gate(against)
    print(verdict.markdown, end="", flush=True)
    if not (sys.stdout.isatty() and sys.stderr.isatty()):
        for cause in verdict.causes:
            say(cause)
    raise typer.Exit(verdict.status)


@app.command()
def merge(
    ref: Annotated[
        str | None, Argument(help="A branch to merge. [default: finish a merge that you began]")
    ] = None,
) -> None:
    """Merge a branch, and bring dvc.lock and the results up to date."""
    ictal.merge(ref)


@app.command()
def ui(
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(min=1, max=65535, help="The port to listen on.")] = 5000,
) -> None:
    """Serve the MLflow UI."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # So that the server stops with us.
    ictal.ui(host=host, port=port)


@app.command()
def prune(
    unused_days: Annotated[float, Option(min=0, help="Keep what was used within this time.")] = 30,
) -> None:
    """Delete old entries of the cache. They are made again if needed."""
    say(f"Freed {ictal.prune(unused_days) / 1e6:.0f} MB.")


@registry.command("list")
def list_versions(task: Task = "detection", json: Json = False) -> None:
    """List the versions, and the decisions about them."""
    found = ictal.versions(task=task)
    print(to_json(found) if json else show.versions(found), end="")


@registry.command("add")
def add_bundle(
    bundle: Annotated[str, Argument(help="A bundle's folder or .ictal file, or pretrained.")],
    name: Annotated[str | None, Option(help="Its name. [default: the folder's]")] = None,
) -> None:
    """Register a bundle from outside the pipeline, such as a calibrated one."""
    print(ictal.register(bundle, name=name))


@registry.command()
def promote(
    version: Annotated[
        str | None,
        Argument(help="Such as v3, an experiment or a bundle. [default: judge by the rules]"),
    ] = None,
    reason: Reason = None,
    task: Task = "detection",
) -> None:
    """Make a version the champion."""
    ictal.promote(version, reason=reason, task=task)


@registry.command()
def rollback(reason: Reason = None, task: Task = "detection") -> None:
    """Go back to the champion before this one."""
    ictal.rollback(reason=reason, task=task)


@registry.command()
def sync() -> None:
    """Rebuild MLflow's runs, versions and aliases from the ledger and DVC."""
    ictal.sync()
