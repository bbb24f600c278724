"""Notices when the readings, or a model's recent errors, give reason to doubt a forecast.

In: a `FittedModel` and its readings. Out: errors and warnings, and a forecast whose status gives the reasons.

There are two kinds of check:

- As readings arrive, `updating/update.py` runs those in `new_readings.py`, which can refuse them or set them aside.
- As a forecast is made, `monitored_forecast.py` runs those in `stale_readings.py`, `outages.py`,
  `contradictions.py` and `drift.py`, which add warnings to it. Read this file first.

Single faulty readings are set aside by `data/cleaning`, and bad weather by `weather/checks`.
"""
