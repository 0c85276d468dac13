"""Tells which study a deployment runs."""

import json

from prefect import get_client
from prefect.runtime import deployment

from orthofuse.workflow import OrthofuseError, workspace_params

KEYS = {"source": "data.source", "seed": "seed", "rule": "fuse.rule", "level": "report.level"}
SAME_STUDY = {"compute", "check", "tuning", "simulation"}  # sections that do not change the analysis


def deployments_study() -> str | None:
    """Its name, if the parameters that it was deployed with make it another study than their file's.

    Those of a single run do not count, so that one may be tried without leaving the study.
    """
    if not deployment.id:
        return None
    with get_client(sync_client=True) as client:
        given = {
            key: value for key, value in client.read_deployment(deployment.id).parameters.items() if value is not None
        }
    if given.keys() - {*KEYS, "params", "preset", "changes", "replicates"}:  # of a flow that has been edited
        return deployment.name
    changes = [f"{KEYS[key]}={json.dumps(given[key])}" for key in KEYS.keys() & given.keys()] + given.get("changes", [])
    try:
        plain, changed = (workspace_params(given.get("params"), *laid) for laid in ((), (given.get("preset"), changes)))
    except OrthofuseError:  # the run's own parameters have mended them
        return deployment.name
    differ = {name for name in type(plain).model_fields if getattr(plain, name) != getattr(changed, name)}
    return deployment.name if differ - SAME_STUDY else None
