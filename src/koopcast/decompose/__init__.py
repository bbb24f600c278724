"""Splits one signal into a trend, a daily season, and a high-complexity and a low-complexity remainder.

A NumPy array [time] with no gaps comes in, and its parts [part, time] go out. Read `parts.py` first. It runs STL
(seasonal-trend decomposition by loess), and splits STL's residual into modes with `iceemdan.py`, a form of empirical
mode decomposition (EMD) whose inner loop is in `sifting.py`. `entropy.py` and `mic.py` give the two measures by which
the modes are grouped.
"""
