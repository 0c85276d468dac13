"""The private names that the flows of early workspaces import, which must keep working.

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


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if home := MOVED[self.__name__.rpartition(".")[2]].get(name):
            return getattr(import_module(f"orthofuse.{home}"), name)
        raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")


def keep_old_modules() -> None:
    for name in MOVED:
        sys.modules[f"orthofuse.stages.{name}"] = _Moved(f"orthofuse.stages.{name}")
