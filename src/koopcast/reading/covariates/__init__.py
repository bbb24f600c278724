"""Reads `data.future` and `data.weather`, and joins them to the load.

Tables of covariates come in, at any step. What goes out is the `LoadData` with those covariates, and with its
`WeatherRecords`. Read `join` first. It uses `tables` to parse the rows, and `records` to gather them by station and
variable. For the weather, `tables` calls on `clock` for the stamps' zone, `stations` for the station column, and
`reports` for the values.
"""
