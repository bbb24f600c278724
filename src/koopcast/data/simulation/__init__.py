"""Invented load, and invented changes to real load, which give pretraining the variety that a small corpus lacks.

In comes a random generator, and optionally real load. Out comes a `LoadData` of a few series. Read `panels.py` first.
It takes kinds of load from `loads.py` and applies `disturbances.py`. Both are built from the parts in `signals.py`.

The numbers in these files are ranges to draw from. They are meant to be wide, and none is fitted to any data.
"""
