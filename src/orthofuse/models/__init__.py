"""Orthogonal losses, one file each."""
