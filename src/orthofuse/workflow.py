"""All that a workspace's flows and Prefect tasks import. These names last; the modules behind them may change."""

from orthofuse.addresses import masked, without_secrets
from orthofuse.cli import Parser, add_parameter_flags
from orthofuse.errors import OrthofuseError, SettingsError, TransientError
from orthofuse.parallel import connect, on_a_free_core, stoppable
from orthofuse.pipeline.analysis import analysis_run, run_stage
from orthofuse.pipeline.artifacts import one_at_a_time
from orthofuse.pipeline.checking import check_analysis
from orthofuse.pipeline.job import STAGES, Job
from orthofuse.pipeline.params import workspace_params
from orthofuse.pipeline.schema import Compute, Params
from orthofuse.pipeline.session import session, track_run
from orthofuse.pipeline.simulation import run_replicates, write_study
from orthofuse.pipeline.tracking import Recorded, Run
from orthofuse.pipeline.tuning import sweep
from orthofuse.terminal import exit_code, quiet_tools, say, warn
