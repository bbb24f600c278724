_target_: koopcast.models.baselines.arima_model.ARIMA
order: [24, 1, 1]  # p, d and q, in steps
window: 4w
