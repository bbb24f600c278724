"""Finds weather values that cannot be right, and sets them aside.

In: a `LoadData`, and the time by which its weather was known. Out: the same load with NaN in place of the bad values,
and a `SetAside` that describes each spell of them.

Read `screening.py` first: it visits every column, station and issue. `faults.py` judges the values of one variable,
against `physical_limits.py` and the site's recent weather in `usual_day.py`. A new check goes in `faults.py`, and its
wording in `set_aside.py`. `units.py` stands apart: it raises an error when the weather's unit changes.
"""
