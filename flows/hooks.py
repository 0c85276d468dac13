"""What happens when a run fails or finds something new. Edit `notify`, or name a notification block for it."""

from typing import Any

from prefect import Flow
from prefect.blocks.core import Block
from prefect.client.schemas import FlowRun
from prefect.runtime import flow_run
from prefect.states import State
from prefect.variables import Variable

from orthofuse.workflow import Run, warn, without_secrets

BLOCK = "orthofuse_notify"  # the Prefect variable that names the block, such as slack-webhook/team


def notify(subject: str, body: str) -> None:
    name = None
    try:
        if name := Variable.get(BLOCK):
            block: Any = Block.load(str(name))
            with block.raise_on_failure():
                block.notify(without_secrets(f"{subject}\n{body}"), subject)
    except Exception as error:  # each block fails in its own way, and none may fail the run
        warn(f"The notification was not sent ({type(error).__name__}). Check the block '{name}', named in {BLOCK}.")


def on_failure(flow: Flow[..., Any], run: FlowRun, state: State[Any]) -> None:
    notify(f"{run.name}: {state.name}", state.message or "")


def on_verdict(run: Run) -> None:
    """Over many looks at a growing table the verdict changes by chance, so then only what holds over all is sent."""
    now, before = run.tags["verdict"], run.tags.get("previous_verdict")
    if "looks" in run.tags:
        if news := run.tags["news"]:
            notify(f"{flow_run.name}: a new finding at look {run.tags['looks']}", news)
    elif before not in (None, now):
        warn(f"The verdict went from {before} to {now}.")
        notify(f"{flow_run.name}: the verdict went from {before} to {now}", run.tags["mlflow.note.content"])
