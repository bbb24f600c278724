_target_: koopcast.models.stl_iceemdan.model.STLICEEMDAN
learner: svr  # or linear, elm, lstm, tcn
learner_settings: {}  # such as +model.learner_settings.hidden=64
window: 7d  # the past that is decomposed at each origin
extension: 1d  # the cheap forecast that is added first; null for none
trials: 20
noise: 0.2
examples: 500  # training origins, over all series
