# What the second release added to the first. Later ones may add to it, and never take from it.
calls:
  read: source *time=None *target=None *series=None *timezone=None *country=None *clock=None *stamp=None *metadata=None
    *covariates=None *future=None *resample=None *dates=None *decimal=None *encoding=None *sheet=None *events=None
    *rival=None *weather=None *weather_url=None *latitude=None *longitude=None *unit=None *measure=None
  backtest: forecaster load *start=None *stride=None *origins=None *refit=False *issue_time=None *delay=None *log_dir=None
  Forecaster: model='forced_koopman' *horizon=None *days=None *issued=None *history=None *seed=None *quantiles=None
    *periods=None *overrides=() *config_dir=None
  Forecaster.predict: load=None *days=None *issued=None
  Forecaster.update: load
  Forecast.periods: periods=None threshold=None
  operators.OnlineDMDc: states controls outputs half_life penalty=1e-06 systems=()
  operators.OnlineDMDc.update: states controls outputs weights=None ages=None elapsed=None
  operators.OnlineDMDc.matrices: ''
  operators.OnlineDMDc.forward: states controls
keys: days issued periods sums backtest.issue_time backtest.delay data.unit data.measure data.events data.rival
  data.weather data.weather_url data.latitude data.longitude pretraining.sources pretraining.weights pretraining.afresh
  pretraining.simulated pretraining.epochs pretraining.batches_per_epoch pretraining.batch_size pretraining.learning_rate
  pretraining.weight_decay
groups:
  model=forced_koopman: weights
  model=pretrained: weights context hidden epochs batches_per_epoch batch_size learning_rate weight_decay patience
  pretraining=corpus: sources weights afresh simulated epochs batches_per_epoch batch_size learning_rate weight_decay
    folder
  pretraining=default: sources weights afresh simulated epochs batches_per_epoch batch_size learning_rate weight_decay
targets:
  arima: koopcast.models.baselines.arima_model.ARIMA
  dmd: koopcast.models.forced_dmd.model.ForcedDMD
  dmd_published: koopcast.models.forced_dmd.model.ForcedDMD
  egpr: koopcast.models.baselines.egpr_model.EnsembleGP
  elm: koopcast.models.baselines.tabular_model.ELM
  forced_dmd: koopcast.models.forced_dmd.model.ForcedDMD
  forced_dmd_published: koopcast.models.forced_dmd.model.ForcedDMD
  forced_koopman: koopcast.models.forced_koopman.model.forced_koopman
  gpr: koopcast.models.baselines.gpr_model.PeriodicGP
  kernel_koopman: koopcast.models.kernel_koopman.model.KernelKoopmanModel
  kernel_koopman_published: koopcast.models.kernel_koopman.model.KernelKoopmanModel
  linear: koopcast.models.baselines.tabular_model.Linear
  lstm: koopcast.models.networks.lstm_model.LSTM
  lstm_dylewsky: koopcast.models.networks.recursive_lstm_model.RecursiveLSTM
  lstm_tavasoli: koopcast.models.networks.recursive_lstm_model.RecursiveLSTM
  pretrained: koopcast.models.pretrained.model.Pretrained
  seasonal_naive: koopcast.models.baselines.seasonal_naive_model.SeasonalNaive
  stl_iceemdan: koopcast.models.stl_iceemdan.model.STLICEEMDAN
  svr: koopcast.models.baselines.tabular_model.SVR
  tcn: koopcast.models.networks.tcn_model.TCN
