_target_: koopcast.models.baselines.tabular_model.ELM
examples: 6000
hidden: 500
