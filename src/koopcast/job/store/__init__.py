"""A job's store: Parquet tables of what came in and of what was issued, in the folder `out/store`.

Read `store.py` first. Every file is replaced in one step, and every change can safely be made twice, so a run that is
killed leaves nothing that the next run cannot finish.

- `inputs.py` keeps readings and weather in `monthly.py`'s tables, which `frames.py` converts to and from.
- `record.py` keeps each issued forecast in files of its own, which never change.
- `latest.py` switches `out/latest` to a new forecast. That switch is the moment at which the forecast is issued.
"""
