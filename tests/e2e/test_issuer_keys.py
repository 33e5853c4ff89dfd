"""An issuer's keys: discovery, rotation, outages and the limit on fetches."""
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, new_project, sha256, wait_for
from harness.issuer import DISCOVERY, Issuer, ec_key, exchange, jwk, rights
from harness.outbound import OutboundProxy
from harness.stack import Stack

APP = new_project()
PAUSE = 1


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """With a proxy, which loopback must not go through."""
    proxy = OutboundProxy()
    stack = Stack(tmp_path_factory.mktemp("keys"), worker=False, AUTH_FAILURE_TTL=PAUSE,
                  FCGI_PROCESSES=2, http_proxy=proxy.url).start()
    yield stack
    proxy.stop()
    stack.stop()
    assert proxy.hosts == set()


@pytest.fixture
def issuer(stack):
    with Issuer() as issuer:
        issuer.trust(stack, APP)
        yield issuer


def status(stack, token):
    return exchange(stack, token).status


def age_keys(stack, issuer, seconds):
    file = stack.data / "issuers" / sha256(issuer.url.encode())
    file.write_text(json.dumps(
        {**json.loads(file.read_text()), "fetched_at": int((time.time() - seconds) * 1000)}))


def test_many_jobs_at_once_make_one_fetch(stack, issuer):
    tokens = [issuer.token(APP, "ec") for _ in range(12)]
    began = time.monotonic()
    with ThreadPoolExecutor(len(tokens)) as pool:
        assert set(pool.map(lambda token: status(stack, token), tokens)) == {200}
    assert issuer.calls[:2] == [DISCOVERY, "/keys"]
    assert issuer.calls.count("/keys") <= 1 + (time.monotonic() - began) // PAUSE


@pytest.mark.parametrize("kid", ["next", "ec"])
def test_a_new_key_is_fetched_and_the_one_it_replaces_ends(stack, issuer, kid):
    old = issuer.token(APP, "ec")
    assert status(stack, old) == 200
    issuer.keys = {kid: ec_key()}
    wait_for(lambda: status(stack, issuer.token(APP, kid)) == 200, "the new key")
    assert status(stack, old) == 401


def test_a_withdrawn_key_ends_once_the_keys_are_old(stack, issuer):
    token = issuer.token(APP, "ec")
    assert status(stack, token) == 200
    del issuer.keys["ec"]
    assert status(stack, token) == 200 and len(issuer.calls) == 2
    age_keys(stack, issuer, 601)
    wait_for(lambda: status(stack, token) == 401, "the key to end")


def test_unknown_keys_make_few_fetches(stack, issuer):
    key, began = ec_key(), time.monotonic()
    assert {status(stack, issuer.token(APP, f"key{number}", key)) for number in range(60)} == {401}
    assert 1 <= issuer.calls.count("/keys") <= 2 + (time.monotonic() - began) // PAUSE


def test_the_last_keys_outlast_an_outage_and_a_restart_for_a_week(stack, issuer):
    assert status(stack, issuer.token(APP)) == 200
    issuer.answer = lambda path: (500, {})
    age_keys(stack, issuer, 6 * 86400)
    stack.restart()
    errors = stack.metric("errors_total", kind="auth_server")
    issuer.calls.clear()
    assert [rights(stack, issuer.token(APP), APP) for _ in range(5)] == ["rw"] * 5
    assert issuer.calls == [DISCOVERY]
    assert stack.metric("errors_total", kind="auth_server") == errors + 1

    assert status(stack, issuer.token(APP, "next", ec_key())) == 503
    age_keys(stack, issuer, 8 * 86400)
    assert rights(stack, issuer.token(APP), APP) == 503
    issuer.answer = None
    wait_for(lambda: status(stack, issuer.token(APP)) == 200, "the issuer to be asked again")


