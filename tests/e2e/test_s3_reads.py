"""Reading from a bucket that is far away and sometimes fails."""
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, new_id, new_project, sha256, wait_for
from harness.reapi import Code, Reapi, code_of, digest, pb
from harness.store import LARGE, cas_key, put, queued
from harness.tools import Workspace, manual_lines


def plant_blob(far, client, body):
    """As another node would have stored it."""
    sum = sha256(body)
    far.put(f"{client.project}/blobs/{sum[:2]}/{sum[2:4]}/{sum}", body,
            {"x-amz-meta-larder-sha256": sum})
    return body


def get_blob(client, body):
    return client.tool("GET", f"bazel/cas/{sha256(body)}")


def test_a_small_hit_is_one_request_on_a_kept_connection_and_comes_to_the_disk(far_stack, far):
    stack = far_stack(FCGI_PROCESSES=1)
    client = stack.client()
    bodies = [plant_blob(far, client, os.urandom(12 * KIB)) for _ in range(10)]
    assert all(get_blob(client, body).is_hit(body) for body in bodies)
    stack.once("hydrate")
    assert sorted(path.read_bytes() for path in stack.files()) == sorted(bodies)
    counts = far.counts()
    assert (counts["requests"], counts["connections"]) == (10, 1) and queued(stack) == []


def test_readers_in_all_processes_share_a_fetch_and_none_waits_for_the_database(far_stack, far):
    stack = far_stack(FCGI_PROCESSES=4)
    client = stack.client()
    body = plant_blob(far, client, os.urandom(12 * KIB))
    far.set_delay(500)
    with stack.connect() as db, ThreadPoolExecutor(20) as threads:
        db.execute("BEGIN IMMEDIATE")
        assert all(threads.map(lambda _: get_blob(client, body).is_hit(body), range(20)))
        assert stack.files() == []
        db.execute("ROLLBACK")
    wait_for(stack.files)
    assert far.counts()["requests"] == 1


@pytest.mark.parametrize("change", ["overwrite", "delete", "clean"])
def test_a_fetch_that_is_overtaken_is_not_stored(far_stack, far, change):
    stack = far_stack(S3_LOOKUP_TIMEOUT="30s")
    client, path = stack.client(), f"bazel/ac/{sha256(b'key')}"
    assert client.tool("PUT", path, b"old").status == 200
    stack.evict_all()
    far.fail(method="GET", pause_at=1, times=1)
    with ThreadPoolExecutor() as threads:
        read = threads.submit(client.tool, "GET", path)
        wait_for(lambda: far.counts()["GET"])
        if change == "overwrite":
            assert client.tool("PUT", path, b"new").status == 200
            stack.evict_all()
        else:
            reply = client.clean() if change == "clean" else client.tool("DELETE", path)
            assert reply.status == 204
        far.heal()
        assert read.result().is_hit(b"old")
    stack.once("hydrate")
    assert stack.files() == []
    reply = client.tool("GET", path)
    assert reply.is_hit(b"new") if change == "overwrite" else reply.status == 404


def test_a_damaged_small_object_is_never_sent(far_stack, far):
    stack = far_stack()
    client = stack.client()
    id, body = put(client)
    stack.evict_all()
    far.put(cas_key(client, id), body[::-1], {"x-amz-meta-larder-sha256": sha256(body)})
    assert client.get_cas(id).is_error(404)
    stack.once("hydrate", "upload")
    assert stack.files() == far.keys() == []


def test_every_read_outlasts_a_blip(far_stack, far):
    stack = far_stack(S3_LOOKUP_TIMEOUT="20s")
    client = stack.client()
    api = Reapi.of(stack, client)
    for fault in dict(status=503), dict(status=0), dict(cut_at=500, method="GET"):
        for size in KIB, LARGE:
            for read in (lambda body: api.read(digest(body)),
                         lambda body: api.get([digest(body)])[0],
                         lambda body: client.tool("GET", f"bazel/cas/{sha256(body)}",
                                                  headers={"If-None-Match": '"x"'}).body):
                body = plant_blob(far, client, os.urandom(size))
                far.fail(**fault, key=sha256(body), times=2)
                assert read(body) == body, (fault, size)


