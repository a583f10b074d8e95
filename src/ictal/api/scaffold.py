"""`ictal init`: making a project, and linking a clone of one to the code and the data."""

import secrets
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from ruamel.yaml.comments import CommentedMap

from ictal.api import template
from ictal.api.corpora import ChannelMaps, corpus_name, given_settings
from ictal.core.digest import PACKAGE
from ictal.core.files import Paths, as_paths, write_text
from ictal.core.messages import IctalError, counted, require_package, say, some, suggest, track
from ictal.core.tools import ToolError, dvc, git
from ictal.corpora.corpus import PATIENT_ID, CorpusSettings, Role
from ictal.corpora.embedded import UNUSED_ANNOTATIONS
from ictal.corpora.layouts import read_corpus
from ictal.corpora.listing import NOT_READ
from ictal.dataset.records import Record, of_seizure_corpora
from ictal.dataset.validation import unexplained_matches
from ictal.experiments.settings import Experiment
from ictal.experiments.studies.adapt import study_params, why_not_heart_rate
from ictal.experiments.studies.papers import Paper, read_paper
from ictal.pipeline.project import Project
from ictal.scoring.tasks import ECG_DETECTION
from ictal.signals.montages import MissingChannelsError

_MOST = 0.5
"""What "most" of the patients or recordings means, as a fraction of them."""
_ROAMING = "roaming"
_SMOKE_CORPUS = {
    "layout": "tusz-v2",
    "patients": 27,
    "recordings_per_patient": 1,
    "recording_s": 120,
    "seizures_per_patient": 2,
    "seizure_s": [26, 30],
}
"""The fewest patients of whom 6 have a tonic-clonic seizure."""
_HEART_RATE = {
    "task": ECG_DETECTION.name,
    "montage": "ecg",
    "features": "heart-rate",
    "model": "rate-rise",
}


class GivenCorpus(NamedTuple):
    """A corpus as the user gave it to `init`."""

    folder: Path
    role: Role
    settings: CorpusSettings = CorpusSettings()
    """The channel map and the unit."""


def init(
    directory: str | PathLike[str],
    *,
    data: Paths = (),
    test: Paths = (),
    background: Paths = (),
    study: str | None = None,
    full: bool = False,
    smoke: bool = False,
    channel_map: ChannelMaps = None,
    unit: str | None = None,
) -> Path:
    """Make a git and DVC project that is ready for `dvc repro`.

    The experiments, or the study, are adapted to the channels and the recording lengths of the
    data, and each change is printed to standard error. The recordings are linked, never copied.
    In a project that exists, such as a fresh clone, only the links to the code and the data are
    made, and `params.yaml` is left as it is.

    Parameters
    ----------
    directory
        The project's folder. It is made if need be. A README or `.gitignore` in it is kept.
    data
        The folder of a corpus to train on, or several. With none, the corpus is simulated.
    test
        The folder of a corpus whose patients are all test patients, or several.
    background
        The folder of a corpus with no seizures, or several. Its people join the folds, where they
        teach the models what is normal and count for false alarms.
    study
        The name of a paper to repeat in place of the default experiments, such as `"cascade"`.
    full
        Give the study the paper's own settings, which need a GPU, and not the reduced ones.
    smoke
        Make the study a smoke run, which takes minutes and shows only that it runs. It uses pieces
        of `data`, or else a tiny simulated corpus.
    channel_map, unit
        As for `detect`. They are written into `params.yaml`, for each corpus.

    Returns
    -------
    pathlib.Path
        The project's folder, as an absolute path.

    Raises
    ------
    IctalError
        If a folder holds no corpus, the corpus lacks what the study needs, or a file of the
        user's would be overwritten. No project is made then.

    Examples
    --------
    >>> ictal.init("my-project", data="corpora/chbmit", test="corpora/siena")  # doctest: +SKIP
    """
    require_package("dvc", "A project")
    project = Project(Path(directory).expanduser().resolve())
    settings = given_settings(channel_map, unit)
    given = [GivenCorpus(folder, "train", settings) for folder in as_paths(data)]
    given += [GivenCorpus(folder, "test", settings) for folder in as_paths(test)]
    given += [GivenCorpus(folder, "background", settings) for folder in as_paths(background)]
    if (channel_map or unit) and (project.exists or not given):
        raise IctalError(
            "--channel-map and --unit go with --data, in a new project. In one that exists, set "
            "channel_map and unit under the corpus in params.yaml."
        )
    _check_folders(project.root, [corpus.folder for corpus in given])
    corpora = _named(given)
    if (full or smoke) and study is None:
        raise IctalError(
            f"--{'full' if full else 'smoke'} goes with a study. Give --study as well."
        )
    if project.exists:
        if study is not None and not (project.params.study and project.params.study.paper == study):
            raise IctalError(f"{project.root} is a project already. Give the study a new folder.")
        if smoke and project.params.study and not project.params.study.smoke:
            raise IctalError(f"{project.root} has the real study. Give the smoke run a new folder.")
        if study is not None:
            say("The project has this study already, so params.yaml is left as it is.")
        _relink(project, corpora)
        return project.root
    if given and given[0].role != "train":
        raise IctalError(
            f"A {given[0].role} corpus needs a corpus to train on. Give --data as well."
        )
    params, paper = template.default_params(), None if study is None else read_paper(study)
    records = point_at(params, corpora) if corpora else None
    if paper:
        _set_study(params, paper, records and of_seizure_corpora(records), full=full, smoke=smoke)
    elif records is not None:
        _adapt_experiments(params["experiments"], of_seizure_corpora(records))
        if _ROAMING in params["experiments"] and not all(one.simulated for one in records):
            template.add_fine_tuning(params["experiments"], _ROAMING)
    name = f"{corpus_name(project.root, ()).lstrip('_')}-{secrets.token_hex(2)}"
    params.insert(1, "project", name, comment="Its name on a shared MLflow server.")
    _create(project, params, corpora)
    roles = {name: CorpusSettings(role=corpus.role) for name, corpus in corpora.items()}
    for match in unexplained_matches((record.patient for record in records or ()), roles):
        say(f"warning: {match.message}")
    say(f"Made {project.root}. Run `dvc repro` there.")
    return project.root


