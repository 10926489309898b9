from datetime import date, datetime, timedelta

import pytest
from babel.dates import format_date
from hypothesis import given
from hypothesis import strategies as st

from ambuswarm.scenario.tables.moments import parse_moment


def read(text):
    """With the day first, where that is a date."""
    when, clock = parse_moment(text)
    return when and datetime(1970, 1, 1) + timedelta(
        when.readings[0], clock.seconds if clock else 0
    )


@pytest.mark.parametrize(
    "text",
    [
        "14MAR23:20:05:00",
        "14MAR2023:20:05:00.000",
        "14Mar23:20:05",
        "14-MAR-23 08.05.00.000000000 PM",
        "2023-03-14-20.05.00.000000",
        "14/Mar/2023:20:05:00 +0100",
        "Mar 14 2023  8:05:00:000PM",
        "2023:03:14 20:05:00",
        "20230314 2005",
        "20230314T200500Z",
        "202303142005",
        "20230314 20:05",
        "2023-03-14 2005",
        "14/03/2023 2005hrs",
        "2023-03-14_20-05-00",
        "2023-03-14T200500",
        "2023-03-14 @ 20:05:00",
        "2023-03-14T20:05:00+01:00[Europe/Paris]",
        "Tue Mar 14 2023 20:05:00 GMT+0100 (Central European Standard Time)",
        "/Date(1678824300000)/",
        "20:05 14/03/2023",
        "3/14/2023 8:05p",
        "14.03.2023, 20:05 Uhr",
        "14.3.2023 klo 20.05",
        "14. März 2023 um 20:05",
        "14 Mrz 23 20:05",
        "mardi 14 mars 2023 à 20h05",
        "mar. 14 mars 2023 20 h 05",
        "martes, 14 de marzo de 2023, 8:05 p. m.",
        "terça-feira, 14 de março de 2023 às 20:05",
        "14 mrt. 2023 20:05",
        "14 марта 2023 \u0433., 20:05",
        "2023. 03. 14. 20:05",
        "2023年3月14日 20时05分",
        "2023年03月14日20:05:00",
        "2023年3月14日 星期二 下午8:05",
        "2023/3/14 下午 08:05:00",
        "2023年3月14日(火) 20時5分0秒",
        "2023. 3. 14. 오후 8:05:00",
        "112/03/14 20:05",
        "14/03/2566 20:05",
    ],
)
def test_spellings_of_one_time(text):
    assert read(text) == datetime(2023, 3, 14, 20, 5)


@pytest.mark.parametrize(
    "text",
    [
        "14MAR:20:05:00",
        "2023-03-14 120:05",
        "2023-03-14 20:05:00:00",
        "2023-03-14 20:65",
        "14 Market 2023 20:05",
        "2023-03-14 20:05 - 21:05",
        "Station 12 March 2023",
        "1900-01-02 00:00",
    ],
)
def test_what_is_not_wholly_a_time_is_unreadable(text):
    assert parse_moment(text) == (None, None)


@pytest.mark.parametrize(
    "language",
    [
        "en",
        "de",
        "fr",
        "es",
        "pt",
        "it",
        "nl",
        "sv",
        "da",
        "nb",
        "fi",
        "pl",
        "cs",
        "hu",
        "ro",
        "ru",
        "uk",
        "el",
        "tr",
        "zh",
    ],
)
@pytest.mark.parametrize("width", ["medium", "long", "full"])
def test_every_month_as_each_language_writes_it(language, width):
    for month in range(1, 13):
        day = format_date(date(2023, month, 14), width, locale=language)
        assert read(f"{day} 20:05") == datetime(2023, month, 14, 20, 5), day


@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(["%d%b%y", "%d%b%Y", "%Y-%m-%d", "%d.%m.%Y", "%d/%m/%y", "%Y%m%d", "%d-%b-%y"]),
    st.sampled_from([" ", ":", "T", "_", "-", ", "]),
    st.sampled_from(["%H:%M:%S", "%H.%M.%S", "%I:%M:%S %p", "%H%M%S", "%H-%M-%S"]),
)
def test_a_time_is_read_rightly_or_not_at_all(moment, day, between, clock):
    assert read(moment.strftime(day + between + clock)) in (None, moment.replace(microsecond=0))
