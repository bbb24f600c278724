defaults:
  - _self_
  - data: default
  - cleaning: default
  - forcing: linear
  - model: forced_koopman
  - trainer: cpu
  - logger: tensorboard
  - engine: local
  - pretraining: default
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

horizon: 7d
days: null  # in place of horizon, whole local days from the day of issue: 1 is tomorrow, [1,7] a week from tomorrow
issued: null  # when the forecast is made: a timestamp, or now; null for where the readings end
history: null  # how much of the past a fit may use; null for all of it
seed: 0
quantiles: [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]
paths: 128  # the number of sample paths, from which peaks and totals are worked out
threshold: null  # peaks.csv gives the chance that the load exceeds this: a number, or {series: number}
periods: null  # any of [week, month, year, all]: periods.csv gives the energy and the peak of each
sums: null  # the series that are sums of others, and so stay out of a panel's total; null to find them
scenarios: null  # changes to the covariates ahead, by name, like {hot:{temperature:3}}: scenarios.csv forecasts each
peak_days: null  # like {count:5,from:06-01,to:09-30}: peaks.csv gives each day's chance of being among those peaks
parts: null  # whether to write parts.csv and differences.csv; null to write them for up to 1,000 series
only: null  # with a checkpoint, the series to write a forecast for, like [m17,m18]; a fleet opens only their shards
use_rival: false  # true blends the forecast in data.rival with the model's own
chunk: null  # how many series are fitted together; null to choose from the model and the history
shard: null  # how many series of a fleet one worker holds at a time; null to choose, for over 4,000 series
format: csv  # or parquet, for the output tables
out: null  # the output folder; null for a new folder under runs/
models: [forced_koopman, seasonal_naive]  # for `koopcast compare`
checkpoint: null  # a saved model to forecast from
job: null  # a YAML file of these keys, nested; the command line wins over it

# For `koopcast run` and `koopcast score`.
refit: 4w  # how often to fit again; null for only after a change of settings, or a damaged model
publish: null  # a database URL, to write the tables koopcast_forecasts and koopcast_runs to
corrections: 14d  # how far back a database is read again on each run, for corrected readings
keep:  # how long the job's store keeps each kind of data; null for ever
  readings: null
  weather: null
  forecasts: null
  models: 4  # a count
score:
  last: null  # to score only the forecasts of this last span, like 90d; null for all

backtest:
  start: null  # the first forecast timestamp; null for a backtest that ends where the data ends
  stride: null  # the time between forecasts; null for the horizon plus five hours, so that they start at varied hours
  origins: null  # the number of forecasts; null for all that fit after `start`, or for up to 12 without `start`
  refit: false  # false to fit once; true to fit again for each forecast; or how often to fit again, like 7d
  issue_time: null  # to forecast each day at this local time, like '09:00'; `start` is then the first day forecast
  delay: null  # how old the newest reading is when each day's forecast is made

hydra:
  searchpath: [pkg://koopcast.conf.added]
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    chdir: false
    config:
      override_dirname:
        item_sep: " "
        exclude_keys: [out]
