"""Sorts a panel's covariates into the weather that the network knows, and the others."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from koopcast.data.load_data import LoadData
from koopcast.data.standard_weather import CLEAR_SKY, DEW_POINT, TEMPERATURE, VARIABLES, dew_point_from
from koopcast.data.sun import CLEAR_SKY_MEAN, CLEAR_SKY_SPREAD, SUN_TERMS
from koopcast.weather.standard_units import HUMIDITY, Conversion, conversions_of

_COLUMNS = (*VARIABLES, HUMIDITY)
_LEAST_HUMIDITY = 0.02


class CovariateRoles(nn.Module):
    """An affine map from the scaled covariates to the standard variables, and a list of the other covariates."""

    def __init__(self, covariates: int) -> None:
        super().__init__()
        self.factors: Tensor = nn.Buffer(torch.zeros(covariates, len(_COLUMNS)))
        self.offsets: Tensor = nn.Buffer(torch.zeros(len(_COLUMNS)))
        self.is_other: Tensor = nn.Buffer(torch.zeros(covariates, dtype=torch.bool))

    def assign(
        self, conversions: list[Conversion | None], mean: np.ndarray, deviation: np.ndarray, has_sun: bool
    ) -> Self:
        """Sets the roles. `conversions` are those of the declared covariates, which come before events and the sun.

        `mean` and `deviation` are how they were scaled. Several covariates of one variable, such as two stations'
        temperatures, are averaged.
        """
        self.is_other[: len(self.is_other) - SUN_TERMS * has_sun] = True
        variables = [conversion.variable for conversion in conversions if conversion]
        for row, conversion in enumerate(conversions):
            if conversion:
                column, share = _COLUMNS.index(conversion.variable), 1 / variables.count(conversion.variable)
                self.factors[row, column] = share * conversion.factor * deviation[row]
                self.offsets[column] += share * (conversion.factor * mean[row] + conversion.offset)
                self.is_other[row] = False
        if has_sun:
            self.factors[-SUN_TERMS, CLEAR_SKY], self.offsets[CLEAR_SKY] = CLEAR_SKY_SPREAD, CLEAR_SKY_MEAN
        return self

    @property
    def has_any(self) -> bool:
        return bool(self.factors.any() or self.is_other.any())

    def forward(self, covariates: Tensor) -> Tensor:
        """[..., column]: the standard variables, which are NaN where no covariate gives them, and then the others."""
        is_given = self.factors.any(0)
        weather, humidity = (
            (covariates @ self.factors + self.offsets).masked_fill(~is_given, torch.nan).split([len(VARIABLES), 1], -1)
        )
        if is_given[-1] and not is_given[DEW_POINT]:
            log_humidity = humidity[..., 0].clamp(_LEAST_HUMIDITY, 1).log()
            weather[..., DEW_POINT] = dew_point_from(weather[..., TEMPERATURE], log_humidity)
        return torch.cat([weather, covariates[..., self.is_other]], -1)


def standard_columns(load: LoadData) -> np.ndarray:
    """What `CovariateRoles` gives for the load's covariates, as [row, time, column]. Gaps stay NaN."""
    covariates = load.covariates
    mean, deviation = np.nanmean(covariates, (0, 1)), np.nanstd(covariates, (0, 1)) + 1e-9
    roles = CovariateRoles(len(mean)).assign(conversions_of(load), mean, deviation, has_sun=False)
    scaled = torch.from_numpy((covariates - mean) / deviation).float()
    # A column depends on a gap if it moves when the gap is filled in another way.
    columns, moved = (roles(scaled.nan_to_num(fill)) for fill in (0.0, 1.0))
    return columns.masked_fill(columns != moved, torch.nan).numpy()
