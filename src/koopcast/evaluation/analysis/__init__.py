"""Tables that explain a fitted model and its load. Both come in; the DataFrames of `koopcast analyze` go out.

Read `analyze.py` first: it lists the analyses. Each analysis is a function from an `AnalysisInput` to named tables, and
has a file of its own. `koopcast.report.analysis` draws the tables.
"""
