"""Load in which only one of a model's series, or only a new series, has reported."""

from collections.abc import Sequence

from koopcast.data.load_data import LoadData
from koopcast.data.names import caseless
from koopcast.errors import KoopcastError, listing, warn
from koopcast.reading import headers


def named_for_model(load: LoadData, series: Sequence[str]) -> LoadData:
    """`koopcast.read` knows no model, so it names a lone series after its load column. This finds the series' id."""
    if load.read_with_names is None or not set(map(caseless, series)).isdisjoint(map(caseless, load.series)):
        return load
    return load.read_with_names(series)


def check_belongs_to_model(load: LoadData, series: Sequence[str]) -> None:
    """Load with none of the model's `series` is the wrong file, unless it is one newcomer to a long table."""
    if not set(series).isdisjoint(load.series):
        return
    has_id = "series" in load.findings.settings and not headers.says_load(load.series[0])
    if not (has_id and len(load.series) == 1 and len(series) > 1):
        raise KoopcastError(
            f"The data lacks the model's series {listing(series)}. It has {listing(load.series)}. Use the model's "
            "names, or name the column that holds them in data.series."
        )
    warn(f"The data has only {load.series[0]!r}, which the model does not know. It is taken for a new series.")
