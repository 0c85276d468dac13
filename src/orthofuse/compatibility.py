"""Early workspaces: the private names that their flows import, which must keep working, and their files' hashes.

Those flows also import `cli.add_parameter_flags`, `parallel.connect` and `on_a_free_core`, `terminal.exit_code`,
`quiet_tools` and `say`, and `errors`, which have not moved.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# For each module that was in orthofuse.stages: its names, and where each is now.
MOVED = {
    "job": dict.fromkeys(["Job", "STAGES"], "machinery.job"),
    "params": {"workspace_params": "machinery.params"},
    "schema": dict.fromkeys(["Compute", "Params"], "machinery.schema"),
    "run": {
        **dict.fromkeys(["analysis_run", "run_stage"], "runs.analysis"),
        **dict.fromkeys(["session", "track_run"], "runs.session"),
        "one_at_a_time": "machinery.locks",
    },
    "simulate": dict.fromkeys(["run_replicates", "write_study"], "runs.simulation"),
    "tune": {"sweep": "runs.tuning"},
}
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


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if home := MOVED[self.__name__.rpartition(".")[2]].get(name):
            return getattr(import_module(f"orthofuse.{home}"), name)
        raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")


def keep_old_modules() -> None:
    for name in MOVED:
        sys.modules[f"orthofuse.stages.{name}"] = _Moved(f"orthofuse.stages.{name}")
