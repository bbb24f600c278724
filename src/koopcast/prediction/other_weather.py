"""A chunk's linear response under simulated weather, for load at normal weather and for a season's peaks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from koopcast.data.load_data import LoadData
from koopcast.models.forced_koopman.response import Response
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.weather.climate import Climate
from koopcast.weather.simulated import WeatherSimulator


class ResponseToWeather:
    """The response on the rows of `span`. The `columns` of its covariates are simulated from those of `past`.

    Both loads have the chunk's series, and so has the `climate`.
    """

    def __init__(
        self,
        chunk: FittedChunk,
        response: Response,
        span: LoadData,
        past: LoadData,
        columns: Sequence[int],
        climate: Climate,
    ) -> None:
        self.response, self.columns, self.scaler = response, list(columns), chunk.scaler
        # Series share a row of the panel's covariates only if their past weather was the same.
        if len(past.covariates) > 1 and span is not past:
            marks = np.nan_to_num(past.covariates).sum(axis=1, keepdims=True) * np.ones((1, span.steps.size, 1))
            span = replace(span, covariates=np.where(np.isin(range(marks.shape[2]), columns), marks, span.covariates))
        self.panel = chunk.panel(span)
        first_series = np.unique(self.panel.covariate_rows.numpy(), return_index=True)[1].tolist()
        self.sites = [WeatherSimulator(past, one, columns, climate, span.steps) for one in first_series if columns]
        with torch.no_grad():
            parts = response.parts(self.panel)
        self.of_covariates = parts.pop("covariates").double().numpy()  # [series, time], with those of `span`
        self.of_calendar = torch.stack(list(parts.values())).sum(0).double().numpy()

    def under_sample(self, borrowed: np.ndarray, signs: np.ndarray | float = 1.0) -> np.ndarray:
        """[series, time]: the covariates' part of the scaled response, under one `WeatherSimulator.sample`."""
        if not self.sites:
            return self.of_covariates
        weather = np.stack([site.sample(borrowed, signs) for site in self.sites])
        mean, deviation = self.scaler.covariate_mean[self.columns], self.scaler.covariate_deviation[self.columns]
        return self.under(self.columns, torch.from_numpy((weather - mean) / deviation).float())

    @torch.no_grad()
    def under(self, columns: Sequence[int], scaled: torch.Tensor | float) -> np.ndarray:
        """The same part, with these values in some columns of the panel's covariates."""
        covariates = self.panel.covariates.clone()
        covariates[..., list(columns)] = scaled
        return self.response(replace(self.panel, covariates=covariates), "covariates").double().numpy()
