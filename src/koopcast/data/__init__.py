"""The types that every stage shares, and the step from load in its own unit to the tensors that models read.

In: a `LoadData`, as `reading` makes it: load [series, time] and covariates [1 or series, time, covariate] on a regular
grid, with NaN at gaps. Out: a scaled `Panel`, and `Windows` that gather batches [series, origin, time] from the panel.

Read `load_data.py` first, then `scaling.py` and `panel.py`. The other files are:

- what a load carries: `places.py`, `events.py`, `tree.py`, `units.py`, `weather_records.py` and `timed_values.py`;
- what models are told of time: `calendar.py`, `local_days.py` and `sun.py`;
- what a forecast is asked for: `forecast_request.py`;
- checks on the load: `limits.py`, `plausibility.py`, `history_length.py` and `cleaning/`;
- made-up load, in `simulation/`, and small helpers.

Throughout, an argument or attribute called `day` is the number of steps in a day.
"""
