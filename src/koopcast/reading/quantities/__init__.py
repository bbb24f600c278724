"""Stage 4: from timed readings to values on one regular grid.

`LoadTable`s come in. A `MeasuredGrid` goes out: values of shape [series, time], with their unit and their measure,
which is power, energy or register (a running total). Read `to_grid` first. It calls `measure` to settle the measure,
`grid` or `resample` to place the readings, and `meters` to turn a meter's channels into loads.
"""
