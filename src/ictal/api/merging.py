"""`ictal merge`: making a project's results whole again after a git merge."""

import subprocess
import sys
from contextlib import suppress
from os import PathLike
from pathlib import Path

from ictal.core.messages import IctalError, require_package, say, some
from ictal.core.tools import ToolError, git, git_commit
from ictal.pipeline.project import Project
from ictal.pipeline.reporting import publish_report
from ictal.scoring.tasks import TASKS

_GENERATED = ("dvc.lock", "reports")


def merge(ref: str | None = None, *, project: str | PathLike[str] = ".") -> None:
    """Merge a branch, or finish a merge, and bring `dvc.lock` and the results up to date.

    Conflicts in those files are never resolved by hand, since neither side describes the merged
    params and code. They are made again by `dvc repro`, which trains only what the cache lacks, and
    are then staged. The commit is left to you.

    Parameters
    ----------
    ref
        The branch to merge. Leave it out after a `git merge` or `git pull` of your own.
    project
        The project's folder, or any folder within it.

    Raises
    ------
    IctalError
        If other files conflict, such as `params.yaml`, or the pipeline fails.
    """
    require_package("dvc", "A project")
    home = Project.find(project)
    root = home.root
    if ref is not None:
        if not git_commit(root, ref):
            raise IctalError(f"git knows no commit called {ref!r}. Check the name, or fetch it.")
        try:
            git(root, "merge", "--no-commit", "--no-edit", "--end-of-options", ref)
        except ToolError:
            if not _conflicts(root):
                raise
    if others := [name for name in _conflicts(root) if Path(name).parts[0] not in _GENERATED]:
        raise IctalError(
            f"Resolve the conflicts in {some(others)}, `git add` each, and run `ictal merge` "
            "again. Leave dvc.lock and reports/ as they are."
        )
    for name in _conflicts(root):
        (root / name).unlink(missing_ok=True)
        with suppress(ToolError):  # Our side may have deleted it.
            git(root, "checkout", "--ours", "--", name)
    if subprocess.run([sys.executable, "-m", "dvc", "repro"], cwd=root, check=False).returncode:
        raise IctalError("`dvc repro` failed. Mend the cause, and run `ictal merge` again.")
    publish_report(home)  # It names the champion, which the merge may have changed.
    git(root, "add", "--all", "--", *(n for n in (*_GENERATED, "registry") if (root / n).exists()))
    for registry in (one for one in map(home.registry, TASKS) if one.history.versions):
        say(registry.status)
    say("dvc.lock, the results and the registry are staged. Commit them, and run `dvc push`.")


def _conflicts(root: Path) -> list[str]:
    listed = git(root, "diff", "--name-only", "--relative", "--diff-filter=U", "-z")
    return list(dict.fromkeys(filter(None, listed.split("\0"))))
