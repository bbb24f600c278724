"""Adds a forecast up: over the series of a panel or a tree, and over days and longer periods.

In: a `Distribution`. Out: a `PathSummary`, with each period's peak and energy and the panel's total; and for a tree, a
`Distribution` that adds up. Read `peaks.py` first, or for a network of feeders, the `tree` package.
"""
