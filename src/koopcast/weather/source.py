"""What the reader needs from a weather provider. `providers.py` lists the providers."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.weather.need import WeatherNeed


class WeatherSource(ABC):
    """Fetches one load's weather from one provider.

    The load keeps its source, so that more weather can be fetched later. A saved model never holds a source.

    A table has a `time` column, a `station` column, and a column for each variable, under the user's name for it. A
    table of forecasts also has `issued`. The tables are then read and checked as a user's files are.
    """

    title: ClassVar[str]  # the provider's name in messages
    credit: ClassVar[str]  # printed whenever weather is fetched
    usual_variables: ClassVar[tuple[str, ...]]  # fetched if `data.covariates` names none
    means_end_at_stamps: ClassVar[bool]  # whether means, such as irradiance, are stamped at their interval's end

    stations: dict[str, tuple[str, ...]]  # by series

    @classmethod
    @abstractmethod
    def of(cls, load: LoadData, named: dict[str, tuple[str, ...]], url: str | None, need: WeatherNeed | None) -> Self:
        """The source for the load's weather covariates and its empty ones. It fetches nothing yet.

        `named` gives stations by series, and `url` is `data.weather_url`. `need` is None if the job is not known.
        """

    @property
    @abstractmethod
    def station_count(self) -> int:
        """How many places are fetched."""

    @abstractmethod
    def tables(self) -> list[pd.DataFrame]:
        """Fetches all the weather. Where tables overlap, the later table's values are the ones to use."""

    def tables_of_earlier_runs(self, need: WeatherNeed) -> list[pd.DataFrame]:
        """Fetches the past forecasts that `need` asks for and `tables` left out. A provider may keep none."""
        return []
