"""What the stages stand on: parameters, caching, locks, tracking and the workspace."""
