"""Serving from S3 what the disk lacks, and fetching it back."""
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, new_id, sha256, wait_for
from harness.faults import WAIT
from harness.processes import is_asleep
from harness.store import LARGE, cas_key, put, put_many, queued, serves

CHECKSUM = "tuist-checksum-sha256"


def is_presigned(exchange):
    return "X-Amz-Signature=" in exchange.target


def evicted(stack, size=LARGE):
    """A client, and the id and bytes of an artifact that only S3 has."""
    client = stack.client()
    id, body = put(client, size)
    stack.evict_all()
    assert stack.files() == []
    return client, id, body


@pytest.mark.parametrize("size", [0, KIB, 3 * MIB])
def test_an_evicted_artifact_is_served_from_s3_and_comes_back(s3_stack, proxy, size):
    stack = s3_stack()
    client = stack.client()
    put(client)
    id, body = put(client, size)
    stack.once("upload")
    stack.cas_path(client.project, id).unlink()

    assert client.get_cas(id).is_hit(body)
    assert is_presigned(proxy.seen[-1]) == (size > LARGE), "nginx fetches a large one"
    assert stack.metric("hits_total", tier="s3") == 1

    stack.once("hydrate")
    assert stack.cas_path(client.project, id).read_bytes() == body
    assert queued(stack) == []
    proxy.seen.clear()
    assert client.get_cas(id).is_hit(body)
    assert proxy.seen == []


def test_a_run_by_hand_fetches_what_the_pool_is_still_queueing(s3_stack, faults):
    stack = s3_stack(**faults.settings)
    client, id, body = evicted(stack)
    with faults.on("write", "metadata.db-wal", WAIT, program="larder-fcgi"):
        assert client.get_cas(id).is_hit(body)
        faults.wait_for_hit()
        job = stack.begin_once("hydrate")
        wait_for(lambda: job.poll() is not None or is_asleep(job.pid), "the job to wait or end")
    assert job.wait() == 0 and stack.cas_path(client.project, id).read_bytes() == body


def test_the_daemon_fetches_without_waiting_for_its_interval(s3_stack):
    stack = s3_stack(worker=True)
    client, id, body = evicted(stack)
    assert client.get_cas(id).is_hit(body)
    wait_for(stack.cas_path(client.project, id).exists, "the download")


def test_ranges_are_served_from_s3(s3_stack):
    client, id, body = evicted(s3_stack())
    for asked, first, last in ("5-9", 5, 9), ("-7", LARGE - 7, LARGE - 1), ("9-", 9, LARGE - 1):
        reply = client.get_cas(id, {"Range": f"bytes={asked}"})
        assert (reply.status, reply.body) == (206, body[first:last + 1])
        assert reply.headers["Content-Range"] == f"bytes {first}-{last}/{LARGE}"
    assert client.get_cas(id, {"Range": f"bytes={LARGE}-"}).is_error(416)


def test_misses_are_json_and_leave_no_rows(s3_stack, proxy):
    stack = s3_stack()
    client = stack.client()
    for _ in range(20):
        assert client.get_cas(new_id()).is_error(404)
    stack.once("hydrate")
    assert proxy.count("GET") == len(proxy.seen) == 20
    assert queued(stack) == stack.sql("SELECT * FROM cache_artifacts") == []


def test_an_object_that_expires_before_its_download_leaves_no_row(s3_stack, bucket):
    stack = s3_stack()
    client, id, body = evicted(stack)
    assert client.get_cas(id).is_hit(body)
    bucket.delete(cas_key(client, id))
    stack.once("hydrate")
    assert queued(stack) == stack.files() == []
    assert client.get_cas(id).is_error(404)

    assert client.put_cas(id, body).status == 204
    stack.once("upload")
    assert bucket.get(cas_key(client, id)) == body


def test_nothing_of_the_clients_reaches_s3_and_nothing_of_s3s_the_client(s3_stack, proxy):
    stack = s3_stack()
    client, id, body = evicted(stack)
    reply = client.get_cas(id, {"Cookie": "private=1", "X-Private": "1"})
    assert reply.is_hit(body) and is_presigned(proxy.seen[-1])
    for exchange in proxy.seen:
        sent = exchange.target + str(exchange.headers)
        assert stack.token not in sent and "private" not in sent.lower()
    assert not [name for name in reply.headers if name.lower().startswith(("x-amz", "x-larder"))]


