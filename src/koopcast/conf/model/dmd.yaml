_target_: koopcast.models.forced_dmd.model.ForcedDMD
frequencies: calendar  # or free, to let optimised DMD find every frequency
window: 6w  # the span of history that the modes are fitted to
delays: 14d
half_life: 3w  # calendar frequencies only
rank: 16  # free frequencies only
eigenvalues: imaginary  # free frequencies only: imaginary, stable or free
