"""Standard errors, robust intervals and the verdict."""
