"""Reading tables, the RECS recipe, validation and screening."""
