"""The import paths that the flows of the first release's workspaces use. Nothing else may import this.

Those flows also import `cli.add_parameter_flags`, `parallel.connect` and `on_a_free_core`, `terminal.exit_code`,
`quiet_tools` and `say`, and `errors`, which have not moved.
"""

import sys

from orthofuse import workflow

# Each of these modules had some of the names that `workflow` has now.
job = params = schema = run = simulate = tune = workflow
sys.modules.update({f"{__name__}.{name}": workflow for name in ("job", "params", "schema", "run", "simulate", "tune")})
