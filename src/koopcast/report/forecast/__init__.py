"""The forecast's report and tables. Read report.py first, which lays out the page.

view.py gathers what is drawn of one series. headline.py, day_chart.py and why.py make the top of the page from it, and
details.py the rest. series_table.py is a panel's table. wording.py writes dates and times for a reader.
"""
