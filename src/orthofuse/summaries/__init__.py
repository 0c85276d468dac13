"""Scores become tasks' summaries. Rows end here."""
