"""Makes the forecasts of a network, such as meters under feeders under a substation, add up.

In: load with a `Tree`, and a forecast of each node. Out: point forecasts and sample paths in which children add up to
their parent. Read `nodes.py` first, which gives each node its load. `reconciliation.py` then adjusts the point
forecasts, and `paths.py` the sample paths.
"""