# The corpora.


def _check_folders(root: Path, folders: Sequence[Path]) -> None:
    for at, folder in enumerate(folders):
        if not folder.is_dir():
            raise IctalError(f"{folder} is not a folder. Give the folder that holds the corpus.")
        if root.is_relative_to(folder.resolve()):
            raise IctalError(f"The project would lie inside the corpus {folder}. Put it elsewhere.")
        for other in folders[:at]:
            pair = sorted([folder.resolve(), other.resolve()])
            if pair[1].is_relative_to(pair[0]):
                raise IctalError(f"{folder} and {other} hold the same recordings. Give each once.")


def _named(given: Sequence[GivenCorpus]) -> dict[str, GivenCorpus]:
    named: dict[str, GivenCorpus] = {}
    for corpus in given:
        named[corpus_name(corpus.folder, named)] = corpus
    return named


def point_at(params: CommentedMap, corpora: Mapping[str, GivenCorpus]) -> list[Record]:
    """List some corpora in `params` in place of the simulated one, and return their recordings."""
    records = [record for name, own in corpora.items() for record in _read_headers(name, own)]
    params["simulate"].clear()
    params["simulate"].fa.set_flow_style()
    params["corpora"].clear()
    for name, corpus in corpora.items():
        own = corpus.settings.model_dump(mode="json", exclude_defaults=True)
        params["corpora"][name] = template.inline({"role": corpus.role} | own)
    return records


