_target_: koopcast.models.baselines.egpr_model.EnsembleGP
window: 4w  # the span that the snapshots come from
block: 7d  # a snapshot is two blocks: the one conditioned on, and the one forecast
stride: 1d  # between snapshots
