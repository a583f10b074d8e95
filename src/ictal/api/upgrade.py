"""Bringing a project's pipeline files up to date, by a three-way merge with the template.

The three sides are the template that the project began with (the base), the project's own files,
and today's template. `template.py` says how a change to the template gets here.
"""

import ast
import codecs
import json
import re
import shutil
import tempfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from difflib import unified_diff
from os import PathLike
from pathlib import Path

from ictal.api import template
from ictal.api.scaffold import init
from ictal.api.template import VERSION_FILE, WORKFLOW, Edit, Template, edited, edits
from ictal.core.files import atomic, decode, parse_yaml, read_text
from ictal.core.messages import IctalError, require_package, say, some, suggest
from ictal.core.tools import ToolError, git
from ictal.pipeline.project import Project

_PIPELINE = "dvc.yaml"
_RELEASE_0_1 = 13
"""The last version of the template that gave projects no `VERSION_FILE`."""
_CONFLICT = re.compile(r"^<{7}.*?\n(.*?)^\|{7}.*?\n(.*?)^={7}\n(.*?)^>{7}.*?\n", re.M | re.S)


def upgrade(*, dry_run: bool = False, project: str | PathLike[str] = ".") -> str:
    """Bring a project's pipeline files up to date with this ictal, keeping the user's own edits.

    The files are `dvc.yaml`, `stages/`, the gate's workflow, `.gitignore`, `.dvcignore`,
    `constraints.txt` and `plugins/README.md`. The link `lib` is pointed at this ictal. Params,
    results, `dvc.lock` and the registry are never changed.

    Parameters
    ----------
    dry_run : bool
        Work out the changes, but write nothing.
    project : path
        The project's folder, or a folder inside it.

    Returns
    -------
    str
        The changes to the files, as a unified diff. It is empty if they were up to date.

    Raises
    ------
    IctalError
        If an edit of the user's conflicts with a change to the template. The message shows each
        conflict and how to resolve it, and nothing is written.
    """
    require_package("dvc", "A project")
    home = Project.find(project)
    if (home.root / "src/ictal/__init__.py").is_file():
        say("This is ictal's own repository. Its files are the template, so none is changed.")
        return ""
    names = [*template.current(), VERSION_FILE]
    files = {name: _File.read(home.root / name) for name in names if (home.root / name).exists()}
    changed = _changes(home.root, files)
    if WORKFLOW in changed and not home.source_file.exists():
        changed[home.relative(home.source_file)] = template.source_text().splitlines()
    if not home.links_running_code:
        if not dry_run:
            init(home.root)
        say(f"{'Would link' if dry_run else 'Linked'} {home.code.name} to this ictal.")
    if not changed:
        say("The project's files are up to date.")
    elif dry_run:
        say(f"Would change {', '.join(changed)}.")
    else:
        _write({home.root / n: files.get(n, _File()).with_lines(new) for n, new in changed.items()})
        say(f"Changed {', '.join(changed)}. Run `dvc repro`, and commit.")
    return "".join(_diff(n, files.get(n, _File()).lines, new) for n, new in changed.items())


@dataclass(frozen=True)
class _File:
    """A text file as it was saved, with its byte-order mark and each line's own ending."""

    mark: bytes = b""
    raw: Sequence[bytes] = ()

    @classmethod
    def read(cls, path: Path) -> "_File":
        data = path.read_bytes()
        if b"\0" in data:
            raise IctalError(f"{path} is not text in UTF-8. Save it as that, and run this again.")
        mark = codecs.BOM_UTF8 * data.startswith(codecs.BOM_UTF8)
        return cls(mark, data.removeprefix(mark).splitlines(keepends=True))

    @property
    def lines(self) -> list[str]:
        return [decode(line.rstrip(b"\r\n")) for line in self.raw]

    def with_lines(self, lines: Sequence[str]) -> bytes:
        """Return the file's bytes with these lines. Those that it has already keep their bytes."""
        crlf = sum(line.endswith(b"\r\n") for line in self.raw)
        ending, raw = b"\r\n" if 2 * crlf >= len(self.raw) > 0 else b"\n", list(self.raw)
        for start, stop, new in reversed(edits(self.lines, lines)):
            raw[start:stop] = [line.encode() + ending for line in new]
        ended = [line if line.endswith((b"\r", b"\n")) else line + ending for line in raw[:-1]]
        return self.mark + b"".join(ended + raw[-1:])


