"""/metrics."""
import re
import subprocess

from harness import SMALL
from harness.blobs import KINDS, Blob
from harness.processes import replace_pool_processes
from harness.reapi import Reapi, digest

SERIES_MAX = 512
DAY = 24 * 3600


def test_promtool_finds_no_fault(make_stack):
    stack = make_stack(worker=False)
    assert stack.client('a"b} 1/{é,x="y"').put_cas("A", b"x").status == 204
    reply = stack.client().request("GET", "/metrics")
    assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    assert b"\nlarder_request_duration_seconds_bucket{" in reply.body
    assert 'project="a\\"b} 1/{é,x=\\"y\\""'.encode() in reply.body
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


def projects(stack):
    text = stack.client().request("GET", "/metrics").body.decode()
    return re.findall(r'^larder_project_hits_total\{project="(.*?)"', text, re.M)


def test_traffic_is_counted_by_project(make_stack):
    stack = make_stack(worker=False)
    first, second = stack.client(), stack.client()
    assert first.tool("PUT", "ccache/a", bytes(SMALL + 1)).status == 201
    assert [first.tool("GET", "ccache/a").status for _ in range(2)] == [200, 200]
    miss = second.tool("GET", "ccache/a")
    api = Reapi.of(stack, second)
    (blob,) = api.put(bytes(1000))
    assert api.read(blob) == bytes(1000)
    api.get([digest(b"absent")])

    def figures(client, protocol):
        return [stack.metric(f"project_{name}_total", project=client.project, protocol=protocol)
                for name in ("hits", "misses", "sent_bytes", "received_bytes", "refused_requests")]
    assert figures(first, "ccache") == [2, 0, 2 * (SMALL + 1), SMALL + 1, 0]
    assert figures(second, "ccache") == [0, 1, len(miss.body), 0, 0]
    hits, misses, sent, received, _ = figures(second, "grpc")
    assert (hits, misses) == (1, 1) and 1000 < sent < 2000 and 1000 < received < 2000


def test_refusals_and_failures_count_whatever_the_tool_is_told(make_stack):
    stack = make_stack(worker=False, MAX_ARTIFACT_SIZE="1M")
    client = stack.client("acme/app")
    reader = stack.client("acme/app", stack.add_token("--read-only"))
    stack.ctl("quota", "acme/app", "64K")
    assert client.tool("GET", "gradle/abcd").status == 404
    assert reader.tool("PUT", "gradle/abcd", b"x").status == 202
    assert client.tool("PUT", "gradle/abcd", bytes(500_000)).status == 202
    assert client.tool("PUT", "gradle/abcd", bytes(2_000_000)).status == 202
    assert stack.client("acme/app", "wrong").tool("GET", "gradle/abcd").status == 401
    assert client.tool("GET", "gradel/abcd").status == 404
    assert [client.tool("PUT", "nx/v1/cache/1", b"x").status for _ in range(2)] == [200, 409]
    assert stack.client(token=None).request("GET", "/status").status == 401

    for reason in "forbidden", "no_room", "too_large", "no_token", "no_route":
        assert stack.metric("unserved_requests_total", reason=reason) == 1, reason
    assert stack.metric("unserved_requests_total") == 5
    assert stack.metric("project_refused_requests_total", project="acme/app") == 3
    assert stack.metric("project_failed_requests_total", project="acme/app") == 1
    assert stack.metric("project_quota_bytes", project="acme/app") == 64 * 1024
    assert stack.metric("project_artifacts", project="acme/app") == 1
    assert stack.metric("project_artifact_bytes") == stack.metric("artifact_bytes") > 0


def test_only_an_authorised_request_makes_a_series(make_stack):
    stack = make_stack(worker=False, PUBLIC_READ="open,acme/site")
    for token in None, "wrong", stack.add_token("--account", "elsewhere"):
        client = stack.client("acme/secret", token)
        assert {client.get_cas("A").status, client.put_cas("A", b"x").status} <= {401, 403}
    assert stack.client("open/made-up", None).get_cas("A").status == 404
    assert projects(stack) == ["other"]
    assert stack.metric("project_misses_total", project="other") == 1

    assert stack.client("acme/site", None).get_cas("A").status == 404
    assert stack.client("open/real").put_cas("A", b"x").status == 204
    assert stack.client("open/real", None).get_cas("B").status == 404
    assert sorted(projects(stack)) == ["acme/site", "open/real", "other"]
    assert stack.metric("project_misses_total", project="open/real") == 1


def test_series_are_bounded_and_an_idle_one_makes_way(make_stack, faults):
    stack = make_stack(worker=False, **faults.settings)
    client = stack.client()
    connection = client.connect()

    def miss(project):
        assert client.over(connection, "GET", f"/cache/{project}/files/x").status == 404

    def let_pass(seconds):
        faults.set_clock(faults.control.clock_offset + seconds)
        assert client.request("GET", "/status").status == 200

    for i in range(SERIES_MAX + 8):
        miss(f"acme/{i}")
    assert sorted(projects(stack)) == sorted([*(f"acme/{i}" for i in range(SERIES_MAX)), "other"])
    assert stack.metric("project_misses_total", project="other") == 8

    let_pass(DAY // 2)
    for i in range(1, SERIES_MAX):
        miss(f"acme/{i}")
    miss("acme/early")
    let_pass(DAY // 2)
    miss("acme/new")
    miss("acme/late")
    assert set(projects(stack)) - {f"acme/{i}" for i in range(1, SERIES_MAX)} == {
        "acme/new", "other"}
    assert stack.metric("project_misses_total", project="acme/new") == 1
    assert stack.metric("project_misses_total", project="acme/1") == 2
    assert stack.metric("project_misses_total", project="other") == 10
    assert b"Other projects" in client.request("GET", "/status").body
