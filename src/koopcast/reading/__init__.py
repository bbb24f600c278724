"""Reads the user's files and tables.

Paths or DataFrames come in, with the `data.*` settings. `LoadData` goes out: load on a regular grid, with its
covariates, weather and events. `read.py` has the public function. Read `stages.py` first, which runs four stages:

1. `formats`: from bytes to tables of cells.
2. `time`: the stamp of each row.
3. `columns`: which columns hold the load, and which tell the series apart.
4. `quantities`: what the readings measure, and their values on one grid.

Stamps go to UTC only after stage 3, since each series may have its own zone. Then `covariates`, `rival` and `events`
add the other sources. `remembered` and `for_model` make sure that later data is read as a model's first data was.
"""
