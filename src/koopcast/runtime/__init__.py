"""How work is run and written: engines, progress, resuming and files."""
