"""Rules that mend or set aside bad readings of load. A rule sees only the rows that it is given.

In: a `LoadData`. Out: the cleaned `LoadData`, with NaN where a reading was set aside, and a table of every change.

Read `cleaner.py` first: it names the rules and runs them in order. `faults.py` has the default rules, which only set
readings aside. `paper.py` has the rules of `cleaning=paper`, which also replace readings.
"""
