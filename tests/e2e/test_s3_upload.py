"""The worker's uploads to S3, and the queue behind them."""
import itertools
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import KIB, MIB, new_id, sha256, wait_for
from harness.s3 import Bucket
from harness.store import LARGE, cas_key, put, put_many, queued, serves

IN_PARTS = dict(S3_PART_SIZE="5MiB")


def holds(bucket, client, artifacts):
    return all(bucket.get(cas_key(client, id)) == body for id, body in artifacts.items())


def test_an_artifact_is_queued_once_and_uploaded_with_its_checksum(s3_stack, bucket, proxy):
    stack = s3_stack()
    client, id, body = stack.client(), new_id(), os.urandom(LARGE)
    for _ in range(3):
        assert client.put_cas(id, body).status == 204
    assert queued(stack) == [cas_key(client, id)] and proxy.seen == []
    assert stack.metric("queue_depth", task="upload") == 1
    assert stack.metric("queue_age_seconds", task="upload") > 0

    stack.once("upload")
    stored = bucket.api.get_object(Bucket=bucket.name, Key=cas_key(client, id))
    assert stored["Body"].read() == body and stored["Metadata"]["larder-sha256"] == sha256(body)
    assert queued(stack) == [] and len(proxy.seen) == 1
    assert stack.metric("job_bytes_total", task="upload") == LARGE
    assert stack.metric("queue_age_seconds", task="upload") == 0


def test_uploads_run_side_by_side_on_kept_connections(s3_stack, bucket, proxy):
    four = threading.Barrier(4)
    stack = s3_stack(S3_CONCURRENCY=4)
    client = stack.client()
    artifacts = put_many(client, 24)
    proxy.rule = lambda exchange: four.wait(20)
    stack.once("upload")
    assert holds(bucket, client, artifacts)
    assert len(proxy.seen) == 24 and len({exchange.peer for exchange in proxy.seen}) == 4


def test_the_daemon_keeps_to_its_interval_but_not_with_a_backlog(s3_stack, bucket, proxy):
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="1h")
    client = stack.client()
    wait_for(lambda: stack.metric("job_runs_total", task="upload"))
    artifacts = put_many(client, 1)
    assert stack.client().clean().status == 204
    wait_for(lambda: stack.metric("cleans_pending") == 0, "the worker to have looked around")
    assert proxy.count("PUT") == 0

    proxy.rule = proxy.hold
    stack.kill("worker")
    wait_for(lambda: proxy.count("PUT"))
    artifacts.update(put_many(client, 20))
    proxy.released.set()
    wait_for(lambda: queued(stack) == [])
    assert holds(bucket, client, artifacts)


@pytest.mark.parametrize("fault", [429, 500, 503, "stall", "damage"])
def test_a_failed_upload_is_kept_and_made_later(s3_stack, bucket, proxy, fault):
    def fail(exchange):
        if fault == "damage":
            exchange.body = exchange.body[::-1]
            return
        if fault == "stall":
            proxy.hold()
        exchange.refuse(503 if fault == "stall" else fault, "SlowDown")

    stack = s3_stack()
    client = stack.client()
    artifacts = put_many(client, 1)
    proxy.rule = fail
    failed = stack.once("upload", check=False, S3_STALL_TIMEOUT="1s" if fault == "stall" else None)
    assert failed.returncode == 1 and "S3 PUT" in failed.stderr
    assert stack.sql("SELECT attempts FROM transfers") == [(1,)] and bucket.keys() == []
    assert stack.metric("job_failures_total", task="upload") == 1
    assert stack.metric("job_last_success_timestamp_seconds", task="upload") == 0

    proxy.rule = None
    stack.once("upload")
    assert holds(bucket, client, artifacts) and queued(stack) == []


def test_the_delay_doubles_has_jitter_and_ends_at_ten_minutes(s3_stack, proxy):
    stack = s3_stack()
    put_many(stack.client(), 8)
    proxy.rule = lambda exchange: exchange.refuse(403, "AccessDenied")
    for attempts, longest in (3, 16), (4, 32), (1000, 600):
        stack.sql("UPDATE transfers SET attempts = ?", attempts)
        began = time.time()
        stack.once("upload", check=False)
        due = [at / 1000 for at, in stack.sql("SELECT due_at FROM transfers")]
        assert len(due) == 8
        assert began + longest / 2 - 0.01 <= min(due) and max(due) <= time.time() + longest
    assert max(due) - min(due) > time.time() - began, "more spread than the run explains"
    assert stack.metric("queue_postponed", task="upload") == 8


