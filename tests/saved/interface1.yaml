# What the first release offered. Later ones may add to it, and never take from it.
calls:
  read: source *time=None *target=None *series=None *timezone=None *country=None *clock=None *stamp=None *metadata=None
    *covariates=None *future=None *resample=None *dates=None *decimal=None *encoding=None *sheet=None
  backtest: forecaster load *start=None *stride=None *origins=None *refit=False *log_dir=None
  analyze: forecaster
  Forecaster: model='forced_koopman' *horizon=None *history=None *seed=None *quantiles=None *overrides=() *config_dir=None
  Forecaster.fit: load *log_dir=None
  Forecaster.predict: load=None
  Forecaster.save: folder
  Forecaster.load: folder
  LoadData.to_frame: ''
  Forecast.quantiles: levels=None
  Forecast.paths: count=None seed=None
  Forecast.peaks: threshold=None
  Forecast.to_frame: ''
  Forecast.to_nixtla: name='koopcast' levels=(80,90)
  Forecast.plot: series=None
  operators.DelayBasis: delays rank
  operators.DelayBasis.fit: signal
  operators.DelayBasis.forward: signal
  operators.DelayBasis.decode: coordinates
  operators.ExactDMD: rank
  operators.ExactDMD.forward: snapshots
  operators.OptDMD: rank eigenvalues='imaginary' iterations=30 tolerance=1e-05
  operators.OptDMD.forward: snapshots guess=None
  operators.Spectrum: eigenvalues modes amplitudes
  operators.Spectrum.at: steps
  operators.Spectrum.matrix: ''
  operators.KernelKoopman: delays count basis neighbours theta=1e-09 unalias=False exact_limit=1200
  operators.KernelKoopman.fit: signal
  operators.KernelKoopman.forward: signal
  extend.Model: epochs=0 batches_per_epoch=100 batch_size=64 learning_rate=0.003 weight_decay=0.01 patience=3
  extend.Model.build: data
  extend.Model.start: data
  extend.Model.loss: windows
  extend.Model.finish: data
  extend.Predictor.__init__: shape context **settings
  extend.Predictor.forward: windows
  extend.Shape: series day horizon history covariates
  extend.Windows.past: steps
  extend.Windows.target: ''
  extend.Windows.covariates: first stop
  extend.Windows.calendar: first stop every=1
  extend.WindowDataModule: load horizon batch_size batches_per_epoch seed
  extend.WindowDataModule.training_windows: most_origins panel=None
  extend.WindowDataModule.validation_windows: most_origins
keys: horizon history seed quantiles paths threshold chunk out models checkpoint backtest backtest.start backtest.stride
  backtest.origins backtest.refit data data.path data.time data.target data.series data.timezone data.country data.clock
  data.stamp data.metadata data.covariates data.future data.resample data.dates data.decimal data.encoding data.sheet
  cleaning cleaning.rules cleaning.same_days cleaning.horizontal_threshold cleaning.vertical_threshold forcing forcing.kind
  model trainer trainer.accelerator trainer.devices trainer.max_epochs trainer.max_steps trainer.gradient_clip_val logger
  logger._target_ logger.name logger.default_hp_metric engine engine.kind engine.threads
