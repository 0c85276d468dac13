"""Tasks' summaries become answers."""
