import stat
import time

import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

import islandpf as ipf
from islandpf.protocol import messages as m
from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import encode
from islandpf.protocol.keys import Key
from islandpf.protocol.network import Network
from tests.support.exact import NILE
from tests.support.processes import command


def admitted(kind, address, pair=None, server=None):
    """Whether a handshake with these CURVE keys succeeds."""
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger = 0
        if pair:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = *pair, server
        with socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED) as monitor:
            socket.connect(address)
            socket.send_multipart(encode(m.Inquire()))
            succeeded = recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
            socket.disable_monitor()
        assert kind == zmq.PUSH or bool(socket.poll(5000 if succeeded else 100)) == succeeded
        return succeeded


@pytest.mark.system
def test_only_holders_of_the_key_get_in(site, tmp_path):
    right, wrong = tmp_path / "right.key", tmp_path / "wrong.key"
    assert command("keygen", right).returncode == 0
    assert stat.S_IMODE(right.stat().st_mode) == 0o600
    assert "exists already" in command("keygen", right).stderr
    Key.generate().write(wrong)
    running, key, stranger = site(key=right).up(2), Key.read(right), zmq.curve_keypair()

    settings = {"particles": 800, "islands": 8, "exchange": "always", "seed": 1}
    there = ipf.run("local-level", NILE, cluster=running.cluster, **settings)
    assert there.rows.tobytes() == ipf.run("local-level", NILE, **settings).rows.tobytes()

    for kind, address in [(zmq.DEALER, running.address), (zmq.PUSH, running.status().workers[0].address)]:
        assert admitted(kind, address, (key.public, key.secret.encode()), key.public)
        assert not admitted(kind, address)
        assert not admitted(kind, address, stranger, stranger[0])
        assert not admitted(kind, address, stranger, key.public)

    for options, message in [((), "it needs a key"), (("--key", wrong), "the key is wrong")]:
        for words in (("status", "--to"), ("worker",)):
            refused = command(*words, running.address, *options)
            assert (refused.returncode, refused.stdout, message in refused.stderr) == (1, "", True)
    # A peer that is admitted and sends nothing wakes the worker with no message to read.
    with Network(key) as network, network.dial(zmq.PUSH, Address.parse(running.status().workers[0].address)):
        time.sleep(0.5)
    assert [worker.poll() for worker in running.workers] == [None, None]
    assert len(running.status().workers) == 2


def test_listening_beyond_loopback_needs_a_key_or_consent():
    refused = command("coordinator", "--bind", "tcp://0.0.0.0:*")
    assert (refused.returncode, "--insecure" in refused.stderr) == (2, True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not an islandpf key"),
        ('{"format": "islandpf-key", "version": 1, "secret": "short"}', "not an islandpf key"),
        ('{"format": "islandpf-key", "version": 2, "secret": ""}', "later release"),
    ],
)
def test_a_file_that_is_no_key_is_named(tmp_path, content, message):
    (tmp_path / "key").write_text(content)
    with pytest.raises(ipf.InputError, match=message):
        Key.read(tmp_path / "key")


def test_a_key_is_made_where_there_are_no_hard_links(tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr("os.link", refuse)
    (key := Key.generate()).write(tmp_path / "key")
    assert (Key.read(tmp_path / "key"), (tmp_path / "key").stat().st_mode & 0o777) == (key, 0o600)
    with pytest.raises(ipf.InputError, match="exists already"):
        Key.generate().write(tmp_path / "key")
    assert [path.name for path in tmp_path.iterdir()] == ["key"]
