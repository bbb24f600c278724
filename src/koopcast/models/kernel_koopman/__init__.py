"""The `kernel_koopman` model (Tavasoli et al., 2023): Koopman eigenfunctions for each cluster of similar series.

Windows of scaled load come in, and point forecasts [series, origin, lead] go out. Read `predictor.py` first; `model.py`
clusters the series and fits each cluster. The eigenfunctions come from `koopcast.operators.kernel_koopman`.
"""
