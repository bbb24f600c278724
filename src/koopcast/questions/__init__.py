"""Answers to the questions that follow a forecast. Read answers.py first, which gathers them for one forecast.

- Why? parts.py splits the forecast. differences.py compares it with a like day (focus.py) and with an earlier forecast.
- What if? scenarios.py.
- Is it one of the season's peak days? peak_days.py, with simulated_season.py for the days that are still to come.

What is at risk comes from the sample paths, in aggregation/risks.py.
"""
