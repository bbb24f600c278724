"""Stage 2: the instant of each row.

A `Table` comes in, and a `TimedTable` goes out, which has a stamp for each row. Read `combine_columns` first.

`find_columns` says which columns hold the time. `parse_column` reads one such column, with `parse_date` and
`parse_time_of_day`. `combine_columns` joins the columns into one stamp for each row, after `day_rows` has unfolded any
rows of whole days. `preamble_clock` reads what the lines above the header say of the stamps. `snap` moves stamps onto
their grid. `to_utc` applies the time zone, with `change_days` for the days on which the clock changes.

A "wall" time is what a clock on the wall shows, with no zone applied.
"""
