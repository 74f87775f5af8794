import http.client
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gridparley.runtime import hosting
from gridparley.runtime.access import SecretCheck, read_secret
from gridparley.runtime.hosting import Snapshots
from gridparley.runtime.http_server import Action, Page, serving
from protocol.common.errors import InputError
from tests.support.environment import free_port

SECRET = "correct horse"
BEARER = {"Authorization": f"Bearer {SECRET}"}


def ask(port, method, path, body=None, headers=None, host="127.0.0.1"):
    connection = http.client.HTTPConnection(host, port, timeout=30)
    try:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


@pytest.fixture
def server():
    port, done = free_port(), []

    def act(body):
        if body == b"bad":
            raise InputError("that will not do")
        done.append(body)
        return Page(b"done")

    with serving({"/do": Action(act, SECRET), "/see": lambda: Page(b"seen")}, port):
        yield port, done


def test_an_action_is_done_for_the_holder_of_the_secret(server):
    port, done = server
    own_page = BEARER | {"Origin": f"http://127.0.0.1:{port}"}
    assert ask(port, "POST", "/do", b"a", BEARER) == (200, "done")
    assert ask(port, "POST", "/do", b"b", own_page) == (200, "done")
    assert ask(port, "POST", "/do", b"bad", BEARER) == (400, "that will not do\n")
    assert done == [b"a", b"b"]


@pytest.mark.parametrize(
    ("method", "path", "headers", "status"),
    [
        ("POST", "/do", {}, 401),
        ("POST", "/do", {"Authorization": "Bearer wrong"}, 401),
        ("POST", "/do", {"Authorization": "Bearer é"}, 401),
        ("POST", "/do", {"Authorization": SECRET}, 401),
        ("POST", "/do", BEARER | {"Origin": "http://other.example"}, 403),
        ("POST", "/do", BEARER | {"Origin": "null"}, 403),
        ("POST", "/do", BEARER | {"Sec-Fetch-Site": "same-site"}, 403),
        ("POST", "/do", BEARER | {"Content-Length": "70000"}, 413),
        ("POST", "/do", BEARER | {"Content-Length": "-1"}, 411),
        ("GET", "/do", BEARER, 405),
        ("POST", "/see", BEARER, 405),
        ("POST", "/nothing", BEARER, 404),
        ("OPTIONS", "/do", {}, 501),
    ],
)
def test_any_other_request_does_nothing(server, method, path, headers, status):
    port, done = server
    assert ask(port, method, path, None, headers)[0] == status
    assert done == []


def test_guessing_bars_only_the_guesser_and_only_for_a_minute():
    now = [0.0]
    check = SecretCheck(b"right", clock=lambda: now[0])
    assert not any(check.admits("a", b"guess %d" % number) for number in range(5))
    assert (check.admits("a", b"right"), check.admits("b", b"right")) == (False, True)
    now[0] = 60
    assert check.admits("a", b"right")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_secret_is_read_as_any_editor_saves_it(tmp_path, encoding):
    (tmp_path / "secret").write_text(f"{SECRET}\r\n", encoding)
    assert read_secret(tmp_path / "secret") == SECRET


@pytest.mark.parametrize("text", [None, "", "short", "two lines\nof secret", "x" * 201])
def test_a_secret_that_will_not_do_is_refused_with_a_remedy(tmp_path, text):
    if text is not None:
        (tmp_path / "secret").write_text(text)
    with pytest.raises(InputError, match=r"secret: .* openssl rand"):
        read_secret(tmp_path / "secret")


@pytest.mark.parametrize("host", ["::1", "[::1]"])
def test_it_listens_on_ipv6(host):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    port = free_port()
    with serving({"/see": lambda: Page(b"seen")}, port, host):
        assert ask(port, "GET", "/see", host="::1") == (200, "seen")


def test_a_port_in_use_is_named(server):
    port, _ = server
    in_use = pytest.raises(InputError, match=f"127.0.0.1:{port}: Address already in use; choose")
    with in_use, serving({}, port):
        pass


def test_a_snapshot_never_shows_half_a_step_and_does_not_wait_for_a_long_one(monkeypatch):
    state, may_finish = {"a": 0, "b": 0}, threading.Event()

    def long_step():
        state["a"] += 1
        may_finish.wait(30)
        state["b"] += 1

    with ThreadPoolExecutor(1) as cores:
        snapshot = Snapshots(cores, state.copy)
        assert snapshot() == {"a": 0, "b": 0}
        cores.submit(long_step)
        with monkeypatch.context() as patch:
            patch.setattr(hosting, "_PATIENCE_S", 0.01)
            assert [snapshot(), snapshot()] == [{"a": 0, "b": 0}] * 2
        may_finish.set()
        assert snapshot() == {"a": 1, "b": 1}


def test_a_private_page_answers_only_to_local_and_listed_names():
    port = free_port()
    own = ["192.168.1.9:80", "[fe80::1]:80", "pi", "Pi.local.:80", "pi.fritz.box", "mine.example"]
    others = ["other.example:80", "pi.local.other.example", "192.168.1.9.other.example"]
    with serving({"/": lambda: Page(b"")}, port, names=["Mine.example"]):
        statuses = [ask(port, "GET", "/", headers={"Host": host})[0] for host in own + others]
    assert statuses == [200] * len(own) + [421] * len(others)
