"""The Residential Energy Consumption Survey: its rules, its sources, and its part of the report."""
