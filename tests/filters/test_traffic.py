import pytest

import islandpf as ipf

# Wang's Tables 6, 7, 14 and 15, for 500, 2,000, 10,000 and 50,000 particles.
PUBLISHED = {
    ("bootstrap", "cauchy"): [17_500, 70_000, 350_000, 1_750_000],
    ("bootstrap", "range-only"): [70_000, 280_000, 1_400_000, 7_000_000],
    ("branching-residual", "cauchy"): [1_750, 2_800, 8_400, 36_400],
    ("branching-residual", "range-only"): [2_800, 7_000, 29_400, 141_400],
}


@pytest.mark.parametrize(("method", "model"), PUBLISHED)
def test_the_counters_give_the_published_interactions(method, model, cluster):
    y, exchange = ipf.simulate(model, 35, seed=2)["y"], "always" if method == "bootstrap" else None
    for particles, published in zip((500, 2000, 10_000, 50_000), PUBLISHED[method, model], strict=True):
        settings = {"method": method, "exchange": exchange, "particles": particles, "islands": 20, "seed": 1}
        here, there = (
            ipf.run(model, y, **settings).traffic,
            ipf.run(model, y, cluster=cluster, **settings).traffic,
        )
        assert here.interactions == there.interactions == published
        assert here.particles_moved == there.particles_moved > 0
        assert here.wire_bytes == 0 < there.wire_bytes


def test_a_live_row_on_which_nothing_moves_is_one_round_and_two_messages_a_worker(cluster):
    with ipf.Filter("local-level", particles=8000, islands=8, exchange="never", cluster=cluster) as stream:
        for _ in range(30):
            stream.update(1000)
        traffic = stream.traffic
    assert (traffic.interactions, traffic.rounds, traffic.messages) == (0, 30, 120)
    assert traffic.wire_bytes < 30 * 2000


def test_a_worker_receives_an_island_once_however_many_copies_it_needs(cluster):
    sharp = ipf.load_model("local-level", {"noise_var": 1e-8})
    traffic = ipf.run(sharp, [1000], particles=16_000, islands=16, exchange="always", seed=1, cluster=cluster).traffic
    assert traffic.particles_moved == 15_000
    assert 16_000 < traffic.wire_bytes < 2 * 16_000


def test_balance_keeps_the_load_even_with_few_records_where_two_percent_warns():
    for seed in range(5):
        y = ipf.simulate("range-only", 35, seed=seed)["y"]
        settings = {
            "method": "branching-residual",
            "options": {"r": 5},
            "particles": 10_000,
            "islands": 20,
            "seed": seed,
        }
        even, uneven = (ipf.run("range-only", y, exchange=rule, **settings) for rule in ("balance", "two-percent"))
        assert even.peak_imbalance <= 1.25 < 4 < uneven.peak_imbalance
        assert 0 < even.traffic.particles_moved < 0.02 * 10_000 * 35
        assert [sum("--exchange balance" in warning for warning in run.warnings) for run in (even, uneven)] == [0, 1]
