"""The seven stages, files in and files out, with their parameters and tracking."""
