"""Orthogonal losses, one file each. `catalogue.py` says what such a file declares."""
