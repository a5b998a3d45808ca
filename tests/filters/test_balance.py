import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from islandpf.filters.library import balance


@given(st.lists(st.lists(st.sampled_from([1, 1, 2, 5, 300]), max_size=12), min_size=1, max_size=9).filter(any))
def test_balancing_moves_offspring_without_making_or_losing_any(islands):
    records = [np.array([[100 * i + j for j in range(len(counts))], counts], float) for i, counts in enumerate(islands)]
    sizes = np.array([sum(counts) for counts in islands])
    routes, after = balance.routes_for(sizes), [[] for _ in islands]
    for source, own in enumerate(records):
        leaving = [route for route in routes if route.source == source]
        parcels, staying = balance.deal(own, [route.amount for route in leaving])
        after[source] += balance.copied(staying)[0].tolist()
        for route, parcel in zip(leaving, parcels, strict=True):
            after[route.target] += balance.copied(parcel)[0].tolist()
    assert sorted(np.concatenate(after)) == sorted(balance.copied(np.hstack(records))[0])
    assert max(map(len, after)) <= max(1.25 * sizes.mean(), np.ceil(sizes.mean()))
