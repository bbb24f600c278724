"""Green Button XML and NEM12."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import koopcast
from koopcast import KoopcastError
from koopcast.data import limits

START = 1705305600
VALUES = np.random.default_rng(0).integers(100, 999, (4, 48))


def entry(content, address, *related, title=""):
    links = f'<link rel="self" href="{address}"/>' + "".join(f'<link rel="related" href="{one}"/>' for one in related)
    return f"<entry>{links}<title>{title}</title><content>{content}</content></entry>"


def element(tag, **fields):
    return (
        f"<espi:{tag}>"
        + "".join(f"<espi:{key}>{value}</espi:{key}>" for key, value in fields.items())
        + f"</espi:{tag}>"
    )


def meter(point, number, values, length=3600, qualities=(), **fields):
    """The entry of its type, and those of its readings."""
    address, kind = f"/UsagePoint/{point}/MeterReading/{number}", f"/ReadingType/{point}{number}"
    readings = "".join(
        f"<espi:IntervalReading>{element('ReadingQuality', quality=dict(qualities).get(at, 0))}"
        f"{element('timePeriod', duration=length, start=START + at * length)}<espi:value>{value}</espi:value>"
        "</espi:IntervalReading>"
        for at, value in enumerate(values)
    )
    block = entry(f"<espi:IntervalBlock>{readings}</espi:IntervalBlock>", f"{address}/IntervalBlock/1")
    fields = {"uom": 72, "flowDirection": 1, "intervalLength": length} | fields
    return entry(element("ReadingType", **fields), kind), entry("<espi:MeterReading/>", address, kind) + block


def feed(*entries):
    return f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi">{"".join(entries)}</feed>'


def point(number, title, kind=0):
    return entry(
        f"<espi:UsagePoint>{element('ServiceCategory', kind=kind)}</espi:UsagePoint>",
        f"/UsagePoint/{number}",
        title=title,
    )


TYPES, BLOCKS = zip(
    meter(1, 1, VALUES[0], qualities={3: 10, 4: 8}, powerOfTenMultiplier=-1),
    meter(1, 2, VALUES[1], flowDirection=19),
    meter(1, 3, VALUES[0].reshape(2, 24).sum(axis=1), length=86400, powerOfTenMultiplier=-1),
    meter(2, 1, VALUES[2], powerOfTenMultiplier=3),
    meter(3, 1, VALUES[3]),
    strict=True,
)
CLOCK = entry(element("LocalTimeParameters", dstOffset=3600, dstStartRule="360E2000", tzOffset=-28800), "/Local/1")
FEED = feed(*TYPES[::-1], point(1, "House"), point(2, "Barn"), point(3, "Boiler", kind=1), *BLOCKS, CLOCK)


def test_green_button_with_no_time_periods_and_several_qualities(read):
    kind, block = meter(1, 1, VALUES[0], qualities={3: 10})
    block = re.sub("<espi:timePeriod>.*?</espi:timePeriod>", element("ReadingQuality", quality=17), block)
    interval = element("interval", duration=48 * 3600, start=START)
    load = read(feed(kind, point(1, "House"), block.replace("<espi:IntervalBlock>", f"<espi:IntervalBlock>{interval}")))
    assert load.start.timestamp() == START
    assert np.array_equal(load.values[0], np.where(np.arange(48) == 3, np.nan, VALUES[0]), equal_nan=True)


def test_green_button_by_its_links_multipliers_and_flags(read):
    load = read(FEED)
    assert (load.series, load.unit, load.start.timestamp()) == (("Barn", "House"), "Wh", START)
    assert np.allclose(
        load.values, [VALUES[2] * 1000, np.where(np.arange(48) == 3, np.nan, VALUES[0] / 10)], equal_nan=True
    )
    assert str(load.to_frame()["timestamp"].dt.tz) == "America/Los_Angeles"
    assert np.array_equal(read(FEED, target="export").values[1], VALUES[1])


def test_green_button_in_a_zip_beside_account_details(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("usage.xml", FEED)
        archive.writestr("customer.xml", feed(entry(element("Customer", name="A"), "/Customer/1")))
        archive.writestr("style.xslt", "<xsl/>")
    assert koopcast.read(tmp_path / "all.zip").series == ("Barn", "House")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE feed [<!ENTITY a "1">]>' + FEED.replace("House", "&a;"), "declares XML entities"),
        (FEED[:-900], "Download it again"),
        (feed(BLOCKS[0]), "no ReadingType"),
        (feed(point(3, "Boiler", kind=1), TYPES[4], BLOCKS[4]), "no interval readings of electricity"),
    ],
    ids=range(4),
)
def test_green_button_that_is_refused(read, text, cause):
    with pytest.raises(KoopcastError, match=cause):
        read(text)


def channel(point, suffix, unit="kWh", minutes=30):
    return f"200,{point},E1E2B1,1,{suffix},N1,S1,{unit},{minutes},\n"


def day(values, date=20231001, quality="A", updated=20231005010000):
    return f"300,{date},{','.join(map(str, values))},{quality},,,{updated},\n"


NEM12 = "".join(
    [
        "100,NEM12,202310050900,A,B\n",
        *(channel("N1", "E1"), day(VALUES[0], updated=20231006010000), day(VALUES[1], 20231002, "V")),
        "400,1,2,N,,\n400,3,4,S14,32,\n400,5,48,A,,\n",
        *(channel("N1", "E2", "WH", 15), day([500] * 96), day([*[500] * 95, ""], 20231002)),
        *(channel("N1", "B1"), day(VALUES[2]), channel("N1", "Q1", "kVArh"), day(VALUES[3])),
        "900\n100,NEM12,202310050900,A,B\n",
        *(channel("N1", "E1"), day(VALUES[3]), channel("N2", "E1"), day(VALUES[3]), day(VALUES[3], 20231002, "E52")),
        "900\n",
    ]
)


@pytest.mark.parametrize("text", [NEM12, NEM12.partition("\n")[2], NEM12.replace("\n", ",,,\r\n")], ids=range(3))
def test_nem12_by_its_channels_units_and_flags(read, text):
    load = read(text, timezone="Australia/Sydney")  # whose clock changes on the first day
    assert (load.series, load.unit, load.start) == (("N1", "N2"), "kWh", pd.Timestamp("2023-09-30T14:00Z"))
    expected = np.array([VALUES[:2].ravel() + 1, np.append(VALUES[3], [np.nan] * 48)])
    expected[0, [48, 49, 95]] = np.nan
    assert np.allclose(load.rows(0, 96).values, expected, equal_nan=True)
    for target, row in (("export", 2), ("B1", 2), ("E1", 0)):
        assert np.array_equal(read(text, target=target).values[0, :48], VALUES[row])


@pytest.mark.parametrize("count", [47, 49, 96])
def test_a_nem12_day_of_the_wrong_length_is_refused(read, count):
    with pytest.raises(KoopcastError, match="20231001 does not have 48 readings"):
        read(channel("N1", "E1") + day([1] * count))


@pytest.mark.parametrize(("text", "limit"), [(FEED, "MOST_STEPS"), (NEM12, "MOST_CELLS")], ids=range(2))
def test_limits(read, monkeypatch, text, limit):
    monkeypatch.setattr(limits, limit, 150)
    with pytest.raises(KoopcastError, match="past the limit of 150"):
        read(text)
