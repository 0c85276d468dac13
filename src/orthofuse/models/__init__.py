"""Orthogonal scores, one file each, behind the interface in `model.py`."""
