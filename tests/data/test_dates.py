import datetime
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import bigeval
from bigeval.data.tables.dates import BadDate, Dates, read_cutoff

FORMS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d-%b-%Y", "%B %d, %Y", "%A, %d %B %Y", "%d%b%Y"]
FORMS += ["%Y-%m-%dT10:30:00Z", "%Y-%m-%d 00:00:00.000", "%Y年%m月%d日", "%d%b%Y:00:00:00"]
DAYS = st.lists(st.dates(datetime.date(1930, 1, 1), datetime.date(2024, 12, 31)), min_size=1, max_size=20)


@given(DAYS, st.sampled_from(FORMS))
def test_dates_that_can_be_read_in_one_way(days, form):
    dates = Dates([day.strftime(form) for day in days])
    assert dates.years().tolist() == [day.year for day in days]
    assert dates.later_than(19900615).tolist() == [day > datetime.date(1990, 6, 15) for day in days]


@given(DAYS, st.sampled_from([("%d/%m/%Y", "dmy"), ("%m/%d/%Y 1:05 PM", "mdy"), ("%d.%m.%Y", "dmy")]))
def test_the_year_needs_no_order_and_the_day_follows_it(days, written):
    labels = [day.strftime(written[0]) for day in days]
    assert Dates(labels).years().tolist() == [day.year for day in days]
    later = Dates(labels, written[1]).later_than(19900615)
    assert later.tolist() == [day > datetime.date(1990, 6, 15) for day in days]


@pytest.mark.parametrize(
    ("labels", "years"),
    [
        (["2019", "2020.0", "2021,0"], [2019, 2020, 2021]),
        (["0", "1", "12"], [0, 1, 12]),
        (["14-Mar-20", "1-Dec-99"], [2020, 1999]),
        (["14-Mar-31", "1-Dec-45"], [2031, 2045]),
        (["14-Mar-45", "1-Dec-62", "2-Jan-03"], [1945, 1962, 2003]),
        (["3/14/20", "12/1/98"], [2020, 1998]),
        (["14/03/20", "01/12/98"], [2020, 1998]),
        (["14. März 2020", "1er août 2019", "3rd of May 2018", "Mar-17"], [2020, 2019, 2018, 2017]),
        (["2020-03", "03/2019", "201803"], [2020, 2019, 2018]),
        (["1999/00", "2010/11", "2019/20", "2020-2021"], [1999, 2010, 2019, 2020]),
        (["43830", "43831"], [2019, 2020]),
        (["14032020"], [2020]),
    ],
)
def test_years(labels, years):
    assert Dates(labels).years().tolist() == years


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/03"], "could be 2003-02-01 or 2001-02-03"),
        (["14/03/2020", "03/14/2020"], "mixes orders"),
        (["2020", "0"], "'0' beside '2020'"),
        (["2020", "99"], "'99' beside '2020'"),
        *[(["2020", bad], "neither a year") for bad in ("spring", "31/02/2020", "2020.5", "-1", "9999", "9" * 5000)],
    ],
)
def test_doubtful_dates_are_refused(labels, message):
    with pytest.raises(BadDate, match=message):
        Dates(labels).years()


def test_cutoffs():
    assert read_cutoff("2020", None) == 20200000
    assert read_cutoff("30/06/2020", None) == read_cutoff("2020-06-30", "mdy") == 20200630
    with pytest.raises(BadDate, match="cannot tell"):
        read_cutoff("01/06/2020", None)
    with pytest.raises(BadDate, match="date_order"):
        Dates(["01/12/2020"]).later_than(20200630)
    with pytest.raises(BadDate, match="both sides"):
        Dates(["2020"]).later_than(20200630)


def test_no_source_file_asks_for_the_date_of_the_run():
    files = [
        *Path(bigeval.__file__).parent.glob("data/tables/*.py"),
        *Path(bigeval.__file__).parent.glob("analyses/**/*.py"),
    ]
    assert (
        files
        and [file.name for file in files if re.search(r"\b(today|now|localtime|gmtime)\(", file.read_text())] == []
    )
