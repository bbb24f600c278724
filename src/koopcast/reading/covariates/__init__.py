"""Reads `data.future` and `data.weather`, and joins them to the load.

Tables of covariates come in, at any step. What goes out is the `LoadData` with those covariates, and with its
`WeatherRecords`. Read `join` first. It uses `tables` to parse the rows, and `records` to gather them by station and
variable.
"""
