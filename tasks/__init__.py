"""Prefect tasks: retries, caching and fan-out around the stage functions.

Prefect reads its settings when it is first imported, so they are set here. A value that the user has set stands.
"""

import os
from pathlib import Path

from orthofuse.workflow import quiet_tools

quiet_tools()
if not (Path.home() / ".prefect" / "profiles.toml").exists():
    os.environ.setdefault("PREFECT_HOME", str(Path(".prefect").resolve()))
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")
# The stages report their own progress and errors; Prefect would repeat each error as a traceback.
os.environ.setdefault("PREFECT_LOGGING_LEVEL", "CRITICAL")
os.environ.setdefault("PREFECT_SERVER_LOGGING_LEVEL", "CRITICAL")
os.environ.setdefault("PREFECT_LOGGING_INTERNAL_LEVEL", "CRITICAL")
