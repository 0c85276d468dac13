"""Cross-fitting, by all tasks together and by each alone. Tasks' rows become scores."""
