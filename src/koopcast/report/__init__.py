"""The HTML reports. A forecast, a backtest, a comparison or an analysis comes in; one offline page goes out.

Read `page.py` first, for the pieces of HTML, and then `charts.py`, for the Plotly figures. The package
`forecast`, `backtest.py`, `compare.py` and `analysis.py` each write the report.html of one command. The other files
build sections of those pages. Some tables and notes are also returned as plain text, which the commands print.
"""
