"""Load in which only one of a model's series, or only a new series, has reported."""

from collections.abc import Sequence

from koopcast.data.load_data import LoadData
from koopcast.data.names import caseless
from koopcast.errors import KoopcastError, listing, warn
from koopcast.reading import headers
from koopcast.reading.provenance import provenance_of
from koopcast.reading.remembered import USUAL_SERIES
from koopcast.reading.stages import read_opened


def named_for_model(load: LoadData, series: Sequence[str]) -> LoadData:
    """Reads the load again with the model's `series` names, if it has none of them and may have an id column.

    `koopcast.read` knows no model, so it names a lone series after the load column, and not by the series' id.
    """
    provenance = provenance_of(load)
    has_known_series = not set(map(caseless, series)).isdisjoint(map(caseless, load.series))
    if has_known_series or not (provenance.source and provenance.may_have_unread_ids):
        return load
    return read_opened(provenance.source.with_argument(USUAL_SERIES, frozenset(series)))


def check_belongs_to_model(load: LoadData, series: Sequence[str]) -> None:
    """Load with none of the model's `series` is the wrong file, unless it is one new series in a long table."""
    if not set(series).isdisjoint(load.series):
        return
    has_id = "series" in provenance_of(load).findings.settings and not headers.says_load(load.series[0])
    if not (has_id and len(load.series) == 1 and len(series) > 1):
        raise KoopcastError(
            f"The data lacks the model's series {listing(series)}. It has {listing(load.series)}. Use the model's "
            "names, or name the column that holds them in data.series."
        )
    warn(f"The data has only {load.series[0]!r}, which the model does not know. It is taken for a new series.")