def test_a_cut_body_is_resumed_where_it_broke(far_stack, far):
    stack = far_stack()
    client = stack.client()
    body = plant_blob(far, client, os.urandom(3 * MIB))
    far.fail(method="GET", cut_at=MIB)
    assert Reapi.of(stack, client).read(digest(body)) == body
    assert [seen["headers"]["range"] for seen in far.requests() if seen["method"] == "GET"] == [
        f"bytes={at * MIB}-{3 * MIB - 1}" for at in range(3)]


def test_with_s3_down_a_blob_is_unavailable_and_not_missing(far_stack, far):
    stack = far_stack(S3_LOOKUP_TIMEOUT="300ms")
    client = stack.client()
    api = Reapi.of(stack, client)
    id, _ = put(client)
    stack.evict_all()
    directory = pb.Directory(files=[dict(name="file", digest=digest(b""))]).SerializeToString()
    bodies = [plant_blob(far, client, body) for body in (directory, os.urandom(4 * MIB))]
    for method in "GET", None:
        far.fail(503, method=method)
        for body in bodies:
            assert get_blob(client, body).is_error(503)
            assert code_of(api.read, digest(body)) == Code.UNAVAILABLE
        replies = api.call("BatchReadBlobs", digests=map(digest, bodies)).responses
        assert [each.status.code for each in replies] == [Code.UNAVAILABLE.value[0]] * 2
        assert code_of(api.call, "GetTree", root_digest=digest(directory)) == Code.UNAVAILABLE
        assert client.get_cas(id).is_error(503)
        assert client.get_cas(new_id()).is_error(404) and api.get_result(digest(b"x")) is None


def test_a_stream_that_s3_breaks_off_for_good_ends_in_a_status_that_bazel_retries(far_stack, far):
    stack = far_stack(S3_LOOKUP_TIMEOUT="300ms")
    client = stack.client()
    body = plant_blob(far, client, os.urandom(2 * MIB))
    far.fail(method="GET", cut_at=MIB, times=1)
    far.fail(503, method="GET")
    assert code_of(Reapi.of(stack, client).read, digest(body)) in (Code.UNAVAILABLE, Code.INTERNAL)


def test_batches_ask_side_by_side_and_for_as_long_as_s3_answers(far_stack, far):
    stack = far_stack(S3_LOOKUP_TIMEOUT="2s")
    client = stack.client()
    api = Reapi.of(stack, client)
    bodies = [plant_blob(far, client, b"%d" % n) for n in range(1100)]
    far.set_delay(400)
    assert api.missing(map(digest, bodies)) == []
    assert far.counts(reset=True)["most_in_flight"] > 64
    assert api.get(list(map(digest, bodies[:128]))) == bodies[:128]
    counts = far.counts()
    assert counts["requests"] == 128 and counts["most_in_flight"] > 64


@pytest.mark.uninstrumented
def test_bazel_without_the_bytes_outlasts_an_outage(far_stack, far, tmp_path):
    """The first action hits without its output, which the second then needs."""
    stack = far_stack(S3_LOOKUP_TIMEOUT="1s")
    work = Workspace(tmp_path / "work", stack, new_project(), {
        "WORKSPACE": "", "input": "", "rules.bzl": """
def _run(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".out")
    ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], command = ctx.attr.cmd,
                          arguments = [out.path] + [src.path for src in ctx.files.srcs])
    return [DefaultInfo(files = depset([out]))]

run = rule(_run, attrs = {"cmd": attr.string(), "srcs": attr.label_list(allow_files = True)})
""", "BUILD": """
load(":rules.bzl", "run")
run(name = "first", cmd = "head -c 9999 /dev/urandom >$1")
run(name = "second", srcs = [":first", "input"], cmd = "cat $2 $3 >$1")
""", ".bazelrc": """
startup --max_idle_secs=120 --host_jvm_args=-XX:TieredStopAtLevel=1
build --spawn_strategy=local --noshow_progress --color=no --remote_download_minimal
"""})
    over_grpc, over_http = manual_lines("Bazel")
    try:
        work.run(over_grpc, stack.token)

        # No look-up makes ten tries in a second, so over gRPC Bazel itself must ask again.
        for lines, faults in (over_grpc, 10), (over_http, 2):
            stack.once("hydrate")
            stack.evict_all()
            work.write("input", str(faults))
            far.counts(reset=True)
            far.fail(503, method="GET", key="/blobs/", times=faults)
            assert "1 remote cache hit" in work.run("bazel clean\n" + lines, stack.token)
            assert far.counts()["faults"] == faults
    finally:
        work.run("bazel shutdown; chmod -R u+w ~", stack.token)
