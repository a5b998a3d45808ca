"""`Filter.update` has a short path for plain numbers, which must do just what the reader does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import islandpf as ipf
from islandpf.client import filter as client


class Echo(ipf.Model):
    def initial(self):
        return {"seen": np.zeros(5)}

    def transition(self, x, step):
        previous = np.where(np.isnan(step.previous.b), -1, step.previous.b)
        return {"seen": np.stack([step.index, step.time, step.dt, previous, step.inputs.u])}

    def observation(self, x, step):
        return {"a": ipf.Normal(0, 1), "b": ipf.Normal(0, 1)}


CELLS = st.sampled_from([0, 2, -1.5, np.float64(3), np.float32(0.1), True, None, np.nan, np.inf, "4", 10**400])
TIMES = st.sampled_from([None, None, 0, 5, 7.25, -3, np.int64(9), 20240131, 1.7e9, np.nan, np.inf, "2024-02-01"])
PAIRS = st.tuples(CELLS, CELLS)
ROWS = st.one_of(PAIRS, PAIRS.map(list), st.just(np.array([1.0, np.nan])), st.none(), CELLS, st.just({"b": 2}))
INPUTS = st.one_of(st.just({"u": 1.0}), st.fixed_dictionaries({"u": CELLS}), st.sampled_from([None, {"u": 1, "v": 2}]))


def history(updates, start_time):
    answers = []
    with ipf.Filter(Echo, particles=1, seed=1, start_time=start_time, quiet=True) as stream:
        for update in [*updates, None]:
            try:
                answer = stream.update(*update) if update else stream.forecast(1)
                answers.append((answer.rows.tobytes(), np.ravel(answer.time).tolist(), getattr(answer, "labels", 0)))
            except ipf.Error as error:
                answers.append(str(error))
    return answers


@settings(max_examples=60)
@given(st.lists(st.tuples(ROWS, TIMES, INPUTS), max_size=8), st.sampled_from([None, -1]))
def test_the_short_path_is_the_readers(updates, start_time):
    short = history(updates, start_time)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(client, "plain_row", lambda *given: None)
        assert history(updates, start_time) == short


def test_plain_numbers_do_not_go_through_the_reader(monkeypatch):
    monkeypatch.delattr(client.observations, "read")
    with ipf.Filter(Echo, particles=1, quiet=True) as stream:
        stream.update([1, 2.5], 3, {"u": 0})
        assert stream.update({"a": None, "u": 7}, time=4.5).mean["seen"].tolist() == [1, 4.5, 1.5, 2.5, 7]