def _changes(root: Path, files: Mapping[str, _File]) -> dict[str, list[str]]:
    """Return the new lines of each file that changes, or raise an error that shows conflicts."""
    own = {name: file.lines for name, file in files.items()}
    versions, stages = template.history(), _stage_names(own[_PIPELINE])
    version, resolved = _read_version(root / VERSION_FILE, len(versions), template.current())
    mode = re.search(r"^ *MODE: (\w+)", "\n".join(own.get(WORKFLOW, ())), re.M)
    *earlier, today = (
        template.for_project(one, study="study" in stages, mode=mode[1] if mode else "reproduce")
        for one in (*versions, template.current())
    )
    base = dict(earlier[version - 1]) if version else _likely_base(own, earlier[:_RELEASE_0_1])
    base[_PIPELINE], today[_PIPELINE] = _without_deleted(base[_PIPELINE], today[_PIPELINE], stages)

    merged, conflicts = {}, {}
    for name, text in today.items():
        old, new = base.get(name, "").splitlines(), text.splitlines()
        if name in own:
            merged[name], found = _merge(name, old, own[name], new)
            if found and name not in resolved:
                conflicts[name] = found
        elif name not in base or _is_missing_dependency(root, name, merged[_PIPELINE]):
            merged[name] = new
        elif old != new:
            say(f"{name} was deleted, so the template's change to it is left out.")
    if conflicts:
        raise IctalError(_conflict_message(conflicts))
    changed = {name: lines for name, lines in merged.items() if lines != own.get(name)}
    if resolved or version != len(versions):
        changed[VERSION_FILE] = template.version_text(len(versions)).splitlines()
    return changed


def _stage_names(lines: Sequence[str]) -> set[str]:
    pipeline = parse_yaml("\n".join(lines), _PIPELINE)
    if not (isinstance(pipeline, dict) and isinstance(pipeline.get("stages"), dict)):
        raise IctalError("dvc.yaml has no `stages`. Restore it, as with `git checkout dvc.yaml`.")
    return set(pipeline["stages"])


def _without_deleted(base: str, new: str, stages: set[str]) -> tuple[str, str]:
    """Take the stages that the user deleted out of both templates, so that they stay deleted."""
    for stage in sorted(_stage_names(base.splitlines()) - stages):
        block = re.compile(rf"^(?:  #.*\n)*  {stage}:\n(?:    .*\n)+\n?", re.M)
        if block.findall(base) != block.findall(new):
            say(f"dvc.yaml has no stage {stage}, so the template's change to it is left out.")
        base, new = block.sub("", base), block.sub("", new)
    return base, new


def _read_version(path: Path, latest: int, names: Collection[str]) -> tuple[int | None, set[str]]:
    """Return the project's template version, if recorded, and the files marked as resolved."""
    version, resolved = None, set()
    for number, line in enumerate(read_text(path).splitlines() if path.exists() else (), 1):
        key, _, value = (word.strip() for word in line.partition("#")[0].partition(":"))
        if key == "version" and version is None and re.fullmatch(r"[1-9][0-9]{0,8}", value):
            version = int(value)
        elif key == "resolved" and value in names:
            resolved.add(value)
        elif key or value:
            advice = (
                suggest(value, names)
                if key == "resolved"
                else "It takes one `version: NUMBER`, and any `resolved: FILE`. Correct the line."
            )
            raise IctalError(f"{path}, line {number}: found {line!r}. {advice}")
    if version and version > latest:
        raise IctalError(
            f"{path} has version {version}, and this ictal knows up to {latest}. A newer ictal "
            "made or upgraded this project. Upgrade ictal itself."
        )
    return version, resolved


def _likely_base(own: Mapping[str, list[str]], versions: Sequence[Template]) -> Template:
    """Find the template of a project that does not record its version.

    It is the version from which the fewest edits lead to the project's files. A tie goes to the
    older, so that a doubt shows as a conflict and no change is skipped. A file that is exactly that
    of another version is its own base, since people upgraded by copying some files over.
    """

    def distance(files: Template) -> int:
        return sum(
            len(edits(files.get(name, "").splitlines(), own.get(name, []))) for name in versions[-1]
        )

    return min(versions, key=distance) | {
        name: text
        for files in versions
        for name, text in files.items()
        if text.splitlines() == own.get(name)
    }


def _is_missing_dependency(root: Path, name: str, pipeline: Sequence[str]) -> bool:
    """Whether dvc.yaml names this deleted file, or its deleted folder, so that it cannot run."""
    words = {word for line in pipeline for word in re.findall(r"[\w./-]+", line.partition("#")[0])}
    return any(path in words and not (root / path).exists() for path in (name, name.split("/")[0]))


