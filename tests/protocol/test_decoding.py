"""No bytes can do more to a decoder than be refused."""

import contextlib
import copy
import random

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

import islandpf as ipf
from islandpf.filters import recipes
from islandpf.filters.orders import Report
from islandpf.models.program import shared
from islandpf.models.tracing import trace
from islandpf.protocol import framing
from islandpf.protocol import messages as m
from tests.support.exact import NILE


class Everything(ipf.Model):
    def initial(self):
        return {"v": ipf.MvNormal(np.zeros(2), np.eye(2)), "s": ipf.Categorical([1, 2])}

    def transition(self, x, step):
        mean = np.array([[0.5, 0.1], [0, 0.5]]) @ np.roll(x.v, 1) + ipf.lookup([0, 1], x.s)
        return {"v": ipf.Normal(mean, step.dt), "s": x.s * (step.draw(ipf.Uniform(0, 1)) < 0.9)}

    def observation(self, x, step):
        return {"y": ipf.Normal(np.concatenate([x.v, [x.s]])[1], 1)}


class Looping(Everything):
    def transition(self, x, step):
        def inner(x, step):
            return {"v": ipf.Normal(x.v + np.interp(step.time, MAP[0], MAP[1]), 1), "s": x.s}

        def outer(x, step):
            return step.substeps(inner, {**x, "s": ipf.lookup(MAP, x.s, x.v[0], outside=0) > 1}, max_dt=0.4)

        return step.substeps(outer, x, count=2)

    def observation(self, x, step):
        return {"y": ipf.Mixture([1, 2], [0, ipf.Normal(x.s, 1)]), "z": ipf.Custom(lambda z: -abs(z - x.s))}


MAP = np.arange(600.0).reshape(2, 300)
JOB, LOOPING = (ipf.Filter(model, particles=10).job for model in (Everything, Looping))
TABLES = dict(trace(Looping())[0].tables)
MESSAGES = [
    m.Open(stream="fuzzed", writer=1, job=JOB, temporary=True),
    m.Open(stream="looping", writer=1, job=LOOPING, tables=TABLES, temporary=True),
    m.Sync(stream="fuzzed", writer=1, first=0, wanted=0, rows=np.ones((2, 2)), labels=("a", "b")),
    m.Sync(stream="fuzzed", writer=1, first=0, wanted=0, errand=m.Errand(1, "forecast", np.ones((2, 2)))),
    m.Fetch(stream="fuzzed", first=0),
    m.Done(epoch=1, sizes=(2, 3), numbers=np.ones(4)),
    m.Delivery(epoch=1, parcels=((0, 0, np.ones((2, 2))),)),
]
ODD = [
    None,
    -1,
    0,
    1,
    2,
    3,
    2**31,
    2**63 - 1,
    2**64 - 1,
    1.5,
    float("nan"),
    "",
    "take",
    "state",
    "loop",
    "carry",
    "repeat",
    "table",
    "import os",
    b"",
    [],
    {},
]
decode = framing.Decoder(m.ForCoordinator | m.Delivery)


def mutated(message, dice):
    """Its first frame, with one value inside replaced or removed."""
    tree = msgpack.unpackb(framing.encode(message)[0][4:])

    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from places(node[key])

    node, key = dice.choice(list(places(tree)))
    if dice.random() < 0.15:
        del node[key]
    else:
        node[key] = copy.deepcopy(dice.choice(ODD))
    return b"IPF\x01" + msgpack.packb(tree)


@given(st.lists(st.binary(max_size=60), max_size=3), st.booleans())
def test_random_bytes_are_refused(frames, prefixed):
    with pytest.raises(framing.Malformed):
        decode([b"IPF\x01" + b"".join(frames[:1]), *frames[1:]] if prefixed else frames)


@settings(max_examples=1500)
@given(st.sampled_from(MESSAGES), st.integers())
def test_a_mutated_message_is_refused_or_sound(message, seed):
    with contextlib.suppress(ipf.Error):
        decoded = decode([mutated(message, random.Random(seed))])
        if isinstance(decoded, m.Open):
            run_if_sound(decoded.job)


