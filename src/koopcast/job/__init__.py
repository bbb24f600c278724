"""The unattended run: one cycle from a job's sources to an issued forecast, and the record that it keeps.

In: a job file. Out: the folder `out`, with the store, the models and `latest`; and any database in `publish`.
Read `cycle.py` first. It calls the steps in order:

1. `intake` reads what is new from each source, and `store` keeps it.
2. `refit_policy.py` says when to fit again, `verdict.py` whether to take the new fit, and `versions.py` keeps models.
3. `forecasting.py` forecasts, `outputs.py` writes `latest` and the record, and `publishing.py` sends the record on.
4. `lately.py` scores the last weeks' forecasts, and `live_log.py` logs the scores.

A step that fails adds a `Cause` in place of raising an error, so that the run can go on. `live_record.py` is
`koopcast score`, and `backtest.py` is `koopcast backtest job=FILE`. `job.py` has the public class.
"""