def test_an_empty_node_serves_a_full_bucket(s3_stack):
    first, second = s3_stack(), s3_stack()
    client = first.client()
    artifacts = {new_id(): os.urandom(size) for size in (1, KIB, LARGE)}
    module = os.urandom(LARGE)
    for id, body in artifacts.items():
        assert client.put_cas(id, body, {CHECKSUM: sha256(body)}).status == 204
    assert client.put_module("abcd", "A.zip", module, checksum_sha256=sha256(module)).status == 204
    first.once("upload")

    client = second.client(client.project)
    assert client.get_module("abcd", "A.zip", method="HEAD").status == 204
    assert client.get_module("abcd", "B.zip", method="HEAD").status == 404
    for tier in "s3", "disk":
        replies = [(client.get_cas(id), body) for id, body in artifacts.items()]
        for reply, body in replies + [(client.get_module("abcd", "A.zip"), module)]:
            assert reply.is_hit(body) and reply.headers[CHECKSUM] == sha256(body)
        assert second.metric("hits_total", tier=tier) >= 4
        second.once("hydrate")


@pytest.mark.parametrize("has_checksum", [False, True])
def test_objects_that_a_tuist_node_stored_are_served(s3_stack, bucket, has_checksum):
    stack = s3_stack()
    client, id, body = stack.client(), new_id(), os.urandom(LARGE)
    declared = sha256(body) if has_checksum else None
    bucket.put(cas_key(client, id), body, Metadata={CHECKSUM: declared} if declared else {})
    for _ in "from S3", "from the disk":
        reply = client.get_cas(id)
        assert reply.is_hit(body) and reply.headers[CHECKSUM] == declared
        stack.once("hydrate")
    assert stack.cas_path(client.project, id).read_bytes() == body


@pytest.mark.parametrize("fault", ["cut", "flipped"])
def test_a_bad_download_is_never_published(s3_stack, proxy, bucket, fault):
    def spoil(exchange):
        if exchange.method == "GET" and faults:
            faults.pop()
            published.extend(stack.files())
            exchange.forward()
            if fault == "cut":
                exchange.cut_at = LARGE // 2
            else:
                exchange.reply = exchange.reply[::-1]

    stack = s3_stack()
    client, id, body = evicted(stack)
    assert client.get_cas(id).is_hit(body)
    faults, published, proxy.rule = [fault] * 2, [], spoil
    stack.once("hydrate", "upload")
    assert faults == published == stack.temp_files() == []
    assert stack.cas_path(client.project, id).read_bytes() == body
    assert bucket.get(cas_key(client, id)) == body


def test_an_object_that_is_damaged_in_s3_becomes_a_miss_and_can_be_mended(s3_stack, bucket):
    stack = s3_stack()
    client, id, body = evicted(stack)
    key = cas_key(client, id)
    metadata = bucket.api.head_object(Bucket=bucket.name, Key=key)["Metadata"]
    bucket.put(key, body[::-1], Metadata=metadata)
    assert client.api("HEAD", f"cas/{id}").status == 200

    assert "is damaged in S3" in stack.once("hydrate").stderr
    assert stack.files() == []
    assert client.get_cas(id).is_error(404)
    assert client.put_cas(id, body).status == 204
    stack.once("upload")
    assert bucket.get(key) == body


def test_a_stalled_s3_delays_only_misses_and_not_for_long(s3_stack, proxy):
    stack = s3_stack(S3_LOOKUP_TIMEOUT="1s")
    client, id, body = evicted(stack)
    local = put_many(client, 4, LARGE)
    proxy.rule = proxy.hold
    proxy.seen.clear()

    with ThreadPoolExecutor(32) as threads:
        began = time.monotonic()
        misses = [threads.submit(client.get_cas, new_id()) for _ in range(32)]
        wait_for(lambda: proxy.seen)
        assert serves(client, local)
        put(client)
        assert all(miss.result().is_error(404) for miss in misses)
        assert time.monotonic() - began < 30, "the proxy holds a request for 120 s"
    assert not any(hit in exchange.target for exchange in proxy.seen for hit in local)
    assert "timed out" in stack.log()

    proxy.rule = None
    wait_for(lambda: client.get_cas(id).is_hit(body), "S3 to be asked again")


def test_with_s3_down_hits_and_uploads_go_on(s3_stack, proxy):
    stack = s3_stack(S3_LOOKUP_TIMEOUT="1s")
    client = stack.client()
    proxy.stop()
    assert serves(client, put_many(client, 4, LARGE))
    assert client.get_cas(new_id()).is_error(404)
    assert stack.is_up() and stack.metric("errors_total", kind="s3") > 0


@pytest.mark.parametrize("status", [403, 404, 503])
def test_the_app_steps_in_when_s3_refuses_nginx(s3_stack, proxy, status):
    stack = s3_stack()
    client, id, body = evicted(stack)
    proxy.rule = lambda exchange: is_presigned(exchange) and exchange.refuse(status, "Refused")
    assert client.get_cas(id).is_hit(body)
    assert any(map(is_presigned, proxy.seen))

    stack.restart(S3_LOOKUP_TIMEOUT="1s")  # for so long it tries again
    proxy.rule = lambda exchange: exchange.method == "GET" and exchange.refuse(status, "Refused")
    assert client.get_cas(id).is_error(503)