def _read_headers(name: str, given: GivenCorpus) -> list[Record]:
    """Describe each recording from its header and labels, without reading or hashing its signal.

    A file that cannot be opened is skipped here, and validation reports it later.
    """
    corpus, opened = read_corpus(given.folder, given.settings), []
    for entry in track(corpus.entries, len(corpus.entries), f"Looking at {name}"):
        with suppress(IctalError):
            recording = entry.open(given.folder)
            record = Record(
                id=entry.path,
                corpus=name,
                patient=f"{name}/{entry.patient}",
                part="test" if given.role == "test" else entry.part,
                simulated=corpus.simulated,
                digest="",
                files={},
                segments=list(recording.segments),
                channels=list(recording.channels),
                events=list(entry.events),
                background=given.role == "background",
                spans=entry.spans,
            )
            opened.append(record)
    if given.role == "background" and (count := sum(bool(one.seizures) for one in opened)):
        raise IctalError(
            f"{given.folder} has labelled seizures in {counted(count, 'recording')}, but every "
            "alarm in a background corpus counts as false. Give it to --data or --test."
        )
    patients = len({entry.patient for entry in corpus.entries})
    say(f"{name} ({corpus.layout}): {patients} patients, {len(corpus.entries)} recordings.")
    if errors := sum(problem.severity == "error" for problem in corpus.problems):
        say(f"It has {counted(errors, 'error')}, which will stop validation. See `ictal inspect`.")
    notes = [problem for problem in corpus.problems if problem.severity == "note"]
    for doubt in (note for note in notes if note.check == PATIENT_ID):
        say(f"warning: {name}: {doubt.message}")
    if lost := [note.path for note in notes if note.check in (NOT_READ, UNUSED_ANNOTATIONS)]:
        say(f"warning: {name}: some or all of {some(lost, 3)} is not read. See `ictal inspect`.")
    return opened


# The experiments, or the study.


def _set_study(
    params: CommentedMap, paper: Paper, records: Sequence[Record] | None, *, full: bool, smoke: bool
) -> None:
    """Put a paper's study into `params`. `records` is None if the corpus is to be simulated."""
    for name in paper.keeps:
        if name not in params["experiments"]:
            raise IctalError(
                f"{paper.name}.yaml: keeps: there is no default experiment {name!r}. "
                f"{suggest(name, params['experiments'])}"
            )
    blocks = study_params(paper, full=full, smoke=smoke, records=records)
    keep = () if smoke else paper.keeps
    if records is None:
        params["simulate"]["simulated"].update(_SMOKE_CORPUS if smoke else paper.simulate)
        if smoke:  # So little background cannot bear event F1.
            blocks.pop("promotion", None)
    elif keep and not _most_have_background(records):
        keep = ()
        say("No detector is trained, since most patients have nothing but seizures.")
    template.set_study(params, blocks, keep)


def _most_have_background(records: Sequence[Record]) -> bool:
    with_background = {record.patient for record in records if 0 in record.labels()}
    return len(with_background) > _MOST * len({record.patient for record in records})


def _adapt_experiments(experiments: CommentedMap, records: Sequence[Record]) -> None:
    """Leave out the default experiments that do not suit the corpus, and use ECG if it is all."""
    records = [record for record in records if record.part != "test"]
    kinds = {channel.kind for record in records for channel in record.channels}
    if "eeg" not in kinds and "ecg" in kinds:
        ecg = template.inline({"name": "custom", "channels": ["ECG"]})
        experiments["band-power"]["montage"] = ecg
        say("There is no EEG, so band-power reads the ECG.")
        if not why_not_heart_rate(records):
            experiments["heart-rate"] = dict(_HEART_RATE)
            say("The experiment heart-rate is added, for the task ecg-detection.")
    for name in list(experiments)[1:]:  # The first takes any montage, so it always stays.
        if reason := _why_not_suitable(Experiment.parse(experiments[name], name), records):
            del experiments[name]
            say(f"The experiment {name} is left out: {reason}")


def _why_not_suitable(experiment: Experiment, records: Sequence[Record]) -> str | None:
    """Say why an experiment cannot run on most of the corpus. A few odd files do not count."""
    reasons = []
    for record in records:
        try:
            experiment.derive(record.channels, Path(record.id).name)
        except MissingChannelsError as error:
            reasons.append(str(error))
            continue
        if max(segment.duration_s for segment in record.segments) < (experiment.window_s or 0):
            reasons.append(f"its window of {experiment.window_s:g} s is longer than the signal.")
    if len(reasons) > _MOST * len(records):
        return reasons[0]
    for label, kind in enumerate(("background", "seizure")):
        having = [record for record in records if label in record.labels()]
        whole = {record.patient for record in having if label in experiment.cut(record).labels}
        if len(whole) < _MOST * len({record.patient for record in having}):
            return f"most patients' {kind} is in pieces shorter than its window."
    return None


# The files, the repository and the links.


