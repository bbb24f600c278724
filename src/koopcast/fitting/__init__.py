"""Takes a model through its stages, a chunk of series at a time."""
