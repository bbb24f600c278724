"""A small job in a folder, whose feeds a test fills morning by morning."""

import json
import warnings

import pandas as pd
import yaml
from synthetic import issued_daily, load_frame, weather_and_load

import koopcast

ZONE, FIT_DAYS = "Europe/Berlin", 42
_FRAME = weather_and_load(days=75, zone=ZONE)
LOAD = _FRAME[["s0"]].assign(s1=load_frame(days=75, series=2, zone=ZONE, seed=1)["s1"]).round(3)
TEMPERATURE = _FRAME["temperature"].round(2)
WEATHER = issued_daily(TEMPERATURE, hours=96).round({"temperature": 2})


def issue(morning):
    """09:00 on a morning, counted from the first run."""
    return (LOAD.index[0].tz_localize(None) + pd.Timedelta(days=FIT_DAYS + morning, hours=9)).tz_localize(ZONE)


def readings(morning, days=3, load=LOAD):
    """What the feed holds on a morning: readings until 08:00, and on the first morning all of them."""
    end = issue(morning) - pd.Timedelta("1h")
    return load[(load.index < end) & ((load.index >= end - pd.Timedelta(days=days)) | (morning == 0))].copy()


def weather(morning, days=3):
    known_at = pd.DatetimeIndex(WEATHER["issued"]).where(WEATHER["issued"].notna(), WEATHER.index + pd.Timedelta("1h"))
    is_recent = (known_at >= issue(morning) - pd.Timedelta(days=days)) | (morning == 0)
    return WEATHER[(known_at <= issue(morning)) & is_recent].copy()


class SmallJob:
    def __init__(self, folder, with_weather=False, data=None, **keys):
        self.folder, self.out, self.file, self.with_weather = (
            folder,
            folder / "grid",
            folder / "grid.yaml",
            with_weather,
        )
        of_weather = {"weather": "weather.csv", "covariates": ["temperature"]} if with_weather else {}
        data = {"path": "load.csv", "timezone": ZONE, **of_weather, **(data or {})}
        self.keys = {"days": 1, "model": "linear", "logger": "none", "data": data, **keys}
        folder.mkdir(exist_ok=True)
        self.change()

    def change(self, **keys):
        self.keys |= keys
        self.file.write_text(yaml.safe_dump(self.keys))

    def feed(self, morning, load=None):
        (readings(morning) if load is None else load).to_csv(self.folder / "load.csv")
        if self.with_weather:
            weather(morning).to_csv(self.folder / "weather.csv")

    def run(self, morning, *overrides):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return koopcast.Job(self.file, overrides).run(issue(morning))

    def morning(self, morning, *overrides, load=None):
        self.feed(morning, load)
        return self.run(morning, *overrides)

    def table(self, name):
        return pd.read_parquet(self.out / "store" / name)

    def latest(self, name="forecast.csv"):
        return pd.read_csv(self.out / "latest" / name)

    @property
    def account(self):
        return json.loads((self.out / "latest/run.json").read_text())

    @property
    def fits(self):
        return json.loads((self.out / "models/fits.json").read_text())

    @property
    def width(self):
        """The mean width of the newest 80% band, by series."""
        forecast = self.latest()
        return (forecast["q0.9"] - forecast["q0.1"]).groupby(forecast["series"]).mean()

    def kept_load(self):
        return self.table("readings").pivot(index="timestamp", columns="series", values="load").tz_convert(ZONE)

    def files(self):
        return {path: path.read_bytes() for path in self.out.rglob("*") if path.is_file()}


def assert_degraded(job, run, words):
    """The cause must be in the result, status.csv, run.json and the top of the report."""
    top = (job.out / "latest/report.html").read_text().partition('class="alarm"')[2].partition("</div>")[0]
    assert run.status == job.account["status"] == 3 and words in " ".join(run.causes), run.causes
    assert words in " ".join(job.account["causes"]) and words in top
    assert words in " ".join(job.latest("status.csv")["reason"].dropna())