def run_if_sound(job):
    dynamics = job.checked().dynamics([], TABLES)
    width = dynamics.signature.state_width
    program = shared(dynamics, recipes.advance, width, width + 1, 0)
    assert "import os" not in program._generated.source
    compile(program._generated.source, "generated", "exec")
    # NumPy checks every index, so if it can run the graph, the generated code stays in bounds.
    step_data = np.ones(dynamics.signature.step_width)
    assert program.interpret(np.zeros((width, 5)), step_data, 0).shape == (width + 1, 5)


def rewired(changes):
    section = LOOPING.model.transition
    nodes = tuple(replace(node, **changes.get(position, {})) for position, node in enumerate(section.nodes))
    return replace(LOOPING, model=replace(LOOPING.model, transition=replace(section, nodes=nodes)))


NODES = LOOPING.model.transition.nodes


@settings(max_examples=600)
@given(st.integers())
@pytest.mark.system
def test_a_rewired_loop_is_refused_or_sound(seed):
    dice, changes = random.Random(seed), {}
    for position in dice.choices([i for i, node in enumerate(NODES) if node.operands], k=dice.choice([1, 1, 2])):
        operands = list(NODES[position].operands)
        place = dice.randrange(len(operands))
        operands[place] = dice.choice([i for i in range(position) if NODES[i].width == NODES[operands[place]].width])
        changes[position] = {"operands": tuple(operands[: dice.choice([9, 9, 9, -1])])}
    with contextlib.suppress(ipf.Error):
        run_if_sound(rewired(changes))


@pytest.mark.parametrize("count", [0, 0.5, -1, 1e6, np.inf, np.nan])
def test_a_received_count_is_bounded(count):
    loop = next(node for node in NODES if node.op == "loop")
    with pytest.raises(ipf.ModelError, match=r"malformed|limit is 100,000"):
        rewired({loop.operands[0]: {"values": (count,)}}).checked()


def test_a_received_table_must_be_the_one_that_is_named(cluster):
    forged = {digest: table + 1 for digest, table in TABLES.items()}
    with contextlib.closing(cluster.link()) as link, pytest.raises(ipf.ModelError, match="not the one"):
        link.ask(m.Open(stream="forged", writer=1, job=LOOPING, tables=forged), m.Opened)
    for size in (1, 10**9):
        with pytest.raises(ipf.ModelError, match=r"malformed|sizes|up to"):
            rewired({i: {"width": size} for i, node in enumerate(NODES) if node.table}).checked()


def test_deep_nesting_is_refused():
    with pytest.raises(framing.Malformed):
        decode([b"IPF\x01\x82\xa1x" + b"\x91" * 10**6 + b"\x00\xa4type\xa7Inquire"])


@pytest.mark.parametrize("shape", [(0, 3), (3,), (2, 600), (3, 1_500_000)])
def test_arrays_of_any_size_survive(shape):
    array = np.random.default_rng(0).random((*shape[:-1], 2 * shape[-1]))[..., ::2]
    frames = framing.encode(m.Done(epoch=1, report=Report(array), numbers=array[::-1]))
    assert max(map(len, frames)) <= framing.MAX_FRAME
    done = decode(frames)
    for sent, received in zip((array, array[::-1]), (done.report.rows, done.numbers), strict=True):
        np.testing.assert_array_equal(sent, received)


@pytest.mark.system
def test_no_message_stops_a_process(site):
    running, dice = site().up(1), random.Random(1)
    junk = [[b""], [b"IPF"], [b"IPF\x01\xc1"], [b"IPF\x01", b"more"], [b"\x80\x04pickle"]]
    junk += [[mutated(dice.choice(MESSAGES), dice)] for _ in range(1500)] + [[bytes(framing.MAX_FRAME + 9999)]]
    with zmq.Context() as context, context.socket(zmq.DEALER) as client, context.socket(zmq.PUSH) as peer:
        client.linger = peer.linger = 0
        client.connect(running.address)
        peer.connect(running.status().workers[0].address)
        client.send(b"IPF\x02\x80")
        assert "protocol version 2 met version 1" in msgpack.unpackb(client.recv()[4:])["failure"]["message"]
        for frames in junk:
            client.send_multipart(frames)
            peer.send_multipart(frames)
        while client.poll(1000):
            client.recv_multipart()
    assert len(ipf.run("local-level", NILE, particles=100, cluster=running.cluster)) == 100
    assert (running.coordinator.poll(), running.workers[0].poll()) == (None, None)
    assert "refused a message" not in running.coordinator.log.read_text()
