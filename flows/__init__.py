"""Prefect flows. They order Prefect tasks, and nothing more. Run one with `python -m flows.analysis`."""

import tasks  # noqa: F401  (sets Prefect's options before any flow imports it)
