"""Stage 3: which of a table's other columns hold the load, and which tell the series apart.

A `TimedTable` comes in. A `LoadTable` goes out, which has the readings as numbers, with their series' names and units,
and hands them on as `TimedReadings`. Read `load_table` first, and then `roles`.

A "channel" is one of the things that a meter records, such as import, export, gas or one tariff. It is either a column,
or a label in a column. `channels` judges channels by their names, and stage 4 judges the rest by their values.
"""
