"""Sources become typed columns. `readers` opens files and addresses, and the rest decides what their cells mean."""
