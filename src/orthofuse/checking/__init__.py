"""Reruns the user's own analysis on their own covariates, where the truth is known."""
