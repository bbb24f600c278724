"""A job whose fleet is too large for one process. Each shard is much like a job of its own, with a part of the store.

Read `cycle.py` first. A run takes these steps:

1. `dispatch.py` reads what is new from each source, once, and divides it among the shards.
2. `shard_run.py` takes it in and forecasts, in a worker for each shard. It writes into the run's new folder.
3. `top_run.py` makes the total from the shards' sums; or it runs a tree's parents as one more shard.
4. `cycle.py` switches `latest` for all the shards at once. Only then does it fit the shards that are due.

`scoring.py` is `koopcast score`.
"""
