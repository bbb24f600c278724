"""EnergyPlus weather files (EPW), which have a row for each hour in local standard time."""

import csv
import io

import numpy as np
import pandas as pd

from koopcast.errors import KoopcastError
from koopcast.reading.table import Findings, Table

# By header: the field's position, and the code at or above which a value is missing.
_FIELDS = {
    "temperature (°C)": (6, 99.9),
    "dew_point (°C)": (7, 99.9),
    "humidity (%)": (8, 999),
    "pressure (Pa)": (9, 999_999),
    "irradiance (W/m2)": (13, 9999),
    "wind_speed (m/s)": (21, 999),
    "cloud (tenths)": (22, 99),
    "rain (mm)": (33, 999),
}
_HEADER_LINES = 8
_LONGEST_GAP = pd.Timedelta(days=31)  # the months of a typical year come from different years, and so lie far apart


def epw_table(name: str, text: str, findings: Findings) -> Table:
    """A row holds the weather at the end of its hour, and the irradiance and the rain during that hour."""
    try:
        latitude, longitude, hours_from_utc = map(float, next(csv.reader([text.splitlines()[0]]))[6:9])
        rows = pd.read_csv(io.StringIO(text), header=None, skiprows=_HEADER_LINES, dtype={5: str})
        days = pd.to_datetime(rows[[0, 1, 2]].set_axis(["year", "month", "day"], axis=1), utc=True)
        # Hourly files give the minute as either 0 or 60.
        minutes = 60 * (rows[3] - 1 - hours_from_utc) + rows[4].where(rows[4] > 0, 60)
        columns = {"timestamp": days + pd.to_timedelta(minutes, unit="min")}
        for header, (position, missing) in _FIELDS.items():
            if position in rows:
                columns[header] = rows[position].astype(float).where(rows[position] < missing)
    except (ValueError, LookupError, TypeError, OverflowError, csv.Error) as error:
        raise KoopcastError(f"Cannot read {name} as an EPW file: {error}. Download it again.") from None
    if columns["timestamp"].diff().abs().max() > _LONGEST_GAP:
        raise KoopcastError(
            f"{name} is an EPW file of a typical year, whose months come from different years. Give the weather that "
            "the load really had, such as an EPW file of an actual year."
        )
    findings.facts["Format"] = "EPW"
    frame = pd.DataFrame(columns).assign(latitude=latitude, longitude=longitude)
    return Table(name, frame.set_axis(np.arange(len(frame)) + _HEADER_LINES + 1), means_end_at_stamps=True)
