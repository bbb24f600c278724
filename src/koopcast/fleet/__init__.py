"""The commands for a fleet that is too large for one process. They work a shard at a time.

In: a long table of readings. Out: a saved model in shards (saving/shards.py), and the usual tables. Read `train.py`
first. Each command takes the same steps:

1. `sources.py` cuts the input into pieces, and `spill.py` sorts their rows by shard, as `routing.py` directs.
   `division.py` does this for a new fleet, and `later_readings.py` for one that is divided already.
2. A worker does each shard's work with the ordinary reader and model. It writes that shard's files, and returns only
   sums (`sums.py`) and messages (`outcomes.py`).
3. `top.py` makes a tree's parents from those sums, and `bundles.py` makes the meters add up to them. With no tree,
   `total.py` makes the total. `gathering.py` joins the shards' forecasts, and `scores.py` their scores.

Work that needs all the series at once raises `NeedsOneProcessError`, and the command then runs in the ordinary way.
"""
