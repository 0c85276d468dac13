"""Presents a result: as text, as a page, as tables and as figures."""
