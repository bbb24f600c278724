"""`koopcast.read`, in four stages: `formats`, `time`, `columns` and `quantities`. `read` runs them in that order."""
