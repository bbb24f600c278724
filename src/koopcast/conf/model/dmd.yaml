_target_: koopcast.models.forced_dmd.model.ForcedDMD
frequencies: calendar  # or free, for optDMD alone
window: 6w  # the span that gives the modes
delays: 14d
half_life: 3w  # calendar frequencies only
rank: 16  # free frequencies only
eigenvalues: imaginary  # free frequencies only: imaginary, stable or free