groups:
  cleaning=default: rules same_days horizontal_threshold vertical_threshold
  cleaning=none: rules same_days horizontal_threshold vertical_threshold
  cleaning=paper: rules same_days horizontal_threshold vertical_threshold
  engine=local: kind threads
  engine=ray: kind threads address workers retries
  experiment=dylewsky: ''
  experiment=tavasoli: ''
  experiment=yang: ''
  forcing=gp: kind tasks exact_limit approximation linear_mean validate_noise
  forcing=gp_published: kind tasks exact_limit approximation linear_mean validate_noise
  forcing=linear: kind
  logger=none: ''
  logger=tensorboard: name default_hp_metric
  model=arima: order window
  model=dmd: frequencies window delays half_life rank eigenvalues
  model=dmd_published: frequencies window delays half_life rank eigenvalues kick
  model=egpr: window block stride
  model=elm: examples hidden
  model=forced_dmd: frequencies window delays half_life rank eigenvalues forcing kick forcing_modes state_modes memory
    spacing epochs batches_per_epoch learning_rate
  model=forced_dmd_published: frequencies window delays half_life rank eigenvalues kick forcing forcing_modes state_modes
    memory spacing epochs batches_per_epoch learning_rate
  model=forced_koopman: forcing context daily_harmonics annual_harmonics neighbour_modes near_neighbours hidden epochs
    batches_per_epoch batch_size learning_rate weight_decay patience
  model=gpr: period window epochs batches_per_epoch learning_rate
  model=kernel_koopman: window delays eigenfunctions basis neighbours theta unalias exact_limit clusters largest_residual
    forced
  model=kernel_koopman_published: window delays eigenfunctions basis neighbours theta unalias exact_limit clusters largest_residual
    forced
  model=linear: examples
  model=lstm: context patch hidden layers epochs batches_per_epoch batch_size learning_rate weight_decay patience
  model=lstm_dylewsky: context hidden layers dropout clusters epochs batches_per_epoch batch_size learning_rate patience
  model=lstm_tavasoli: context hidden layers dropout clusters epochs batches_per_epoch batch_size learning_rate patience
  model=seasonal_naive: period
  model=stl_iceemdan: learner learner_settings window extension trials noise examples
  model=svr: examples gamma epsilon modes
  model=tcn: context patch hidden epochs batches_per_epoch batch_size learning_rate weight_decay patience
  trainer=cpu: accelerator devices max_epochs max_steps gradient_clip_val
  trainer=ddp: accelerator devices max_epochs max_steps gradient_clip_val strategy
  trainer=gpu: accelerator devices max_epochs max_steps gradient_clip_val
targets:
  arima: koopcast.models.arima.ARIMA
  dmd: koopcast.models.forced_dmd.ForcedDMD
  dmd_published: koopcast.models.forced_dmd.ForcedDMD
  egpr: koopcast.models.egpr.EnsembleGP
  elm: koopcast.models.tabular.ELM
  forced_dmd: koopcast.models.forced_dmd.ForcedDMD
  forced_dmd_published: koopcast.models.forced_dmd.ForcedDMD
  forced_koopman: koopcast.models.forced_koopman.forced_koopman
  gpr: koopcast.models.gpr.PeriodicGP
  kernel_koopman: koopcast.models.kernel_koopman.KernelKoopmanModel
  kernel_koopman_published: koopcast.models.kernel_koopman.KernelKoopmanModel
  linear: koopcast.models.tabular.Linear
  lstm: koopcast.models.lstm.LSTM
  lstm_dylewsky: koopcast.models.recursive_lstm.RecursiveLSTM
  lstm_tavasoli: koopcast.models.recursive_lstm.RecursiveLSTM
  seasonal_naive: koopcast.models.seasonal_naive.SeasonalNaive
  stl_iceemdan: koopcast.models.stl_iceemdan.STLICEEMDAN
  svr: koopcast.models.tabular.SVR
  tcn: koopcast.models.tcn.TCN
