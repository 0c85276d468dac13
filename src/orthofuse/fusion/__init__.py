"""Penalties and the solvers of the fused objective."""
