"""The files that make a workspace, and `orthofuse init`, which writes them out."""

import hashlib
import json
import os
import shutil
import subprocess
from pathlib import Path

from ruamel.yaml import YAML

from orthofuse import __version__
from orthofuse.addresses import is_address
from orthofuse.errors import OrthofuseError
from orthofuse.files import write_whole
from orthofuse.optional import require
from orthofuse.terminal import say, warn

PACKAGE = Path(__file__).parents[1]
# A wheel carries a copy of the repository's files; a checkout has them at its top.
TEMPLATES = PACKAGE / "workspace" if (PACKAGE / "workspace").is_dir() else PACKAGE.parents[1]
PATTERNS = (
    *("flows/*.py", "tasks/*.py", "pipelines/*/dvc.yaml", "pipelines/*/params.yaml"),
    *("dvc.yaml", "params.yaml", "prefect.yaml"),
    *(".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore"),
)
RECORD = ".orthofuse.json"  # the hash of each file as `init` wrote it
HIDDEN = (
    "Your data may not be backed up. This workspace's .gitignore hid data/raw/ from DVC, so dvc push has said "
    "'up to date' without sending the files that were added there."
)
MEND_BY_HAND = "In .gitignore, change /data/* to /data/?* and /data/raw/* to /data/raw/?*. Then run dvc push again."
UPGRADE_PIPELINE = f"Run 'orthofuse init .', or if you have edited dvc.yaml, follow {TEMPLATES / 'dvc.yaml'}."
# What `init` wrote before it kept a record, so that it can tell these files from edited ones.
UNRECORDED = {
    ".dvcignore": "114e2f64446afa70",
    ".gitignore": "fd01ada54e6c1cb9",
    "dvc.yaml": "c6af8032bef90814",
    "flows/__init__.py": "fb299e5481af47b5",
    "flows/analysis.py": "2d3acec2a5bd5002",
    "flows/launch.py": "c1099b7fb0a14381",
    "flows/serve.py": "1c797bf79375a1f0",
    "flows/simulation.py": "13e308ccb688e2a8",
    "flows/tuning.py": "ccd62d53c7351a74",
    "pipelines/paper/dvc.yaml": "001ac0db066594b7",
    "pipelines/simulation/dvc.yaml": "8aabf419cb9225df",
    "pipelines/tuning/dvc.yaml": "6bf32effcee7ed94",
    "prefect.yaml": "33f77c30d55cb82e",
    "tasks/__init__.py": "d4d3521147dc4eeb",
    "tasks/fan_out.py": "93d6745e08da9069",
    "tasks/stages.py": "8397872f7e37a87d",
}


def init(folder: Path) -> None:
    """Writes what is missing, and upgrades what an earlier `init` wrote and nobody has edited since."""
    require("prefect", "dvc")
    folder = folder.expanduser()
    try:
        hid_data, written = _hides_data(folder), _written(folder)
        for template in (path for pattern in PATTERNS for path in sorted(TEMPLATES.glob(pattern))):
            name, content = template.relative_to(TEMPLATES).as_posix(), template.read_bytes()
            target, digest = folder / name, _digest(content)
            found = _digest(target.read_bytes()) if target.exists() else None
            # Parameters are the study's even where they were the defaults, and a missing key has a default anyway.
            unedited = found in (written.get(name), UNRECORDED.get(name)) and target.name != "params.yaml"
            if found is None or (unedited and found != digest):
                write_whole(target, content)
                if found:
                    say(f"Upgraded {target}.")
            elif found != digest:
                say(f"Kept your {target}." + (f" This version's is {template}." if name.endswith(".py") else ""))
                continue
            written[name] = digest
        write_whole(folder / RECORD, json.dumps(written, indent=2, sort_keys=True) + "\n")
        # dvc.yaml depends on `src`, so that new code reruns the stages. Here the version stands for the code.
        write_whole(folder / "src" / "orthofuse.version", f"{__version__}\n")
        (folder / "data" / "raw").mkdir(parents=True, exist_ok=True)
        if hid_data:
            warn(f"{HIDDEN} {MEND_BY_HAND if _hides_data(folder) else 'It is mended now: run dvc push again.'}")
    except OSError as error:
        raise OrthofuseError(
            f"Cannot write a workspace in {folder}: {error.strerror}. Choose another folder."
        ) from None
    # DVC needs its folder at the top of a Git repository.
    if not (folder / ".git").exists() and git(folder, "init", "--quiet") is None:
        raise OrthofuseError(f"The files are written, but DVC needs Git. Install it, and run 'git init' in {folder}.")
    say(f"The workspace is in {folder.resolve()}. There, run 'python -m flows.analysis' or 'dvc repro'.")


def _digest(content: bytes) -> str:
    """Git may change the line endings, which is no edit."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _written(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / RECORD).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _hides_data(folder: Path) -> bool:
    """DVC takes the pattern /data/* to cover data/ itself, and so never finds the .dvc files in it."""
    rules = folder / ".gitignore"
    return rules.is_file() and not {b"/data/*", b"/data/raw/*"}.isdisjoint(rules.read_bytes().split())


def warn_of_traps(source: str) -> None:
    """Where DVC would fail in the current folder without saying why, or without saying so at all."""
    if not Path(".dvc").is_dir():
        return
    if any(Path("data").glob("raw/**/*.dvc")) and _hides_data(Path()):
        warn(f"{HIDDEN} {MEND_BY_HAND}")
    if (source.startswith("~") or is_address(source)) and has_early_pipeline():
        warn(
            f"dvc repro cannot find {source}, since this dvc.yaml takes the source for a plain path. {UPGRADE_PIPELINE}"
        )


def pipeline_text() -> str:
    return Path("dvc.yaml").read_text("utf-8") if Path("dvc.yaml").is_file() else ""


def has_early_pipeline() -> bool:
    return "${data.source}" in pipeline_text()


def fill_declared_outputs(reports: Path, out: Path) -> None:
    """DVC has no optional outputs, so a file that it expects and this study lacks is left empty."""
    stage = os.environ.get("DVC_STAGE")
    if stage != "report" or not Path("dvc.yaml").is_file():
        return
    for entry in YAML(typ="safe").load(Path("dvc.yaml"))["stages"].get(stage, {}).get("outs", []):
        path = Path(entry if isinstance(entry, str) else next(iter(entry)))
        if path.is_relative_to(reports) and path.suffix and not (target := out / path.relative_to(reports)).exists():
            write_whole(target, b"")


def git(folder: Path, *arguments: str) -> str | None:
    """The command's output, or None if it failed."""
    if not shutil.which("git"):
        return None
    done = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True)
    return None if done.returncode else done.stdout.strip()
