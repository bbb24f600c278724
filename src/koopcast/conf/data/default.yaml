path: null  # a file, a folder, a glob or a database's URL#table; null for the demo data
query: null  # with a URL in path: the SQL to run, which may use :since
time: null
target: null
series: null
timezone: null
country: null
clock: null
stamp: null
metadata: null
covariates: null
future: null
unit: null  # such as kWh or MW; null to detect it
measure: null  # power, energy or register; null to detect it
resample: null
dates: null
decimal: null
encoding: null
sheet: null
events: null
adjustments: null  # known changes to the load: a table of start,end, add or scale, and optionally series,name
limits: null  # a table of series,upper,lower; alerts.csv gives the chance of passing each
rival: null
weather: null  # files of past and future weather, or open-meteo
weather_clock: null  # the zone of the weather's stamps, if they carry none, such as UTC
weather_station: null  # the weather's column that tells its stations apart
weather_url: null  # the URL of your own Open-Meteo server
latitude: null
longitude: null
