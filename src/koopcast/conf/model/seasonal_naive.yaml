_target_: koopcast.models.seasonal_naive.SeasonalNaive
period: 7d
