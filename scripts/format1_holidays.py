"""Lists the holiday names that format-1 models may know, each with its dates in two years.

Run it once with each release of `holidays` from 0.60 on. Each run adds to the list.

python scripts/format1_holidays.py
"""

import gzip
import json
from contextlib import suppress

import holidays

from koopcast.compat.format1.migration import FORMER_HOLIDAYS, REFERENCE_YEARS
from koopcast.data.calendar import holiday_names


def main() -> None:
    known = json.loads(gzip.decompress(FORMER_HOLIDAYS.read_bytes())) if FORMER_HOLIDAYS.exists() else {}
    for country, regions in holidays.list_supported_countries(include_aliases=False).items():
        dates = known.setdefault(country, {})
        for place in (country, *(f"{country}-{region}" for region in regions)):
            with suppress(ValueError):
                for day, name in holiday_names(place, REFERENCE_YEARS).items():
                    dates[name] = sorted({*dates.get(name, ()), day.isoformat()})
    FORMER_HOLIDAYS.write_bytes(gzip.compress(json.dumps(known, sort_keys=True).encode(), mtime=0))


if __name__ == "__main__":
    main()
