"""Files, addresses and databases, as tables of cells."""
