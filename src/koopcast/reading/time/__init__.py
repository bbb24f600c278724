"""Stage 2: the instant of each row.

`find_columns` says which columns hold the time. `parse_column` reads one of them, with `parse_date` and
`parse_time_of_day`. `combine_columns` joins them into one stamp for each row, after `day_rows` has unfolded any rows
of whole days. `snap` puts the stamps on their grid, and `to_utc` applies the clock, with `change_days` for the days on
which it changes.
"""
