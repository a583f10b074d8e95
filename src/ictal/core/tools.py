"""Running git and DVC."""

import subprocess
import sys
from pathlib import Path

from ictal.core.messages import IctalError, require_package


class ToolError(IctalError):
    """git or DVC ended with an error."""


def git(root: Path, *arguments: str) -> str:
    """Run git in a folder, and return what it prints."""
    return _run("git", ["git", *arguments], root)


def dvc(root: Path, *arguments: str) -> str:
    """Run this environment's DVC in a folder, and return what it prints."""
    require_package("dvc", "This")
    return _run("dvc", [sys.executable, "-m", "dvc", *arguments], root)


def git_commit(root: Path, ref: str = "HEAD") -> str | None:
    """Return the commit that `ref` names, if there is one."""
    try:
        return git(root, "rev-parse", "--verify", "--end-of-options", f"{ref}^{{commit}}").strip()
    except ToolError:
        return None


def git_ignores(path: Path) -> bool:
    """Whether git ignores a path. Its folder must exist."""
    try:
        return bool(git(path.parent, "check-ignore", "--no-index", "--", path.name))
    except ToolError:
        return False


def _run(tool: str, command: list[str], root: Path) -> str:
    try:
        done = subprocess.run(
            command, cwd=root, capture_output=True, encoding="utf-8", errors="replace", check=False
        )
    except FileNotFoundError:
        raise ToolError(f"{tool} is not on the PATH. Install it.") from None
    if done.returncode:
        raise ToolError(f"{tool} failed: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout
