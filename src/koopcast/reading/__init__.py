"""`koopcast.read`, in four stages: `formats`, `time`, `columns` and `quantities`.

`read` runs them in that order, but stamps go to UTC only once their series, and so their zones, are known.
"""
