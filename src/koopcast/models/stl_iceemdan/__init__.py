"""The `stl_iceemdan` model (Yang): decomposes the load into four parts, and forecasts each with a separate learner.

Windows of scaled load come in, and the sum of the parts' forecasts, [series, origin, lead], goes out. Read
`predictor.py` first; `model.py` fits it. The decomposition itself is in `koopcast.decompose`.
"""
