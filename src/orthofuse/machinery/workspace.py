"""The files that make a workspace, and `orthofuse init`, which writes them out."""

import shutil
import subprocess
from pathlib import Path

from orthofuse import __version__
from orthofuse.errors import OrthofuseError
from orthofuse.files import write_whole
from orthofuse.terminal import say

PACKAGE = Path(__file__).parents[1]
# A wheel carries a copy of the repository's files; a checkout has them at its top.
TEMPLATES = PACKAGE / "workspace" if (PACKAGE / "workspace").is_dir() else PACKAGE.parents[1]
PATTERNS = (
    *("flows/*.py", "tasks/*.py", "pipelines/*/dvc.yaml", "pipelines/*/params.yaml"),
    *("dvc.yaml", "params.yaml", "prefect.yaml", "sample", "eia"),
    *(".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore"),
)


def init(folder: Path) -> None:
    """Never overwrites."""
    try:
        for template in (path for pattern in PATTERNS for path in sorted(TEMPLATES.glob(pattern))):
            target = folder / template.relative_to(TEMPLATES)
            if not target.exists():
                write_whole(target, template.read_bytes())
            elif target.read_bytes() != template.read_bytes():
                say(f"Kept your {target}.")
        # dvc.yaml depends on `src`, so that new code reruns the stages. Here the version stands for the code.
        write_whole(folder / "src" / "orthofuse.version", f"{__version__}\n")
        (folder / "data" / "raw").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OrthofuseError(
            f"Cannot write a workspace in {folder}: {error.strerror}. Choose another folder."
        ) from None
    # DVC needs its folder at the top of a Git repository.
    if not (folder / ".git").exists() and git(folder, "init", "--quiet") is None:
        raise OrthofuseError(f"The files are written, but DVC needs Git. Install it, and run 'git init' in {folder}.")
    say(f"The workspace is in {folder.resolve()}. There, run 'python -m flows.analysis' or 'dvc repro'.")


def git(folder: Path, *arguments: str) -> str | None:
    """The command's output, or None if it failed."""
    if not shutil.which("git"):
        return None
    done = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True)
    return None if done.returncode else done.stdout.strip()
