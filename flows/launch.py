"""Starts a flow from the command line."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from flows.servers import temporary_server
from orthofuse.workflow import add_parameter_flags, exit_code, one_at_a_time, workspace_params


def launch(flow: Callable[..., object], preset: bool = True) -> None:
    parser = argparse.ArgumentParser(description=(flow.__doc__ or "").partition("\n")[0])
    add_parameter_flags(parser, preset)
    options = vars(parser.parse_args())
    options["changes"] = options.pop("set")

    def start() -> None:
        params = workspace_params(options["params"], options.get("preset"), options["changes"])
        # Taken before Prefect starts, since two temporary servers would race to set up one database.
        with one_at_a_time(Path(params.output.work).expanduser()), temporary_server():
            flow(**options)

    sys.exit(exit_code(start))