def test_the_daemon_tries_again_by_itself(s3_stack, bucket, proxy):
    stack = s3_stack(S3_UPLOAD_INTERVAL="1h")
    client = stack.client()
    artifacts = put_many(client, 3)
    proxy.rule = lambda exchange: exchange.refuse(503, "SlowDown")
    stack.has_worker = True
    stack.restart()
    wait_for(lambda: stack.metric("job_failures_total", task="upload"))
    proxy.rule = None
    wait_for(lambda: queued(stack) == [])
    assert holds(bucket, client, artifacts)


def test_one_bad_object_does_not_hold_up_the_rest(s3_stack, bucket, proxy):
    stack = s3_stack(S3_CONCURRENCY=1)
    client = stack.client()
    bad, _ = put(client)
    rest = put_many(client, 5)
    proxy.rule = lambda exchange: bad in exchange.target and exchange.refuse(400, "InvalidRequest")
    assert stack.once("upload", check=False).returncode == 1
    assert holds(bucket, client, rest) and queued(stack) == [cas_key(client, bad)]


def test_a_refusal_and_a_redirect_are_logged_with_their_cause(s3_stack, proxy):
    stack = s3_stack()
    put(stack.client())
    log = stack.once("upload", check=False, S3_SECRET_ACCESS_KEY="not-the-secret").stderr
    assert "403 SignatureDoesNotMatch" in log and "not-the-secret" not in log

    proxy.seen.clear()
    proxy.rule = lambda exchange: exchange.refuse(
        307, "TemporaryRedirect", ("Location", f"http://127.0.0.1:{proxy.port}/elsewhere"),
        ("x-amz-bucket-region", "eu-west-1"))
    log = stack.once("upload", check=False).stderr
    assert re.search("307 TemporaryRedirect.*/elsewhere; the bucket is in eu-west-1", log)
    assert not any("elsewhere" in exchange.target for exchange in proxy.seen)


def test_a_large_file_goes_in_parts_and_only_a_failed_part_again(s3_stack, bucket, proxy):
    def fail_once(exchange):
        if "partNumber=2" in exchange.target and next(tries) == 0:
            exchange.refuse(503, "SlowDown")

    stack = s3_stack(**IN_PARTS)
    client, id, body = stack.client(), new_id(), os.urandom(10 * MIB + 1)
    assert client.put_cas(id, body, {"tuist-checksum-sha256": sha256(body)}).status == 204
    tries, proxy.rule = itertools.count(), fail_once
    stack.evict_all()
    assert re.findall(r"partNumber=(\d)", str([seen.target for seen in proxy.seen])) == [*"1223"]
    reply = client.get_cas(id)
    assert reply.is_hit(body) and reply.headers["tuist-checksum-sha256"] == sha256(body)
    stack.once("hydrate")
    assert stack.cas_path(client.project, id).read_bytes() == body


@pytest.mark.parametrize("step, fault", [
    ("part", (400, "RequestTimeout")), ("part", "stall"), ("completion", (503, "SlowDown")),
    ("completion", (200, "InternalError")), ("completion", "lost reply")])
def test_one_fault_does_not_restart_a_multipart_upload(s3_stack, bucket, proxy, step, fault):
    def fail_once(exchange):
        is_completion = exchange.method == "POST" and "uploadId" in exchange.target
        if not ("partNumber=2" in exchange.target if step == "part" else is_completion):
            return
        if next(tries) > 0:
            if fault == "lost reply":
                exchange.refuse(404, "NoSuchUpload")
        elif fault == "stall":
            proxy.hold()
        elif fault == "lost reply":
            exchange.cut_at = 1
        else:
            exchange.refuse(*fault)

    stack = s3_stack(**IN_PARTS, S3_STALL_TIMEOUT="3s" if fault == "stall" else None)
    client = stack.client()
    artifacts = put_many(client, 1, 5 * MIB + KIB)
    tries, proxy.rule = itertools.count(), fail_once
    stack.once("upload")
    assert sum("?uploads" in seen.target for seen in proxy.seen) == 1 and next(tries) > 1
    assert holds(bucket, client, artifacts) and queued(stack) == []


def test_an_older_object_is_not_taken_for_a_completed_upload(s3_stack, bucket, proxy):
    stack = s3_stack(**IN_PARTS)
    client = stack.client()
    id, body = put(client, 5 * MIB + KIB)
    bucket.put(cas_key(client, id), bytes(len(body)))
    proxy.rule = lambda seen: (
        seen.method == "POST" and "uploadId" in seen.target and seen.refuse(404, "NoSuchUpload"))
    assert stack.once("upload", check=False).returncode == 1 and len(queued(stack)) == 1


