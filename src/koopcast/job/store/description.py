"""What the store's tables do not say of the data in them. It is saved in `store.json`."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.data.register_ends import RegisterEnds
from koopcast.data.tree import Tree
from koopcast.reading.provenance import provenance_of


@dataclass(frozen=True)
class FleetDescription:
    """How a fleet's job is divided. It is fixed on the first run. Each shard has a `Description` of its own."""

    firsts: list[str]  # these two are a `Router`'s
    last: str
    total_name: str
    series: int  # on the first run


@dataclass(frozen=True)
class Description:
    places: dict[str, Place]  # by series, in the order that they first came
    step_seconds: int
    is_zoned: bool
    unit: str | None
    measure: str | None
    read_settings: dict[str, Any]  # how the readings were read, with what the reader detected
    time_columns: list[str] = field(default_factory=list)
    coordinates: dict[str, list[float]] = field(default_factory=dict)  # by series: longitude and latitude
    tree: Tree | None = None  # as the metadata gives it
    register_ends: RegisterEnds = field(default_factory=dict)
    rival: str | None = None  # its name
    rival_is_dated: bool = False  # whether its source says when each value was issued
    stations: list[str] = field(default_factory=list)  # in the order that they first came
    named_stations: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by series
    covariate_units: dict[str, str] = field(default_factory=dict)
    weather_has_issue_times: bool = False  # whether its source says when each forecast was issued

    @classmethod
    def of(cls, load: LoadData, earlier: Self | None, weather_has_issue_times: bool) -> Self:
        """Describes `load`, and keeps what only the `earlier` description knows."""
        time = provenance_of(load).findings.settings.get("time", earlier.time_columns if earlier else [])
        coordinates = () if load.coordinates is None else zip(load.series, load.coordinates.tolist(), strict=True)
        described = cls(
            dict(zip(load.series, load.places, strict=True)),
            load.steps.length,
            load.start.tz is not None,
            load.unit,
            load.measure,
            load.read_settings,
            [time] if isinstance(time, str) else time,
            {name: position for name, position in coordinates if np.isfinite(position).all()},
            load.tree,
            load.register_ends,
            load.rival.name if load.rival else earlier.rival if earlier else None,
            load.rival.is_dated if load.rival else bool(earlier and earlier.rival_is_dated),
            covariate_units=(earlier.covariate_units if earlier else {}) | load.stated_units,
            weather_has_issue_times=weather_has_issue_times,
        )
        if (weather := load.weather) is not None:
            stations = list(weather.stations)
            return replace(described, stations=stations, named_stations=weather.named)
        kept = ("stations", "named_stations") if earlier else ()
        return replace(described, **{name: getattr(earlier, name) for name in kept})

    def coordinate_array(self) -> np.ndarray | None:
        if not self.coordinates:
            return None
        return np.array([self.coordinates.get(name, [np.nan, np.nan]) for name in self.places])