def test_the_last_keys_serve_while_a_fetch_hangs(stack, issuer):
    def hang(path):
        is_asked.set()
        is_released.wait(60)

    def is_hanging():
        asking = pool.submit(status, stack, issuer.token(APP, "next", ec_key()))
        wait_for(lambda: is_asked.is_set() or asking.done())
        return is_asked.is_set()

    is_asked, is_released = threading.Event(), threading.Event()
    assert status(stack, issuer.token(APP)) == 200
    issuer.answer = hang
    with ThreadPoolExecutor(1) as pool:
        wait_for(is_hanging, "a fetch")
        age_keys(stack, issuer, 601)
        assert rights(stack, issuer.token(APP), APP) == "rw"
        assert issuer.calls.count(DISCOVERY) == 2
        is_released.set()


@pytest.mark.parametrize("path, answer, logged", [
    (DISCOVERY, (302, {}), "answered 302"),
    (DISCOVERY, (200, b"<html>"), "is not a JSON object"),
    (DISCOVERY, (200, {"issuer": "https://other.invalid"}), 'the issuer "https://other.invalid"'),
    ("/keys", (404, {}), "answered 404"),
    ("/keys", (200, {"keys": []}), "has no keys"),
    ("/keys", (200, {"keys": ["x" * 2 * MIB]}), "is too large"),
], ids=lambda value: value if isinstance(value, str) else "")
def test_a_faulty_reply_is_an_outage_and_is_logged(stack, issuer, path, answer, logged):
    issuer.answer = lambda asked: answer if asked == path else None
    assert rights(stack, issuer.token(APP), APP) == 503
    assert set(issuer.calls) <= {DISCOVERY, "/keys"}
    assert any(f"keys of {issuer.url}: " in line and logged in line
               for line in stack.log().splitlines())


def test_keys_at_another_address_are_not_fetched(stack, issuer):
    with Issuer() as other:
        issuer.answer = lambda path: (200, {"issuer": issuer.url, "jwks_uri": f"{other.url}/keys"})
        assert status(stack, issuer.token(APP)) == 503 and other.calls == []
    assert "is not at the issuer's own address" in stack.log()


def test_keys_that_are_unfit_are_passed_over(stack, issuer):
    key = issuer.keys["ec"]
    unfit = {"enc": {"use": "enc"}, "alg": {"alg": "ES384"}, "curve": {"crv": "P-384"},
             "point": {"y": jwk("", key)["x"]}, "type": {"kty": "oct"}, "short": {"x": ""}}
    keys = [None, 7, {}, *({**jwk(id, key), **change} for id, change in unfit.items()),
            jwk("good", key)]
    issuer.answer = lambda path: (200, {"keys": keys}) if path == "/keys" else None
    assert status(stack, issuer.token(APP, "good", key)) == 200
    assert {status(stack, issuer.token(APP, id, key)) for id in unfit} == {401}


def test_an_issuer_over_https_needs_a_certificate_that_is_trusted(stack, make_stack, tmp_path):
    with Issuer(tmp_path) as issuer:
        trusting = make_stack(worker=False, SSL_CERT_FILE=tmp_path / "cert.pem")
        for node, expected in (stack, 503), (trusting, "rw"):
            issuer.trust(node, APP)
            assert rights(node, issuer.token(APP), APP) == expected


def test_check_tries_each_issuer_once(tmp_path):
    idle = Stack(tmp_path)
    with Issuer() as sound, Issuer() as broken:
        broken.answer = lambda path: (404, {})
        for issuer in sound, broken, sound:
            issuer.trust(idle, APP)
        done = idle.ctl("check", check=False)
    assert done.returncode == 1 and done.stdout.count(f"{sound.url}: its keys can be fetched") == 1
    assert f"{broken.url}{DISCOVERY} answered 404" in done.stdout
    (idle.data / "tokens/trust.json").write_text("{")
    assert "trust.json: it is damaged" in idle.ctl("check", check=False).stdout
