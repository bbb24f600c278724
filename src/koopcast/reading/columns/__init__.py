"""Stage 3: which of a table's other columns hold the load, and which tell the series apart."""
