"""The tables that answer what people ask of many tasks: the average, the spread, who stands out, and why."""
