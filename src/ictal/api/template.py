"""The template: the pipeline files that a project gets, which are this repository's own.

After changing one of them, run `make template`. It adds the change to `template_history.json` as a
new version, which is all that `ictal upgrade` needs to bring it to existing projects.
"""

import io
import json
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path
from typing import Any, NamedTuple

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from ictal.core.digest import PACKAGE
from ictal.core.files import write_json, write_text
from ictal.scoring.tasks import task_named_by

Template = dict[str, str]
"""Each file's text, by its path in a project."""

WORKFLOW = ".github/workflows/gate.yml"
VERSION_FILE = ".ictal-template"
# A wheel carries the files inside the package. A checkout has them at its root.
_SOURCE = PACKAGE / "template" if (PACKAGE / "template/dvc.yaml").is_file() else PACKAGE.parents[1]
_HISTORY = Path(__file__).with_name("template_history.json")
_COPIED = ("dvc.yaml", ".gitignore", ".dvcignore", "constraints.txt", "plugins/README.md", WORKFLOW)
_LR_FACTOR = 0.05
_README = """\
# Seizure detection with ictal

```sh
dvc repro                # validate, tune, train, evaluate and promote; settings are in params.yaml
ictal ui                 # compare the runs; the report is reports/index.html
ictal detect RECORDING{model} --out detections
ictal review RECORDING{review}
git add -A && git commit # results, dvc.lock and the ledger belong in git
```

The links `lib` and `data/<corpus>` are not in git. In a new clone, make them again with
`ictal init . --data PATH`, giving `--data` once for each corpus.
"""


def default_params() -> CommentedMap:
    """The default params, with their comments."""
    return YAML().load((_SOURCE / "params.yaml").read_text(encoding="utf-8"))


def inline(values: Mapping[str, Any]) -> CommentedMap:
    """A mapping that is written on one line."""
    block = CommentedMap(values)
    block.fa.set_flow_style()
    return block


def set_study(params: CommentedMap, blocks: Mapping[str, Any], keep: Collection[str]) -> None:
    """Put a study, and its split, in place of the experiments other than those to `keep`."""
    kept = CommentedMap({name: params["experiments"][name] for name in keep})
    params["split"], params["experiments"] = _styled(blocks["split"]), kept or inline({})
    params["promotion"].update(blocks.get("promotion", {}))
    params.insert(list(params).index("experiments") + 1, "study", _styled(blocks["study"]))
    for key in ("experiments", "study"):
        params.yaml_set_comment_before_after_key(key, before="\n")


def add_fine_tuning(experiments: CommentedMap, like: str) -> None:
    """Add an experiment that is the one called `like`, but starts from the pretrained detector."""
    block = {"parent": inline({"model": "pretrained", "lr_factor": _LR_FACTOR})}
    block |= YAML().load(render(experiments[like]))
    experiments["fine-tuned"] = CommentedMap(block)
    about = f"{like}, starting from the pretrained detector. The report compares the two."
    experiments.yaml_add_eol_comment(about, "fine-tuned", column=0)


def _styled(value: Any) -> Any:
    """Write each list, and each short block with no block in it, on one line."""
    if isinstance(value, list):
        items = CommentedSeq(value)
        items.fa.set_flow_style()
        return items
    if not isinstance(value, dict):
        return value
    block = {key: _styled(item) for key, item in value.items()}
    short = len(str(value)) < 110 and not any(isinstance(item, dict) for item in value.values())
    return inline(block) if short else CommentedMap(block)


def render(params: CommentedMap) -> str:
    yaml, out = YAML(), io.StringIO()
    yaml.width = 200  # So that no line is folded.
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.representer.add_representer(
        type(None), lambda own, _: own.represent_scalar("tag:yaml.org,2002:null", "null")
    )
    yaml.dump(params, out)
    return out.getvalue()


