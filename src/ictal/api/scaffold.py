"""Making a project, and linking a clone of one to the code and the data."""

import re
import shutil
import tempfile
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from ictal.api import template
from ictal.api.study_fitting import fit_study, why_not_heart_rate
from ictal.api.template import inline
from ictal.core.digest import PACKAGE
from ictal.core.files import Paths, as_paths
from ictal.core.messages import IctalError, say, some, track
from ictal.core.tools import ToolError, dvc, git
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.layouts import read_corpus
from ictal.dataset.records import Record
from ictal.experiments.settings import Experiment
from ictal.experiments.studies.papers import read_paper
from ictal.experiments.studies.settings import merged
from ictal.pipeline.project import Project
from ictal.scoring.tasks import FROM_ECG
from ictal.signals.formats import open_recording
from ictal.signals.montages import MissingChannelsError


def init(
    directory: str | PathLike[str],
    *,
    data: Paths = (),
    test: Paths = (),
    study: str | None = None,
    full: bool = False,
) -> Path:
    """Make a git and DVC project that is ready for `dvc repro`, and return its folder.

    In a project that exists, only the links to the code and the data are made.

    Parameters
    ----------
    data
        The folders of the corpora to train on. With none, the corpus is simulated.
    test
        The folders of corpora whose patients are all test patients.
    study
        A paper to repeat in place of the default experiments, scaled down and fitted to the data.
    full
        Give the study the paper's own settings, which need a GPU.
    """
    project = Project(Path(directory).expanduser().resolve())
    given = [(path, "train") for path in as_paths(data)] + [
        (path, "test") for path in as_paths(test)
    ]
    _check_folders(project.root, [path for path, _ in given])
    corpora = _named(given)
    if full and study is None:
        raise IctalError("--full goes with a study. Give --study as well.")
    if project.exists:
        if study is not None and not (project.params.study and project.params.study.paper == study):
            raise IctalError(f"{project.root} is a project already. Give the study a new folder.")
        if study is not None:
            say("The project has this study already, so params.yaml is left as it is.")
        _relink(project, corpora)
        return project.root
    if given and all(role == "test" for _, role in given):
        raise IctalError("A test corpus needs a corpus to train on. Give --data as well.")
    params = _params(corpora, study, full)
    with tempfile.TemporaryDirectory() as scratch:
        template.write_project(Path(scratch), params)
        files = [path.relative_to(scratch) for path in Path(scratch).rglob("*") if path.is_file()]
        spared = [Path("README.md"), Path(".gitignore")]
        clashes = [file for file in files if (project.root / file).exists() and file not in spared]
        clashes += [
            Path(path.name) for path in (project.code, project.data, project.build) if path.exists()
        ]
        if clashes:
            raise IctalError(f"{project.root} already holds {some(clashes)}. Give a new folder.")
        _merge(Path(scratch), project.root)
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
    say(f"Made {project.root}. Run `dvc repro` there.")
    return project.root


def _params(corpora: Mapping[str, tuple[Path, str]], study: str | None, full: bool) -> Any:
    params, paper = template.default_params(), None if study is None else read_paper(study)
    records = point_at(params, corpora) if corpora else []
    if paper:
        blocks = paper["full"] if full else merged(paper["full"], paper["reduced"])
        keep = paper.get("keeps", [])
        if corpora:
            fit_study(blocks, records)
            keep = keep if not keep or bears_detection(records) else []
        elif "preset" in paper:
            params["simulate"]["simulated"]["preset"] = paper["preset"]
        template.set_study(params, blocks, keep)
    elif corpora:
        fit_experiments(params, records)
    return params


def _check_folders(root: Path, folders: list[Path]) -> None:
    for at, folder in enumerate(folders):
        if not folder.is_dir():
            raise IctalError(f"{folder} is not a folder. Give the folder that holds the corpus.")
        if root.is_relative_to(folder.resolve()):
            raise IctalError(f"The project would lie inside the corpus {folder}. Put it elsewhere.")
        for other in folders[:at]:
            pair = sorted([folder.resolve(), other.resolve()])
            if pair[1].is_relative_to(pair[0]):
                raise IctalError(f"{folder} and {other} hold the same recordings. Give each once.")


