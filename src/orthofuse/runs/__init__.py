"""What a driver starts: the analysis, the sweep and the simulation."""
