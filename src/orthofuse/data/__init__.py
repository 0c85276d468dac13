"""Reading tables, validation and screening."""
