"""Listing, against every mixture of the ways in which servers limit and mishandle queries."""

import random
from contextlib import closing
from datetime import date, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daic_service.migration.listing import Listing
from daic_service.migration.selection import Selection
from daic_service.net.errors import RefusedError
from daic_service.pacs.query import CutShortError, Found
from tests.support.memory_pacs import MemoryPacs

DAY = date(2020, 1, 2)


class Server(MemoryPacs):
    """`over` is what it does at its limit. It treats each key in one of three ways."""

    lists_all = False

    def __init__(self, studies, limit, over="cuts", empty_matches=True, **keys):
        self.studies, self.limit, self.over, self.keys = studies, limit, over, keys
        self.empty_matches, self.cuts_silently = empty_matches, over == "cuts silently"

    def find(self, query):
        found = self.studies
        for key, wanted in (("day", query.days), ("second", query.seconds), ("id", query.patient)):
            if wanted and self.keys.get(key) == "refused":
                raise RefusedError("the server answered with HTTP 400")
            if wanted and self.keys.get(key) != "ignored":
                found = [each for each in found if self._matches(each, key, wanted)]
        found = [each for each in found if query.uid in ("", each.uid)]
        if len(found) > self.limit and self.over == "refuses":
            raise RefusedError("the server refused the query with status C000")
        yield from found[: self.limit]
        if len(found) > self.limit and self.over == "cuts":
            raise CutShortError

    def _matches(self, study, key, wanted):
        if key == "id":
            return f"P{study.uid[2:]}".startswith(wanted)
        value = getattr(study, key)
        return self.empty_matches if value is None else wanted[0] <= value <= wanted[1]


def studies(count, days=1000, dated=1.0, timed=1.0, seed=0):
    chance = random.Random(seed)
    return [
        Found(
            f"1.{n:04}",
            DAY + timedelta(chance.randrange(days)) if chance.random() < dated else None,
            count=2,
            second=chance.randrange(86400) if chance.random() < timed else None,
        )
        for n in range(count)
    ]


def listed(server, selection=None):
    with closing(Listing(server, selection or Selection(first=DAY))) as listing:
        return list(listing), listing.doubts, listing.queries


@pytest.mark.parametrize("over", ["cuts", "cuts silently", "refuses"])
@pytest.mark.parametrize("days", [1, 10, 5000])
def test_a_query_that_is_too_broad_is_divided(over, days):
    found, doubts, queries = listed(Server(studies(300, days), 20, over))
    assert len(found) == 300 and not doubts and queries < 100 + 400 * (days < 5000)  # A spot check.
    assert {each.count for each in found} == {2}


@pytest.mark.parametrize("over", ["cuts", "cuts silently", "refuses"])
@pytest.mark.parametrize(
    ("made", "keys"),
    [
        ({"dated": 0}, {}),
        ({"dated": 0.5, "timed": 0}, {}),
        ({"days": 1, "timed": 0}, {}),
        ({"days": 1}, {"second": "ignored"}),
        ({"days": 2}, {"second": "refused"}),
        ({"days": 2}, {"second": "refused", "id": "ignored"}),
    ],
)
def test_studies_that_no_range_tells_apart_cost_a_bounded_number_of_queries(over, made, keys):
    found, doubts, queries = listed(Server(studies(30, **made), 5, over, **keys), Selection())
    assert queries <= 400 + 4 * 30 and (doubts or len(found) == 30)


def test_a_server_that_refuses_the_time_is_no_cause_for_doubt_by_itself():
    found, doubts, _ = listed(Server(studies(9, days=1), 100, "cuts silently", second="refused"))
    assert len(found) == 9 and not doubts


@pytest.mark.parametrize("over", ["cuts", "refuses"])
def test_a_study_with_no_time_on_a_full_day_is_looked_for(over):
    held = [*studies(30, days=1), Found("1.9", DAY)]
    found, doubts, _ = listed(Server(held, 10, over, empty_matches=False))
    assert len(found) == 31 and doubts


def test_a_server_that_refuses_every_query_is_an_error():
    with pytest.raises(RefusedError, match="C000"):
        listed(Server(studies(3), -1, "refuses"))


HABITS = st.sampled_from(["matched", "matched", "ignored", "refused"])


@settings(max_examples=100)
@given(
    st.builds(
        studies,
        st.integers(0, 49),
        st.sampled_from([1, 3, 1000]),
        *[st.sampled_from([1, 1, 0.9, 0])] * 2,
        st.integers(0, 99),
    ),
    st.sampled_from([5, 10, 1000]),
    st.sampled_from(["cuts", "refuses"]),
    st.fixed_dictionaries({"day": HABITS, "second": HABITS, "id": HABITS}),
    st.booleans(),
    st.sampled_from([Selection(), Selection(first=DAY + timedelta(1))]),
)
def test_a_study_is_never_missed_without_a_doubt(held, limit, over, keys, empty_matches, selection):
    found, doubts, queries = listed(Server(held, limit, over, empty_matches, **keys), selection)
    wanted = {each.uid for each in held if selection.takes(each)}
    assert {each.uid for each in found} <= wanted and queries <= 400 + 4 * len(held)
    missed = [each for each in held if each.uid in wanted - {e.uid for e in found}]
    # The one limit, which docs/servers.md states.
    assert doubts or all(each.second is None and not empty_matches for each in missed)
    assert not doubts or len(held) > limit
