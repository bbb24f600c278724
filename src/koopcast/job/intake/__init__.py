"""Takes in what is new from each of a job's sources, checks it, and lays it over what the store holds.

In: the job's `data.*` keys, and its store. Out: an `Intake`, in memory. Read `intake.py` first. `feeds.py` opens one
source, so that a bad file or cell costs only itself. `readings.py` and `weather.py` check and join what it gives.
"""
