_target_: koopcast.models.stl_iceemdan.model.STLICEEMDAN
learner: svr  # or linear, elm, lstm, tcn
learner_settings: {}  # such as +model.learner_settings.hidden=64
window: 7d  # the past that is decomposed at each origin
extension: 1d  # the length of a cheap forecast that extends the window before it is decomposed; null for none
trials: 20
noise: 0.2
examples: 500  # the number of training origins, over all series
