"""Starts a flow from the command line."""

import sys
from collections.abc import Callable

from flows.servers import temporary_server
from orthofuse.workflow import Parser, add_parameter_flags, exit_code, workspace_params


def launch(flow: Callable[..., object], preset: bool = True) -> None:
    parser = Parser(description=(flow.__doc__ or "").partition("\n")[0])
    add_parameter_flags(parser, preset)
    options = vars(parser.parse_args())
    options["changes"] = options.pop("set")

    def start() -> None:
        workspace_params(options["params"], options.get("preset"), options["changes"])  # a mistake should show at once
        with temporary_server():
            flow(**options)

    sys.exit(exit_code(start))
