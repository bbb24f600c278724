_target_: koopcast.models.tabular.Linear
examples: 6000
