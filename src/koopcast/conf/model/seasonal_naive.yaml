_target_: koopcast.models.baselines.seasonal_naive_model.SeasonalNaive
period: 7d
