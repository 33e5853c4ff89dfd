"""/metrics."""
import subprocess

from harness import SMALL
from harness.blobs import KINDS, Blob
from harness.processes import replace_pool_processes


def test_promtool_finds_no_fault(stack):
    Blob(stack.client()).holding(b"x").get()
    reply = stack.client().request("GET", "/metrics")
    assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    assert b"\nlarder_request_duration_seconds_bucket{" in reply.body
    done = subprocess.run(["promtool", "check", "metrics"], input=reply.body, capture_output=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, b"")


def test_traffic_is_counted_by_protocol(make_stack):
    stack = make_stack()
    client = stack.client()
    for kind in KINDS:
        for size in (10, SMALL + 1):
            assert Blob(client, kind).holding(bytes(size)).get().status == 200
        miss = Blob(client, kind).get()
        assert stack.metric("hits_total", protocol=kind, tier="disk") == 2
        assert stack.metric("hits_total", protocol=kind, tier="s3") == 0
        assert stack.metric("misses_total", protocol=kind) == 1
        assert stack.metric("requests_total", protocol=kind, status=404) == 1
    assert stack.metric("received_bytes_total", protocol="cas") == SMALL + 11
    assert stack.metric("sent_bytes_total", protocol="cas") == SMALL + 11 + len(miss.body)
    assert stack.metric("request_duration_seconds_bucket", protocol="cas", le="+Inf") == 5
    assert stack.metric("request_duration_seconds_count", protocol="cas") == 5
    assert stack.metric("request_duration_seconds_sum", protocol="cas") > 0

    assert client.get_entry("id").status == 404
    assert client.put_entry("id", ["value"]).status == 204
    assert client.get_entry("id").status == 200
    for name in ("hits_total", "misses_total"):
        assert stack.metric(name, protocol="keyvalue") == 1


def test_counts_are_summed_over_processes_and_the_worker(make_stack):
    stack = make_stack(worker=False)
    blob = Blob(stack.client()).holding(b"x")
    assert blob.get().status == 200
    replace_pool_processes(stack)
    assert blob.get().status == 200
    assert stack.metric("hits_total") == 2

    stack.evict_all()
    assert stack.metric("job_items_total", task="evict") == 1


def test_access_decisions_and_errors_are_counted(make_stack, tuist):
    stack = make_stack(SERVER_URL=tuist.url)
    tuist.projects["good"] = ["acme/app"]
    for token, status in (("good", 404), ("good", 404), ("good", 404), ("bad", 401)):
        assert stack.client("acme/app", token).get_cas("id").status == status
    tuist.answer = lambda call: (500, {})
    assert stack.client("acme/app", "other").get_cas("id").status == 503
    assert stack.metric("auth_decisions_total", source="server") == 3
    assert stack.metric("auth_decisions_total", source="cache") == 2
    assert stack.metric("requests_total", status=401) == 1
    assert stack.metric("errors_total") == stack.metric("errors_total", kind="auth_server") == 1


def test_only_this_machine_needs_no_token(any_stack):
    assert any_stack.client(token=None).request("GET", "/metrics").status == 200
    through_proxy = {"Forwarded": "for=192.0.2.1"}
    for token, status in ((None, 401), (any_stack.add_token("--read-only"), 403), ("", 200)):
        reply = any_stack.client(token=token).request("GET", "/metrics", headers=through_proxy)
        assert reply.status == status
