"""The check as a Prefect task, whose replicates fan out like batches."""

from prefect import task

from orthofuse.workflow import check_analysis
from tasks.stages import OPTIONS

check = task(name="check", **OPTIONS)(check_analysis)