outputs:
  forecast threshold=100 periods=[week,all] data.metadata=tree.csv data.events=events.csv model=linear:
    cleaning.csv: series,timestamp,old,new,reason
    forecast.csv: series,timestamp,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95
    model: ''
    peaks.csv: series,date,hours,peak,peak_low,peak_high,peak_time,energy,energy_low,energy_high,chance_above_threshold
    periods.csv: series,date,hours,peak,peak_low,peak_high,peak_time,energy,energy_low,energy_high,chance_above_threshold,period,partial
    report.html: ''
    status.csv: series,status,model,reason,parent
    tensorboard: ''
    total.csv: series,timestamp,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95
  update checkpoint=saved:
    model: ''
  backtest:
    cleaning.csv: series,timestamp,old,new,reason
    forecasts.csv: series,origin,lead,timestamp,actual,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95
    metrics.json: ''
    report.html: ''
    status.csv: origin,series,status,model,reason
    tensorboard: ''
  ? backtest days=1 backtest.issue_time=09:00 backtest.origins=3 periods=[all] data.metadata=tree.csv data.rival=rival.csv
    model=linear
  : cleaning.csv: series,timestamp,old,new,reason
    forecasts.csv: series,origin,lead,timestamp,actual,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95,issued,rival
    metrics.json: ''
    report.html: ''
    status.csv: origin,series,status,model,reason
    tensorboard: ''
  backtest data.weather=weather.csv data.covariates=temperature model=linear:
    cleaning.csv: series,timestamp,old,new,reason
    forecasts.csv: series,origin,lead,timestamp,actual,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95
    metrics.json: ''
    report.html: ''
    status.csv: origin,series,status,model,reason
    tensorboard: ''
  compare backtest.origins=2:
    cleaning.csv: series,timestamp,old,new,reason
    leaderboard.csv: model,wape,gap,gap_low,gap_high,wape_1-24,crps,coverage,mae,rmse,mape,largest_relative_error,seconds,error,bias
    report.html: ''
    status.csv: origin,series,status,model,reason,compared
    tensorboard: ''
  inspect data.weather=weather.csv data.covariates=temperature:
    data.csv: series,timestamp,load,temperature
  ? pretrain pretraining.afresh={width:8,layers:1,heads:2} pretraining.epochs=1 pretraining.batches_per_epoch=2
    pretraining.batch_size=8 pretraining.simulated=0
  : tensorboard: ''
    weights.safetensors: ''
metrics:
  backtest: [bias, weather, leads.1-24.bias, peaks.peak_too_high, peaks.energy_wape, series.s0.bias, by_month.Jan.wape,
    by_month.Jan.bias, by_month.Jan.coverage, by_month.Jan.days, by_month.Feb.wape, by_month.Feb.bias, by_month.Feb.coverage,
    by_month.Feb.days, by_hour.0.wape, by_hour.0.bias, by_hour.0.coverage, by_hour.0.days, by_day_type.working day.wape,
    by_day_type.working day.bias, by_day_type.working day.coverage, by_day_type.working day.days, by_day_type.weekend.wape,
    by_day_type.weekend.bias, by_day_type.weekend.coverage, by_day_type.weekend.days]
  ? backtest days=1 backtest.issue_time=09:00 backtest.origins=3 periods=[all] data.metadata=tree.csv data.rival=rival.csv
    model=linear
  : [leads.day 1.wape, leads.day 1.bias, leads.day 1.mae, leads.day 1.rmse, leads.day 1.mape, leads.day 1.largest_relative_error,
    leads.day 1.crps, leads.day 1.coverage, leads.day 1.wape_last_week, periods.all.peak_wape, periods.all.peak_too_high,
    periods.all.peak_coverage, periods.all.energy_wape, periods.all.energy_coverage, periods.all.count, periods.all.ahead.1.peak_wape,
    periods.all.ahead.1.peak_too_high, periods.all.ahead.1.peak_coverage, periods.all.ahead.1.energy_wape, periods.all.ahead.1.energy_coverage,
    periods.all.ahead.1.count, levels.0.series, levels.0.wape, levels.0.bias, levels.0.mae, levels.0.rmse, levels.0.mape,
    levels.0.largest_relative_error, levels.0.crps, levels.0.coverage, levels.0.wape_last_week, levels.1.series,
    levels.1.wape, levels.1.bias, levels.1.mae, levels.1.rmse, levels.1.mape, levels.1.largest_relative_error, levels.1.crps,
    levels.1.coverage, levels.1.wape_last_week, levels.leaves.series, levels.leaves.wape, levels.leaves.bias, levels.leaves.mae,
    levels.leaves.rmse, levels.leaves.mape, levels.leaves.largest_relative_error, levels.leaves.crps, levels.leaves.coverage,
    levels.leaves.wape_last_week, rival.name, rival.wape, rival.bias, rival.mae, rival.rmse, rival.mape, rival.largest_relative_error,
    rival.our_wape, rival.our_bias, rival.gap, rival.gap_low, rival.gap_high, rival.share, rival.series.s0.wape,
    rival.series.s0.our_wape, rival.series.s1.wape, rival.series.s1.our_wape, rival.series.both.wape, rival.series.both.our_wape]
