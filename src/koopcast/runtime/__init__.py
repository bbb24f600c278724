"""How work is run and written: engines, progress, resuming, locks and files.

In come a function and independent pieces of work. Out come the results, in order. Read `engines.py` first, and then
`workspace.py`, which keeps finished pieces so that a run can resume. `files.py`, `tables.py` and `locks.py` write
output safely.
"""
