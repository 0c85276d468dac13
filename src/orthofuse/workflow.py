"""All that a workspace's flows and Prefect tasks import. These names last; the modules behind them may change."""

from orthofuse.addresses import masked, without_secrets
from orthofuse.cli import Parser, add_parameter_flags
from orthofuse.errors import OrthofuseError, SettingsError, TransientError
from orthofuse.machinery.job import STAGES, Job
from orthofuse.machinery.locks import one_at_a_time
from orthofuse.machinery.params import workspace_params
from orthofuse.machinery.schema import Compute, Params
from orthofuse.machinery.tracking import Recorded, Run
from orthofuse.parallel import connect, on_a_free_core, stoppable
from orthofuse.runs.analysis import analysis_run, run_stage
from orthofuse.runs.checking import check_analysis
from orthofuse.runs.session import session, track_run
from orthofuse.runs.simulation import run_replicates, write_study
from orthofuse.runs.tuning import sweep
from orthofuse.terminal import exit_code, quiet_tools, say, warn

__all__ = [
    "STAGES",
    "Compute",
    "Job",
    "OrthofuseError",
    "Params",
    "Parser",
    "Recorded",
    "Run",
    "SettingsError",
    "TransientError",
    "add_parameter_flags",
    "analysis_run",
    "check_analysis",
    "connect",
    "exit_code",
    "masked",
    "on_a_free_core",
    "one_at_a_time",
    "quiet_tools",
    "run_replicates",
    "run_stage",
    "say",
    "session",
    "stoppable",
    "sweep",
    "track_run",
    "warn",
    "without_secrets",
    "workspace_params",
    "write_study",
]