def _named(given: list[tuple[Path, str]]) -> dict[str, tuple[Path, str]]:
    """Name each corpus after its folder."""
    named: dict[str, tuple[Path, str]] = {}
    for folder, role in given:
        plain = unicodedata.normalize("NFKD", folder.name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", plain).strip("-")
        stem = stem if stem[:1].isalpha() else f"corpus-{stem}".strip("-")
        options = (stem, *(f"{stem}-{number}" for number in range(2, len(given) + 1)))
        taken = {name.lower() for name in named}
        named[next(name for name in options if name.lower() not in taken)] = (folder, role)
    return named


def _merge(draft: Path, root: Path) -> None:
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


def _relink(project: Project, corpora: Mapping[str, tuple[Path, str]]) -> None:
    listed = {n: c for n, c in project.params.corpora.items() if n not in project.params.simulate}
    links = {}
    for name, (folder, role) in corpora.items():
        # A corpus that has moved may have another name. If only one is adrift, it is that one.
        adrift = [
            other
            for other, settings in listed.items()
            if settings.role == role
            and other not in corpora
            and not (project.data / other).exists()
        ]
        if name not in listed and (len(adrift) != 1 or project.data / adrift[0] in links):
            raise IctalError(
                f"{project.root} is a project already, and params.yaml has no corpus {name!r}. Add "
                f"`{name}: {{role: {role}}}` under corpora and run this again, or use a new folder."
            )
        if name in listed and role == "test" and listed[name].role != "test":
            raise IctalError(
                f"params.yaml trains on {name!r}. Set corpora.{name}.role to test first."
            )
        links[project.data / (name if name in listed else adrift[0])] = folder.resolve()
    if not project.links_running_code:
        links[project.code] = PACKAGE
    for link, target in links.items():
        _link(link, target)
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


def _first_commit(root: Path, files: list[str]) -> None:
    """`dvc exp` and the gate both need a commit to start from."""
    git(root, "add", "--", *files)
    identity = []
    for key, stand_in in (("user.name", "ictal init"), ("user.email", "ictal@localhost")):
        try:
            git(root, "config", key)
        except ToolError:
            identity += ["-c", f"{key}={stand_in}"]
    with suppress(ToolError):  # A hook or a signing key may refuse. The files are staged anyway.
        git(root, *identity, "commit", "--message", "Start an ictal project")


_MOST = 0.5
_HEART_RATE = {"task": FROM_ECG, "montage": "ecg", "features": "heart-rate", "model": "rate-rise"}


def point_at(params: Any, corpora: Mapping[str, tuple[Path, str]]) -> list[Record]:
    """Point `params` at some corpora, each given by its folder and role, and look at them."""
    records = [record for name, corpus in corpora.items() for record in _headers(name, *corpus)]
    params["simulate"].clear()
    params["simulate"].fa.set_flow_style()
    params["corpora"].clear()
    params["corpora"].update({name: inline({"role": role}) for name, (_, role) in corpora.items()})
    return records


def fit_experiments(params: Any, records: list[Record]) -> None:
    recordings = [record for record in records if record.part != "test"]
    kinds = {channel.kind for recording in recordings for channel in recording.channels}
    experiments = params["experiments"]
    if "eeg" not in kinds and "ecg" in kinds:
        experiments["band-power"]["montage"] = inline({"name": "custom", "channels": ["ECG"]})
        say("There is no EEG, so band-power reads the ECG.")
        if not why_not_heart_rate(recordings):
            experiments["heart-rate"] = dict(_HEART_RATE)
            say("The experiment heart-rate is added, for the task ecg-detection.")
    for name in list(experiments)[1:]:  # The first takes any montage, so it always stays.
        if reason := _misfit(Experiment.parse(experiments[name], name), recordings):
            del experiments[name]
            say(f"The experiment {name} is left out: {reason}")


def bears_detection(records: list[Record]) -> bool:
    """Whether most patients have background, without which no detector can be trained."""
    calm = {record.patient for record in records if 0 in record.labels()}
    if not (enough := len(calm) > _MOST * len({record.patient for record in records})):
        say("No detector is trained, since most patients have nothing but seizures.")
    return enough


def _headers(name: str, folder: Path, role: str) -> list[Record]:
    """Describe what can be opened, with no digests. Validation will report the rest."""
    corpus, opened = read_corpus(folder, CorpusSettings()), []
    for entry in track(corpus.entries, len(corpus.entries), f"Looking at {name}"):
        with suppress(IctalError):
            recording = open_recording(*(folder / path for path in entry.paths))
            record = Record(
                id=entry.path,
                corpus=name,
                patient=f"{name}/{entry.patient}",
                part="test" if role == "test" else entry.part,
                simulated=False,
                digest="",
                files={},
                segments=list(recording.segments),
                channels=list(recording.channels),
                events=list(entry.events),
            )
            opened.append(record)
    patients = len({entry.patient for entry in corpus.entries})
    say(f"{name} ({corpus.layout}): {patients} patients, {len(corpus.entries)} recordings.")
    if errors := sum(problem.severity == "error" for problem in corpus.problems):
        say(f"Its labels have {errors} errors, which will stop validation. See `ictal inspect`.")
    return opened


def _misfit(experiment: Experiment, recordings: list[Record]) -> str | None:
    """Why the experiment does not suit the corpus. A few odd files are for the user to judge."""
    reasons = []
    for recording in recordings:
        try:
            experiment.derive(recording.channels, Path(recording.id).name)
        except MissingChannelsError as error:
            reasons.append(str(error))
            continue
        if max(segment.duration_s for segment in recording.segments) < (experiment.window_s or 0):
            reasons.append(f"its window of {experiment.window_s:g} s is longer than the signal.")
    if len(reasons) > _MOST * len(recordings):
        return reasons[0]
    for label, kind in enumerate(("background", "seizure")):
        having = [record for record in recordings if label in record.labels()]
        whole = {record.patient for record in having if label in experiment.cut(record).labels}
        if len(whole) < _MOST * len({record.patient for record in having}):
            return f"most patients' {kind} is in pieces shorter than its window."
    return None
