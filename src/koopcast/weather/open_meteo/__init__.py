"""Fetches weather from the Open-Meteo service.

In: a load's coordinates and time span, and a `WeatherNeed`. Out: tables with the columns `time`, `station`, one for
each variable, and `issued` for forecasts. `reading/fetched_weather.py` reads them as it would a user's weather files.

Read `source.py` first. `requests.py` plans the requests. `service.py` gets their answers, from `cache.py` or through
`web.py`, within the free tier's `allowance.py`. `answers.py` turns the JSON into tables, and `missing.py` warns of
gaps. An *earlier run* is a past forecast of the service's weather model.
"""
