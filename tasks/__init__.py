"""Prefect tasks: retries, caching and fan-out around the stage functions.

Prefect reads its settings when it is first imported, so they are set here. A value that the user has set stands.
"""

import os
from pathlib import Path

from orthofuse.workflow import quiet_tools

quiet_tools()
if not (Path.home() / ".prefect" / "profiles.toml").exists():
    os.environ.setdefault("PREFECT_HOME", str(Path(".prefect").resolve()))
if set(os.environ.get("PREFECT_HOME", "")) & set("%?") and "PREFECT_API_DATABASE_CONNECTION_URL" not in os.environ:
    from sqlalchemy import URL

    # Prefect would put the path into its database's address as it is, where those signs have a meaning.
    address = URL.create("sqlite+aiosqlite", database=str(Path(os.environ["PREFECT_HOME"], "prefect.db")))
    os.environ.setdefault("PREFECT_SERVER_DATABASE_CONNECTION_URL", address.render_as_string())
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")
# The stages print their own progress and errors, so Prefect's go only to the run's log, unless a level is asked for.
if "PREFECT_LOGGING_LEVEL" not in os.environ:
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
os.environ.setdefault("PREFECT_SERVER_LOGGING_LEVEL", "CRITICAL")
os.environ.setdefault("PREFECT_LOGGING_INTERNAL_LEVEL", "CRITICAL")
