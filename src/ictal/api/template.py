"""The files of a new project. The pipeline's are this repository's own."""

import io
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from ictal.core.digest import PACKAGE
from ictal.core.files import write_text
from ictal.training.settings import is_typing

# A wheel carries the files inside the package. A checkout has them at its root.
_SOURCE = PACKAGE / "template" if (PACKAGE / "template/dvc.yaml").is_file() else PACKAGE.parents[1]
_WORKFLOW = ".github/workflows/gate.yml"
_COPIED = ("dvc.yaml", ".dvcignore", "constraints.txt", "plugins/README.md")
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

    def read(name: str) -> str:
        return (_SOURCE / name).read_text(encoding="utf-8")

    files = {name: read(name) for name in _COPIED}
    study = params.get("study")
    model = (
        f" --{'types' if is_typing(study['base']) else 'model'} {study['name']}" if study else ""
    )
    files["README.md"] = _README.format(model=model, review=model * ("--model" in model))
    if "study" in params:
        stage = read("stages/study.yaml")
        files["dvc.yaml"] = files["dvc.yaml"].replace("  promote:\n", f"{stage}\n  promote:\n")
    mode = "reproduce" if params["simulate"] else "committed"
    files[_WORKFLOW] = read(_WORKFLOW).replace("MODE: reproduce", f"MODE: {mode}")
    files[".gitignore"] = read(".gitignore") + "/lib\n"
    for name, text in (files | {"params.yaml": render(params)}).items():
        write_text(root / name, text)
    shutil.copytree(
        _SOURCE / "stages", root / "stages", ignore=shutil.ignore_patterns("__pycache__")
    )
