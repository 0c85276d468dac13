"""Folds, learners and cross-fitting within one task."""
