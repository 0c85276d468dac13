"""Parameters, stages, their cache, tracking and recipes."""