@pytest.mark.parametrize("fault", ["a damaged part", "an error inside a 200"])
def test_a_multipart_upload_that_fails_is_aborted(s3_stack, bucket, proxy, fault):
    def fail(exchange):
        if fault == "a damaged part" and "partNumber=2" in exchange.target:
            exchange.body = exchange.body[::-1]
        elif exchange.method == "POST" and "uploadId" in exchange.target:
            exchange.refuse(200, "InternalError")

    stack = s3_stack(**IN_PARTS)
    put(stack.client(), 5 * MIB + KIB)
    proxy.rule = fail
    assert stack.once("upload", check=False).returncode == 1
    assert proxy.count("DELETE") > 0
    assert bucket.open_uploads() == bucket.keys() == [] and len(queued(stack)) == 1


def test_a_killed_workers_multipart_upload_is_aborted_and_made_again(s3_stack, bucket, proxy):
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="100ms", **IN_PARTS)
    client = stack.client()
    proxy.rule = lambda exchange: "partNumber" in exchange.target and proxy.hold()
    artifacts = put_many(client, 1, 5 * MIB + KIB)
    wait_for(lambda: proxy.count("PUT"))
    assert len(bucket.open_uploads()) == 1
    proxy.rule = None
    stack.kill("worker")
    wait_for(lambda: queued(stack) == [])
    assert holds(bucket, client, artifacts) and bucket.open_uploads() == []


def test_killing_the_worker_loses_no_queued_work(s3_stack, bucket, proxy):
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="100ms", S3_CONCURRENCY=2)
    client = stack.client()
    permits = threading.Semaphore(0)
    proxy.rule = lambda exchange: permits.acquire(timeout=60)
    artifacts = put_many(client, 40)
    for _ in range(5):
        seen = len(proxy.seen)
        permits.release(6)
        wait_for(lambda: len(proxy.seen) >= seen + 3)
        stack.kill("worker")
    proxy.rule = None
    permits.release(100)
    wait_for(lambda: queued(stack) == [])
    assert holds(bucket, client, artifacts)


def test_once_waits_its_turn_beside_another_run(s3_stack, proxy):
    stack = s3_stack()
    put_many(stack.client(), 4)
    proxy.rule = proxy.hold
    locks = (stack.data / "run/locks").stat().st_ino
    with ThreadPoolExecutor() as threads:
        runs = [threads.submit(stack.once, "upload") for _ in range(2)]
        wait_for(lambda: re.search(rf"-> .*:{locks} ", Path("/proc/locks").read_text())
                 and len(proxy.seen) >= 4, "one to wait for the other")
        proxy.released.set()
        assert [run.result().returncode for run in runs] == [0, 0]
    assert len(proxy.seen) == 4


@pytest.mark.parametrize("change", ["first bucket", "other bucket", "other server"])
def test_what_is_on_disk_goes_to_a_new_bucket_before_it_is_evicted(s3_stack, bucket, change):
    stack = s3_stack(**{"first bucket": dict(S3_BUCKET=None), "other server": {},
                        "other bucket": Bucket(bucket.port).settings()}[change])
    client = stack.client()
    artifacts = put_many(client, 3)
    stack.once("upload")
    for key in bucket.keys():
        bucket.delete(key)
    stack.restart(**bucket.settings())
    stack.evict_all()
    assert stack.files() == [] and serves(client, artifacts)


@pytest.mark.uninstrumented
def test_the_worker_stays_small_with_a_million_queued_rows(s3_stack, proxy):
    stack = s3_stack(S3_UPLOAD_INTERVAL="100ms")
    client = stack.client()
    put_many(client, 32, LARGE)
    put_many(client, 1, 17 * MIB)
    stack.sql("""
        WITH RECURSIVE n (i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 1000000)
        INSERT INTO transfers (id, key, direction, is_adopted, ticket, queued_at, due_at)
        SELECT i, printf('a/b/cas/00/00/%064d', i), 1 + (i % 10 = 0), 0, 1, ?1, ?1 FROM n
        """, int(time.time() * 1000))
    stack.has_worker = True
    stack.restart()
    wait_for(lambda: stack.metric("job_items_total", task="upload") > 1000
             and stack.sql("SELECT sum(in_s3) FROM cache_artifacts") == [(33,)], timeout=120)
    status = Path(f"/proc/{stack.pid('worker')}/status").read_text()
    peak = int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * KIB
    print(f"peak resident size: {peak / MIB:.1f} MiB")
    assert stack.metric("queue_depth") > 900000 and peak < 30 * MIB
    stack.stop()
    (stack.data / "metadata.db").unlink()
