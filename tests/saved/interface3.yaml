# What the third release adds to the second. Later ones may add to it, and never take from it.
calls:
  read: source *time=None *target=None *series=None *timezone=None *country=None *clock=None *stamp=None *metadata=None *covariates=None
    *future=None *resample=None *dates=None *decimal=None *encoding=None *sheet=None *events=None *rival=None *weather=None
    *weather_url=None *latitude=None *longitude=None *unit=None *measure=None *query=None *adjustments=None *limits=None *weather_clock=None
    *weather_station=None
  Forecaster: model='forced_koopman' *horizon=None *days=None *issued=None *history=None *seed=None *quantiles=None *periods=None
    *overrides=() *config_dir=None *use_rival=None *scenarios=None *peak_days=None
  Forecast.peaks: threshold=None peak_days=None
  Forecast.parts: ''
  Forecast.differences: previous=None
  Forecast.scenarios: scenarios=None
  Forecast.alerts: ''
  Job: file overrides=() *config_dir=None
  Job.run: issued=None
  Job.score: ''
  operators.DelayDMDc: lags passes=2 huber_limit=1.5 feedback_penalty=1e-06
  operators.DelayDMDc.forward: outputs controls penalty=1e-06 prior=None weights=None start=None
keys: job refit publish corrections keep.readings keep.weather keep.forecasts keep.models score.last use_rival scenarios peak_days
  parts format shard only engine.workers data.query data.adjustments data.limits data.weather_clock data.weather_station pretraining.weather
groups:
  logger=mlflow: tracking_uri experiment_name
  logger=csv: name
targets:
  linear: koopcast.models.baselines.tabular_model.Linear
outputs:
  ? forecast days=1 data.weather=weather.csv data.covariates=temperature data.limits=limits.csv scenarios={hot:{temperature:3}}
    peak_days={count:5,from:01-01,to:02-28}
  : parts.csv: series,timestamp,part,value
    differences.csv: series,date,against,reference,part,energy,percent
    scenarios.csv: series,timestamp,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95,scenario
    alerts.csv: series,date,limit,value,chance,time,hours
    peaks.csv: series,date,hours,peak,peak_low,peak_high,peak_time,energy,energy_low,energy_high,chance_in_top
  analyze data.weather=weather.csv data.covariates=temperature:
    weather_days.csv: series,date,hours,actual,weather_effect,at_normal_weather,temperature,temperature_effect
    weather_months.csv: series,month,hours,actual,weather_effect,at_normal_weather
  run job=job.yaml model=linear:
    latest/forecast.csv: series,timestamp,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95
    latest/status.csv: series,status,model,reason,degraded
    latest/run.json: ''
    latest/report.html: ''
    store/store.json: ''
    models: ''
metrics: {}
