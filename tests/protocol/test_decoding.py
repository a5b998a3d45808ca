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

import islandpf as ipf
from islandpf.filters import recipes
from islandpf.models.program import ModelProgram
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


JOB = ipf.Filter(Everything(), particles=10).job
MESSAGES = [
    m.Open(stream="fuzzed", writer=1, job=JOB, temporary=True),
    m.Sync(stream="fuzzed", writer=1, first=0, wanted=0, rows=np.ones((2, 2)), labels=("a", "b")),
    m.Sync(stream="fuzzed", writer=1, first=0, wanted=0, errand=m.Errand(1, "forecast", np.ones((2, 2)))),
    m.Fetch(stream="fuzzed", first=0),
    m.Done(epoch=1, clouds=(np.ones((2, 2)),)),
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
            dynamics = decoded.job.checked().dynamics([])
            width = dynamics.signature.state_width
            program = ModelProgram(dynamics, recipes.advance, width, width + 1)
            assert "import os" not in program._generated.source
            # NumPy checks every index, so if it can run the graph, the generated code stays in bounds.
            step_data = np.ones(dynamics.signature.step_width)
            assert program.interpret(np.zeros((width, 5)), step_data, 0).shape == (width + 1, 5)


def test_deep_nesting_is_refused():
    with pytest.raises(framing.Malformed):
        decode([b"IPF\x01\x82\xa1x" + b"\x91" * 10**6 + b"\x00\xa4type\xa7Inquire"])


@pytest.mark.parametrize("shape", [(0, 3), (3,), (2, 600), (3, 1_500_000)])
def test_arrays_of_any_size_survive(shape):
    array = np.random.default_rng(0).random((*shape[:-1], 2 * shape[-1]))[..., ::2]
    frames = framing.encode(m.Done(epoch=1, clouds=(array, array[::-1])))
    assert max(map(len, frames)) <= framing.MAX_FRAME
    for sent, received in zip((array, array[::-1]), decode(frames).clouds, strict=True):
        np.testing.assert_array_equal(sent, received)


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
