"""The unattended run: one cycle from a job's sources to an issued forecast, and the record that it keeps.

In: a job file. Out: the folder `out`, with the store, the models and `latest`; and any database in `publish`.
Read `cycle.py` first. It calls the steps in order:

1. `intake` reads what is new from each source, and `store` keeps it.
2. `modelling.py` opens a saved model (`versions.py`), forecasts (`forecasting.py`), and scores the recent forecasts
   (`recent_runs.py`).
3. `modelling.py` then fits again (`refit.py`) if `refit_policy.py` calls for a fit. `verdict.py` takes or rejects it.
4. `outputs.py` writes `latest` and the record, `publishing.py` sends the record to the database, and `live_log.py`
   logs the scores.

A step that fails adds a `Cause` in place of raising an error, so that the run can go on. `live_record.py` is
`koopcast score`, and `backtest.py` is `koopcast backtest job=FILE`. `job.py` has the public class.
"""