def _merge(
    name: str, base: list[str], own: list[str], new: list[str]
) -> tuple[list[str], list[str]]:
    """Return a file's merged lines, and a description of each conflict. There `own` is kept."""
    if base == new:
        return own, []
    conflicts: list[str] = []

    def resolve(match: re.Match[str]) -> str:
        yours, old, ours = map(_unquoted, match.groups())
        lines, clean = _merge_neighbours(name, old, yours, ours)
        if not clean:
            sides = {"The template had": old, "You have": yours, "The template now has": ours}
            conflicts.append(
                "".join(f"  {title}:\n{_shown(side)}" for title, side in sides.items())
            )
        return _quoted(lines)

    merged = _unquoted(_CONFLICT.sub(resolve, _git_merge(base, own, new)))
    if fault := _syntax_error(name, merged):
        wanted = _shown(_diff(name, base, new).splitlines()[2:])
        return own, [f"  Once merged, {fault}\n  The template's changes are:\n{wanted}"]
    return merged, conflicts


def _git_merge(base: list[str], own: list[str], new: list[str]) -> str:
    """Return the quoted lines that `git merge-file` gives, with its markers around conflicts."""
    with tempfile.TemporaryDirectory() as scratch:
        sides = {"own": own, "base": base, "new": new}
        for side, lines in sides.items():
            Path(scratch, side).write_text(_quoted(lines), encoding="ascii")
        try:
            git(Path(scratch), "merge-file", "--diff3", *sides)
        except ToolError:  # Its exit status also counts conflicts.
            if not _CONFLICT.search(Path(scratch, "own").read_text(encoding="ascii")):
                raise
        return Path(scratch, "own").read_text(encoding="ascii")


def _quoted(lines: Sequence[str]) -> str:
    """Quote each line, so that none can be taken for a conflict marker."""
    return "".join(f"{json.dumps(line)}\n" for line in lines)


def _unquoted(text: str) -> list[str]:
    return [json.loads(line) for line in text.splitlines()]


def _merge_neighbours(
    name: str, base: list[str], own: list[str], new: list[str]
) -> tuple[list[str], bool]:
    """Merge edits that git refuses only because they touch. Also say whether none overlapped."""

    def stands_alone(edit: Edit) -> bool:
        """Whether an insertion is an ignore rule, or a whole stage or plot."""
        entry = name == _PIPELINE and re.match(r"\n*  \S", "\n".join(edit.lines))
        return bool(entry) or name.endswith("ignore")

    def overlap(one: Edit, other: Edit) -> bool:
        if one.start == one.stop == other.start == other.stop:
            return not (stands_alone(one) and stands_alone(other))
        return one.start < other.stop and other.start < one.stop

    yours = edits(base, own)
    ours = [edit for edit in edits(base, new) if edit not in yours]
    free = [edit for edit in ours if not any(overlap(edit, other) for other in yours)]
    return edited(base, free + yours), free == ours


def _syntax_error(name: str, lines: Sequence[str]) -> str | None:
    text = "\n".join(lines)
    try:
        if name.endswith(".py"):
            ast.parse(text)
        elif name.endswith((".yaml", ".yml", ".json")):
            parse_yaml(text, name)
    except SyntaxError as error:
        return f"{name}, line {error.lineno} is not valid Python: {error.msg}."
    except IctalError as error:
        return str(error)
    return None


def _conflict_message(conflicts: Mapping[str, Sequence[str]]) -> str:
    shown = "".join(f"\n{name}\n{one}" for name, found in conflicts.items() for one in found)
    marks = "".join(f"\n    echo 'resolved: {name}' >> {VERSION_FILE}" for name in conflicts)
    return (
        f"Your edits to {some(conflicts)} conflict with the new template. Nothing was changed.\n"
        f"{shown}\nEdit those lines as you want them to be. Then mark them as resolved, in the "
        "project's folder, and run `ictal upgrade` again. It will leave them as they are, and make "
        f"the other changes.\n{marks}"
    )


def _shown(lines: Sequence[str]) -> str:
    return "".join(f"    | {line}\n" for line in lines) or "    (nothing)\n"


def _diff(name: str, old: Sequence[str], new: Sequence[str]) -> str:
    lines = unified_diff(old, new, f"a/{name}" if old else "/dev/null", f"b/{name}", lineterm="")
    return "".join(f"{line}\n" for line in lines)


def _write(files: Mapping[Path, bytes]) -> None:
    """Write every draft first, then move them into place in order, with the version last."""
    with ExitStack() as stack:
        for path, data in reversed(list(files.items())):
            draft = stack.enter_context(atomic(path.resolve()))
            draft.write_bytes(data)
            if path.exists():
                shutil.copymode(path, draft)
