_target_: koopcast.models.baselines.tabular_model.Linear
examples: 6000
