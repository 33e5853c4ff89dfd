"""Access as the Tuist server decides it, and how its answers are remembered."""
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import free_ports, wait_for
from harness.blobs import Blob
from harness.processes import replace_pool_processes

ALLOWED = 404  # what a read of nothing gets once it is let in


@pytest.fixture
def start(make_stack, tuist):
    """Gives a client whose token the server knows, and its stack."""
    def start(**settings):
        tuist.projects["good"] = ["other/one", "Acme/App"]
        stack = make_stack(worker=False, **{"SERVER_URL": tuist.url, **settings})
        return stack.client("acme/app", "good"), stack
    return start


def read(client):
    reply = client.get_cas("absent")
    assert reply.is_error(reply.status)
    return reply.status


def rights(client):
    return read(client), Blob(client).put(b"x").status


def grants(read=(), write=()):
    return {"project": {"read": list(read), "write": list(write)}, "account": {}}


def test_the_token_and_the_request_id_are_forwarded(start, tuist):
    client, _ = start()
    assert client.put_cas("id", b"x", {"x-request-id": "build-7"}).status == 204
    [call] = tuist.calls
    assert (call.method, call.path) == ("GET", "/api/projects")
    assert call.headers["Authorization"] == "Bearer good"
    assert call.headers["x-request-id"] == "build-7"


def test_without_a_token_the_server_is_not_asked(start, tuist):
    _, stack = start()
    assert rights(stack.client("acme/app", None)) == (401, 401)
    assert tuist.calls == []


def test_a_grant_is_remembered_by_the_whole_pool_for_its_project_alone(start, tuist):
    client, stack = start()
    assert rights(client) == (ALLOWED, 204)
    replace_pool_processes(stack)
    assert rights(stack.client("ACME/app", "good")) == (ALLOWED, 204)
    assert len(tuist.calls) == 1
    assert rights(stack.client("acme/app2", "good")) == (403, 403)
    assert rights(stack.client("acme/app", "bad")) == (401, 401)


def test_a_refusal_is_remembered(start, tuist):
    _, stack = start(AUTH_FAILURE_TTL="1h")
    for _ in range(5):
        assert read(stack.client("acme/app", "bad")) == 401
        assert read(stack.client("acme/unlisted", "good")) == 403
    assert len(tuist.calls) == 2


def test_each_kind_of_answer_ends_after_its_own_time(start, tuist):
    client, stack = start(AUTH_FAILURE_TTL="200ms", AUTH_SUCCESS_TTL="1h")
    newcomer = stack.client("acme/app", "new")
    assert (read(client), read(newcomer)) == (ALLOWED, 401)
    tuist.projects = {"new": ["acme/app"]}
    wait_for(lambda: read(newcomer) == ALLOWED, "the refusal to end")
    assert read(client) == ALLOWED

    stack.restart(AUTH_FAILURE_TTL="1h", AUTH_SUCCESS_TTL="200ms")
    assert read(newcomer) == ALLOWED
    tuist.projects = {}
    wait_for(lambda: read(newcomer) == 401, "the grant to end")


def test_a_401_voids_all_that_the_token_was_granted(start, tuist):
    client, stack = start()
    assert read(client) == ALLOWED
    del tuist.projects["good"]
    assert read(stack.client("other/one", "good")) == 401
    assert rights(client) == (401, 401)


def test_many_requests_at_once_make_one_call(start, tuist):
    client, stack = start()
    tuist.answer = tuist.hold
    with ThreadPoolExecutor(40) as pool:
        statuses = pool.map(read, [client] * 40)
        wait_for(lambda: tuist.calls, "the call")
        assert read(stack.client()) == ALLOWED, "others do not wait for it"
        tuist.released.set()
        assert set(statuses) == {ALLOWED}
    assert len(tuist.calls) == 1


def test_the_list_may_be_thousands_long(start, tuist):
    client, _ = start()
    tuist.projects["good"] = [f"acme/app{number}" for number in range(20000)] + ["acme/app"]
    assert read(client) == ALLOWED


def test_each_reply_of_the_server_has_its_status(start, tuist):
    _, stack = start()
    for number, (answer, status) in enumerate([
        ((401, {}), 401), ((402, {}), 402), ((403, {}), 403), ((429, {}), 429),
        ((200, {"projects": []}), 403), ((500, {}), 503), ((404, {}), 503), ((302, {}), 503),
        ((200, b"<html>"), 503), ((200, {}), 503), ((200, {"projects": "acme/app"}), 503),
        ((500, {"projects": ["acme/app"]}), 503),
    ]):
        tuist.answer = lambda call: answer
        assert read(stack.client("acme/app", f"token{number}")) == status, answer
    assert {call.path for call in tuist.calls} == {"/api/projects"}, "no redirect is followed"


def test_a_429_is_not_remembered(start, tuist):
    client, _ = start(AUTH_FAILURE_TTL="1h")
    tuist.answer = lambda call: (429, {})
    reply = client.get_cas("id")
    assert reply.is_error(429) and reply.headers["Retry-After"]
    tuist.answer = None
    assert read(client) == ALLOWED


