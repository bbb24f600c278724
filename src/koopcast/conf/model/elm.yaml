_target_: koopcast.models.tabular.ELM
examples: 6000
hidden: 500