def _create(project: Project, params: CommentedMap, corpora: Mapping[str, GivenCorpus]) -> None:
    """Write a new project's files, start git and DVC there, and make the links."""
    with tempfile.TemporaryDirectory() as scratch:
        template.write_project(Path(scratch), params)
        write_text(Project(Path(scratch)).source_file, template.source_text())
        files = [path.relative_to(scratch) for path in Path(scratch).rglob("*") if path.is_file()]
        spared = [Path("README.md"), Path(".gitignore")]
        clashes = [file for file in files if (project.root / file).exists() and file not in spared]
        clashes += [
            Path(path.name) for path in (project.code, project.data, project.build) if path.exists()
        ]
        if clashes:
            raise IctalError(f"{project.root} already holds {some(clashes)}. Give a new folder.")
        _copy_in(Path(scratch), project.root)
    fresh = not (project.root / ".git").exists()
    if fresh:
        git(project.root, "init", "--initial-branch=main")
    if not (project.root / ".dvc").is_dir():
        dvc(project.root, "init")
    for key in ("core.analytics", "core.check_update"):
        dvc(project.root, "config", key, "false")
    _relink(project, corpora)
    if fresh:
        _first_commit(project.root, [*map(str, files), ".dvc"])


def _copy_in(draft: Path, root: Path) -> None:
    """Copy a new project in, keeping the user's own README and ignore rules."""
    if (root / "README.md").exists():
        (draft / "README.md").unlink()
    if (root / ".gitignore").exists():
        rules = [(folder / ".gitignore").read_bytes() for folder in (root, draft)]
        (draft / ".gitignore").write_bytes(b"\n".join(rules))
    root.mkdir(parents=True, exist_ok=True)
    for entry in draft.iterdir():
        if entry.is_dir():
            shutil.copytree(entry, root / entry.name, dirs_exist_ok=True)
        else:
            shutil.copyfile(entry, root / entry.name)


def _first_commit(root: Path, files: Sequence[str]) -> None:
    """Commit the new files, since `dvc exp` and the gate both need a commit to start from."""
    git(root, "add", "--", *files)
    identity = []
    for key, stand_in in (("user.name", "ictal init"), ("user.email", "ictal@localhost")):
        try:
            git(root, "config", key)
        except ToolError:
            identity += ["-c", f"{key}={stand_in}"]
    with suppress(ToolError):  # A hook or a signing key may refuse. The files are staged anyway.
        git(root, *identity, "commit", "--message", "Start an ictal project")


def _relink(project: Project, corpora: Mapping[str, GivenCorpus]) -> None:
    """Link `lib` to the running code, and `data/<name>` to the folder of each corpus."""
    listed = {n: c for n, c in project.params.corpora.items() if n not in project.params.simulate}
    links = {}
    for name, (folder, role, _) in corpora.items():
        # A corpus that has moved may have another name. If only one link is broken, it is that one.
        broken = [
            other
            for other, settings in listed.items()
            if settings.role == role
            and other not in corpora
            and not (project.data / other).exists()
        ]
        if name not in listed and (len(broken) != 1 or project.data / broken[0] in links):
            raise IctalError(
                f"{project.root} is a project already, and params.yaml has no corpus {name!r}. Add "
                f"`{name}: {{role: {role}}}` under corpora and run this again, or use a new folder."
            )
        if name in listed and role not in ("train", listed[name].role):
            now = "tests" if listed[name].role == "test" else "trains"
            raise IctalError(
                f"params.yaml {now} on {name!r}. Set corpora.{name}.role to {role} first."
            )
        links[project.data / (name if name in listed else broken[0])] = folder.resolve()
    if not project.links_running_code:
        links[project.code] = PACKAGE
    for link, target in links.items():
        _link(link, target)
    if project.lock_file.is_symlink() and not project.lock_file.exists():
        # In ictal's own checkout it leads to a file that git ignores, and DVC needs one there.
        project.lock_file.write_text("schema: '2.0'\n", encoding="utf-8")
    if unlinked := [name for name in listed if not (project.data / name).exists()]:
        say(f"No data is linked for {some(unlinked)}. To train, run `ictal init . --data PATH`.")


def _link(link: Path, target: Path) -> None:
    if link.resolve() == target:
        return
    if link.exists() and not link.is_symlink():
        raise IctalError(f"{link} is in the way of a link to {target}. Move it elsewhere.")
    link.parent.mkdir(exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(target, target_is_directory=True)