def test_a_server_that_is_down_or_silent_is_a_503(start, tuist):
    client, stack = start()
    tuist.answer = tuist.hold
    assert read(client) == 503
    stack.restart(SERVER_URL=f"http://127.0.0.1:{free_ports()}")
    assert read(client) == 503
    assert stack.log().count("the auth server is unreachable") == 2
    assert read(stack.client()) == ALLOWED, "a local token needs no server"


def test_in_an_outage_a_grant_stands_and_an_unknown_token_waits(start, tuist):
    client, stack = start(AUTH_SUCCESS_TTL=0, AUTH_FAILURE_TTL=0)
    assert read(client) == ALLOWED
    tuist.answer = lambda call: (502, {})
    assert rights(client) == (ALLOWED, 204)
    assert stack.metric("auth_decisions_total", source="grace") == 2
    assert read(stack.client("other/one", "good")) == 503

    tuist.answer = lambda call: (403, {})
    assert read(client) == 403
    tuist.answer = lambda call: (502, {})
    assert read(client) == 503, "a grant that was withdrawn does not come back"


def test_in_an_outage_only_one_request_waits_for_the_server(start, tuist):
    client, _ = start(AUTH_SUCCESS_TTL=0, AUTH_FAILURE_TTL=0)
    assert read(client) == ALLOWED
    tuist.answer = lambda call: (502, {})
    assert read(client) == ALLOWED

    tuist.answer, tuist.projects = tuist.hold, {}
    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(read, client)
        wait_for(lambda: len(tuist.calls) == 3, "the call")
        assert read(client) == ALLOWED
        assert len(tuist.calls) == 3
        tuist.released.set()
        assert asking.result() == read(client) == 401


def test_the_grace_runs_out(start, tuist):
    client, _ = start(AUTH_SUCCESS_TTL=0, AUTH_FAILURE_TTL="50ms", AUTH_OUTAGE_GRACE="500ms")
    assert read(client) == ALLOWED
    tuist.answer = lambda call: (502, {})
    wait_for(lambda: read(client) == 503, "the grace to end")
    tuist.answer = None
    wait_for(lambda: read(client) == ALLOWED, "the server to be asked again")


def test_the_access_endpoint(start, tuist):
    client, stack = start(SERVER_AUTH_PATH="/api/cache/access")
    assert rights(client) == (ALLOWED, 204)
    for number, (reply, expected) in enumerate([
        ({"accounts": ["acme"], "projects": []}, (403, 403)),
        ({"projects": ["acme/app"], "payment_required": ["acme"]}, (402, 402)),
        ({"projects": ["acme/app"], "payment_required": ["other"]}, (ALLOWED, 204)),
        ({"projects": ["acme/app"], "cache_grants": grants(read=["acme/app"])}, (ALLOWED, 403)),
        ({"projects": ["acme/app"], "cache_grants": grants()}, (403, 403)),
        ({"projects": [], "cache_grants": grants(write=["acme/app"])}, (ALLOWED, 204)),
    ]):
        tuist.answer = lambda call: (200, reply)
        assert rights(stack.client("acme/app", f"token{number}")) == expected, reply
    assert {call.path for call in tuist.calls} == {"/api/cache/access"}


def introspection(status, reply):
    return lambda call: (status, reply) if call.path == "/oauth2/introspect" else None


def test_introspection_comes_before_the_list(start, tuist):
    client, stack = start(OAUTH_CLIENT_ID="node", OAUTH_CLIENT_SECRET="secret")
    for number, (answer, expected) in enumerate([
        ((200, {"active": True, "cache_grants": grants(write=["acme/app"])}), (ALLOWED, 204)),
        ((200, {"active": True, "cache_grants": grants(read=["acme/app"])}), (ALLOWED, 403)),
        ((200, {"active": True, "cache_grants": grants(write=["acme/other"])}), (403, 403)),
        ((200, {"active": True, "cache_grants": grants(), "cache_payment_required": ["acme"]}),
         (402, 402)),
        ((401, {}), (503, 503)), ((500, {}), (503, 503)), ((429, {}), (429, 429)),
    ]):
        tuist.projects[f"token{number}"] = ["acme/app"]
        tuist.answer = introspection(*answer)
        assert rights(stack.client("acme/app", f"token{number}")) == expected, answer
    assert {(call.method, call.path) for call in tuist.calls} == {("POST", "/oauth2/introspect")}
    assert tuist.calls[0].body == b'{"client_id":"node","client_secret":"secret","token":"token0"}'

    tuist.answer = introspection(200, {"active": False, "cache_grants": grants(["acme/app"])})
    assert read(stack.client("acme/app", "bad")) == 401
    assert read(client) == ALLOWED


def test_an_introspected_grant_ends_with_its_token(start, tuist):
    client, _ = start(OAUTH_CLIENT_ID="node", OAUTH_CLIENT_SECRET="secret")
    tuist.answer = introspection(
        200, {"active": True, "exp": int(time.time()) + 1, "cache_grants": grants(["acme/app"])})
    assert read(client) == ALLOWED
    tuist.answer = lambda call: (500, {})
    wait_for(lambda: read(client) == 503, "the grant to end, grace or not")
