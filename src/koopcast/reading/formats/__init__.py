"""The first stage of reading: from files to tables of cells.

In comes a path, a folder, a glob or a table in memory. Out come `Table`s: cells under text headers, whose meaning the
later stages work out. Read `sources.py` first: it chooses the reader for each file. Each format has its own module.
"""
