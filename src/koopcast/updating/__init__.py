"""Gives a fitted model new readings, weather and events, with no refit.

In: a `FittedModel`, the history that it holds, and later data. Out: the model and its history, both brought up to date.
Read `update.py` first. `later_data.py` reads the data as the fit's was read, `joining.py` lays it over the history, and
`held_history.py` decides how much is kept. The checks that run on the way are in `monitoring/new_readings.py`.
"""
