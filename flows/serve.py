"""Serves the deployments in prefect.yaml until it is stopped, starting a Prefect server if none is set."""

import argparse
import sys
from pathlib import Path
from typing import Any

from prefect import serve
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.objects import ConcurrencyLimitConfig
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule, RRuleSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import PrefectException
from ruamel.yaml import YAML, YAMLError

from flows.privacy import holds_secrets
from flows.servers import server
from orthofuse.workflow import SettingsError, exit_code, say, warn, workspace_params

AS_THEY_ARE = {"name", "entrypoint", "flow_name", "description", "parameters", "paused", "enforce_parameter_schema"}
CONVERTED = {"schedule", "schedules", "concurrency_limit", "tags", "version", "triggers"}
KINDS: dict[str, Any] = {"cron": CronSchedule, "interval": IntervalSchedule, "rrule": RRuleSchedule}


def schedule(item: dict[str, Any], cron: str | None) -> DeploymentScheduleCreate:
    times = {key: value for key, value in item.items() if value is not None}
    options = {key: times.pop(key) for key in ("active", "parameters", "slug") if key in times}
    if cron:
        times = {"cron": cron, "timezone": times.get("timezone")}
    if len(kinds := KINDS.keys() & times.keys()) != 1:
        raise ValueError("a schedule needs one of cron, interval and rrule")
    return DeploymentScheduleCreate(schedule=KINDS[kinds.pop()](**times), **options)


def deployment(entry: dict[str, Any], cron: str | None) -> RunnerDeployment:
    entry = {key: value for key, value in entry.items() if value not in (None, [], {})}
    name = entry["name"]
    for key in sorted(entry.keys() - AS_THEY_ARE - CONVERTED):
        warn(f"'{key}' of the deployment {name} has no effect here. If it is no misspelling, use 'prefect deploy'.")
    if "{{" in str([entry[key] for key in entry.keys() & (AS_THEY_ARE | CONVERTED) - {"triggers"}]):
        raise ValueError(f"{name} holds a template in {{{{ }}}}, which only 'prefect deploy' fills in")
    if holds_secrets(entry.get("parameters")) or holds_secrets(entry.get("schedules", entry.get("schedule"))):
        warn(f"Prefect stores the parameters of {name} as they are. Write any secret in an address as ${{NAME}}.")
    items = entry.get("schedules", [entry["schedule"]] if "schedule" in entry else [])
    schedules = [schedule(item, cron) for item in items or [{}] * bool(cron)]
    limit, tags = entry.get("concurrency_limit"), entry.get("tags", [])
    served = RunnerDeployment.from_entrypoint(
        **{key: entry[key] for key in AS_THEY_ARE & entry.keys()},
        schedules=[*schedules],
        concurrency_limit=ConcurrencyLimitConfig(**limit) if isinstance(limit, dict) else limit,
        tags=[tags] if isinstance(tags, str) else tags,
        version=str(entry["version"]) if "version" in entry else None,
        triggers=entry.get("triggers"),
    )
    times = [
        getattr(each.schedule, kind)
        for each in schedules
        if each.active
        for kind in KINDS
        if hasattr(each.schedule, kind)
    ]
    when = f"at '{', '.join(map(str, times))}'" if times and not served.paused else "on request only"
    say(f"Serving {name} {when}. Stop with Ctrl-C.")
    return served


def deployments(cron: str | None) -> list[RunnerDeployment]:
    try:
        return [deployment(entry, cron) for entry in YAML(typ="safe").load(Path("prefect.yaml"))["deployments"]]
    except (OSError, YAMLError, PrefectException, AttributeError, KeyError, TypeError, ValueError) as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else error
        raise SettingsError(
            f"Cannot serve prefect.yaml: {problem}. Check its deployments and their schedules."
        ) from None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cron", help="in place of the times in prefect.yaml, such as '0 6 * * 1'")
    parser.add_argument("--port", type=int, default=4200, help="for the server that is started here")
    args = parser.parse_args()
    workspace_params()  # a mistake should show now, not at the first scheduled run
    served = deployments(args.cron)
    with server(args.port):
        serve(*served, limit=1, print_starting_message=False)


if __name__ == "__main__":
    sys.exit(exit_code(main))