def write_project(root: Path, params: CommentedMap) -> None:
    """Write a project's files into an empty folder."""
    study, mode = params.get("study"), "reproduce" if params["simulate"] else "committed"
    model = f" {task_named_by(study['base']).cli_option} {study['name']}" if study else ""
    files = for_project(current(), study=bool(study), mode=mode) | {
        "README.md": _README.format(model=model, review=model * ("--model" in model)),
        "params.yaml": render(params),
        VERSION_FILE: version_text(len(history())),
    }
    for name, text in files.items():
        write_text(root / name, text)


def current() -> Template:
    """Return the template as it is now."""
    scripts = [f"stages/{file.name}" for file in sorted(_SOURCE.glob("stages/[!._]*[!~]"))]
    return {name: (_SOURCE / name).read_text(encoding="utf-8") for name in (*_COPIED, *scripts)}


def for_project(template: Template, *, study: bool, mode: str) -> Template:
    """Return a template's files as a project gets them, with or without the `study` stage.

    `mode` is the workflow's MODE. This is applied to earlier templates too, to learn what a project
    began with, so it must go on giving the same text for those.
    """
    files = dict(template)
    if study and (stage := files.get("stages/study.yaml")):
        files["dvc.yaml"] = files["dvc.yaml"].replace("  promote:\n", f"{stage}\n  promote:\n")
    files[WORKFLOW] = files[WORKFLOW].replace("MODE: reproduce", f"MODE: {mode}")
    files[".gitignore"] += "/lib\n"
    return files


def source_text() -> str:
    """Return the text of the file that tells a project's CI where to install ictal from."""
    address = ""
    with suppress(PackageNotFoundError, KeyError):
        # pip records this for a package that it installed from a git address.
        found = json.loads(distribution("ictal").read_text("direct_url.json") or "{}")
        url = re.sub(r"^(https?://)[^/]*@", r"\1", found["url"])  # A login must not be committed.
        if not url.startswith("file:"):
            address = f"git+{url}@{found['vcs_info']['commit_id']}\n"
    return (
        "# Where the gate's workflow installs ictal from, such as\n"
        "# git+https://example.org/ictal.git@COMMIT. It is in git, so that forks have it too.\n"
        f"{address}"
    )


def version_text(version: int) -> str:
    """Return the text of a project's `VERSION_FILE`."""
    return (
        "# The template that this project's pipeline files follow. `ictal upgrade` keeps it.\n"
        f"version: {version}\n"
    )


class Edit(NamedTuple):
    """The replacement of the lines `start:stop` of a text."""

    start: int
    stop: int
    lines: Sequence[str]


def edits(old: Sequence[str], new: Sequence[str]) -> list[Edit]:
    """Return the edits that turn one list of lines into another."""
    blocks = SequenceMatcher(None, old, new, autojunk=False).get_opcodes()
    return [Edit(a, b, new[c:d]) for kind, a, b, c, d in blocks if kind != "equal"]


def edited(lines: Sequence[str], changes: Sequence[Edit]) -> list[str]:
    """Apply edits that do not overlap. Insertions at one place keep their order."""
    result = list(lines)
    for start, stop, new in sorted(changes, key=lambda edit: edit[:2])[::-1]:
        result[start:stop] = new
    return result


def history() -> list[Template]:
    """Return every version of the template, from version 1 to today's."""
    versions: list[Template] = []
    files: Template = {}
    for changes in json.loads(_HISTORY.read_bytes()):
        files = dict(files)
        for name, own in changes.items():
            lines = edited(files.get(name, "").splitlines(), [Edit(*edit) for edit in own])
            files[name] = "".join(f"{line}\n" for line in lines)
        versions.append({name: text for name, text in files.items() if text})
    return versions


def record(template: Template) -> None:
    """Add a template to the history as its next version, unless it is the latest already."""
    latest = [{}, *history()][-1]
    changes = {
        name: edits(latest.get(name, "").splitlines(), template.get(name, "").splitlines())
        for name in sorted(latest | template)
        if latest.get(name) != template.get(name)
    }
    if changes:
        write_json(_HISTORY, [*json.loads(_HISTORY.read_bytes()), changes])
