"""TypedRows columns become tasks' rows: roles, the account of rows, screening and missing values."""