outputs:
  train:
    cleaning.csv: series,timestamp,old,new,reason
    model: ''
    tensorboard: ''
  forecast threshold=100:
    cleaning.csv: series,timestamp,old,new,reason
    forecast.csv: series,timestamp,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95
    model: ''
    peaks.csv: series,date,hours,peak,peak_low,peak_high,peak_time,energy,energy_low,energy_high,chance_above_threshold
    report.html: ''
    status.csv: series,status,model,reason
    tensorboard: ''
    total.csv: series,timestamp,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95
  backtest:
    cleaning.csv: series,timestamp,old,new,reason
    forecasts.csv: series,origin,lead,timestamp,actual,forecast,q0.05,q0.1,q0.2,q0.3,q0.4,q0.5,q0.6,q0.7,q0.8,q0.9,q0.95
    metrics.json: ''
    report.html: ''
    status.csv: origin,series,status,model,reason
    tensorboard: ''
  compare backtest.origins=2:
    cleaning.csv: series,timestamp,old,new,reason
    leaderboard.csv: model,wape,gap,gap_low,gap_high,wape_1-24,crps,coverage,mae,rmse,mape,largest_relative_error,seconds,error
    report.html: ''
    tensorboard: ''
  inspect:
    data.csv: series,timestamp,load
  analyze:
    cleaning.csv: series,timestamp,old,new,reason
    delay_forcing.csv: series,timestamp,forcing
    eigenvalues.csv: series,window_end,period_hours
    forcing.csv: series,timestamp,load,forcing
    model: ''
    modes.csv: series,period_hours,amplitude
    report.html: ''
    spectrum.csv: series,amplitude,period_hours
    tensorboard: ''
    trajectories.csv: series,trajectory,hour,value
    unusual_days.csv: series,rank,date,score,mean_forcing,holiday
  analyze model=kernel_koopman:
    cleaning.csv: series,timestamp,old,new,reason
    clusters.csv: series,cluster,phate_1,phate_2,phate_3
    delay_forcing.csv: series,timestamp,forcing
    eigenvalues.csv: series,window_end,period_hours
    evolution.csv: from_state,to_state,value,cluster
    forcing.csv: series,timestamp,load,forcing
    mode_courses.csv: mode,timestamp,value,cluster
    model: ''
    modes.csv: series,period_hours,amplitude,relative_amplitude,mode,energy,residual,used,cluster
    noise.csv: series,modal,innovation,cluster
    report.html: ''
    spectrum.csv: series,amplitude,period_hours
    tensorboard: ''
    trajectories.csv: series,trajectory,hour,value
    unusual_days.csv: series,rank,date,score,mean_forcing,holiday
  analyze model=stl_iceemdan model.examples=24 model.trials=4 model.learner=linear:
    cleaning.csv: series,timestamp,old,new,reason
    delay_forcing.csv: series,timestamp,forcing
    eigenvalues.csv: series,window_end,period_hours
    forcing.csv: series,timestamp,load,forcing
    intrinsic_mode_courses.csv: series,timestamp,mode_1
    intrinsic_modes.csv: series,mode,period_hours,amplitude,sample_entropy,mic,part
    model: ''
    modes.csv: series,period_hours,amplitude
    parts.csv: series,timestamp,load,trend,seasonal,high_complexity,low_complexity
    report.html: ''
    spectrum.csv: series,amplitude,period_hours
    tensorboard: ''
    trajectories.csv: series,trajectory,hour,value
    trend_autocorrelation.csv: series,lag_hours,autocorrelation
    unusual_days.csv: series,rank,date,score,mean_forcing,holiday
metrics: wape crps coverage mae rmse mape largest_relative_error wape_last_week pooled_wape origins horizon_steps seconds
  leads leads.1-24 leads.1-24.wape leads.1-24.crps leads.1-24.coverage leads.1-24.mae leads.1-24.rmse leads.1-24.mape
  leads.1-24.largest_relative_error leads.1-24.wape_last_week peaks peaks.peak_wape peaks.peak_time_error_hours peaks.peak_within_an_hour
  peaks.peak_coverage peaks.energy_coverage peaks.total_coverage peaks.total_peak_coverage series series.s0 series.s0.wape
  series.s0.crps series.s0.coverage series.s0.mae series.s0.rmse series.s0.mape series.s0.largest_relative_error series.s0.wape_last_week
  series.s1 series.s1.wape series.s1.crps series.s1.coverage series.s1.mae series.s1.rmse series.s1.mape series.s1.largest_relative_error
  series.s1.wape_last_week
