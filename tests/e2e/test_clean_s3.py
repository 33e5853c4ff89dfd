"""Cleaning a project: its entries, its files and its objects."""
import contextlib
import subprocess
from concurrent.futures import ThreadPoolExecutor

from harness import new_id, wait_for
from harness.store import LARGE, cas_key, put, put_many, queued, serves


def misses(client, ids):
    return all(client.get_cas(id).is_error(404) for id in ids)


def race(stack, proxy, job, method, meanwhile, rival):
    """
    S3 delays a request of `job`. After meanwhile(), `rival` gets its chance to overtake it, which
    it may take, wait out or put off. Then both jobs are finished.
    """
    def hold_the_first(exchange):
        if exchange.method == method and not held:
            held.append(exchange)
            proxy.hold()

    def is_finished():
        stack.once("clean", "upload", check=False)
        return queued(stack) == [] and stack.metric("cleans_pending") == 0

    held, proxy.rule = [], hold_the_first
    with contextlib.ExitStack() as workers:
        workers.enter_context(stack.begin_once(job))
        try:
            wait_for(lambda: held, f"the {method}")
            meanwhile()
            with contextlib.suppress(subprocess.TimeoutExpired):
                workers.enter_context(stack.begin_once(rival)).wait(timeout=2)
        finally:
            proxy.released.set()
    wait_for(is_finished, "both jobs")


def test_a_clean_empties_one_project_in_every_tier(s3_stack, bucket):
    stack = s3_stack(KEY_VALUE_SHARED="true")
    client = stack.client()
    neighbour = stack.client(client.project + "2")
    in_s3, kept = put_many(client, 3), put_many(neighbour, 3)
    for each in client, neighbour:
        assert each.put_entry("key", ["value"]).status == 204
    stack.evict_all()
    on_disk = put_many(client, 3)

    assert client.clean().status == 204
    for _ in "before the worker has run", "and after":
        assert misses(client, [*in_s3, *on_disk]) and client.get_entry("key").is_error(404)
        assert serves(neighbour, kept) and neighbour.get_entry("key").status == 200
        stack.once()
    assert bucket.keys(client.project + "/") == []
    assert stack.files(client.project) == stack.temp_files() == queued(stack) == []
    assert len(stack.sql("SELECT key FROM key_value_entries", database="key_value")) == 1
    assert stack.metric("artifacts") == 3 and stack.metric("cleans_pending") == 0


def test_what_is_uploaded_after_the_request_is_spared(s3_stack, bucket):
    stack = s3_stack()
    client = stack.client()
    reused, _ = put(client)
    put(client)
    stack.once("upload")

    assert client.clean().status == 204
    assert client.put_cas(reused, b"new").status == 204
    assert client.put_entry("key", ["new"]).status == 204
    spared = {reused: b"new", **put_many(client, 2)}
    stack.evict_all()
    spared.update(put_many(client, 2))
    assert serves(client, spared)

    stack.once("clean", "upload")
    assert bucket.keys() == sorted(cas_key(client, id) for id in spared)
    assert serves(client, spared) and client.get_entry("key").status == 200


def test_objects_are_listed_in_pages_and_deleted_in_batches(s3_stack, bucket, proxy):
    def shorten_pages(exchange):
        if "list-type=2" in exchange.target:
            exchange.target, exchange.headers = bucket.sign(
                "GET", exchange.target.replace("max-keys=1000", "max-keys=10"))

    stack = s3_stack()
    client = stack.client()
    put_many(client, 24)
    stack.once("upload")
    bucket.put(f"{client.project}/not <a> key & +odd%20", b"")
    proxy.seen.clear()
    proxy.rule = shorten_pages

    assert client.clean().status == 204
    stack.once("clean")
    assert bucket.keys() == []
    assert [exchange.method for exchange in proxy.seen] == ["GET", "POST"] * 3


def test_a_clean_that_s3_refuses_stays_pending_and_hides_the_objects(s3_stack, bucket, proxy):
    def refuse_one_key(exchange):
        if exchange.method == "POST":
            exchange.status = 200
            exchange.reply = (
                b"<DeleteResult><Error><Code>AccessDenied</Code></Error></DeleteResult>")

    stack = s3_stack()
    client = stack.client()
    old = put_many(client, 2)
    stack.once("upload")
    assert client.clean().status == 204
    proxy.rule = refuse_one_key
    failed = stack.once("clean", check=False)
    assert failed.returncode == 1 and "AccessDenied" in failed.stderr
    assert misses(client, old) and stack.metric("cleans_pending") == 1

    proxy.rule = None
    stack.once("clean")
    assert bucket.keys() == []


def test_a_download_under_way_does_not_bring_back_what_was_cleaned(s3_stack, proxy):
    stack = s3_stack()
    client = stack.client()
    id, body = put(client, LARGE)
    stack.evict_all()
    assert client.get_cas(id).is_hit(body)
    proxy.seen.clear()
    proxy.rule = lambda exchange: exchange.method == "GET" and proxy.hold()

    with ThreadPoolExecutor() as threads:
        download = threads.submit(stack.once, "hydrate")
        wait_for(lambda: proxy.count("GET"))
        assert client.clean().status == 204
        proxy.released.set()
        download.result()
    assert stack.files() == [] and misses(client, [id])


def test_an_upload_under_way_does_not_outlive_the_clean(s3_stack, bucket, proxy):
    def clean():
        assert client.clean().status == 204

    stack = s3_stack()
    client = stack.client()
    id, _ = put(client)
    race(stack, proxy, "upload", "PUT", clean, rival="clean")
    assert bucket.keys() == [] and misses(client, [id])


def test_a_cleans_delete_under_way_spares_what_is_uploaded_again(s3_stack, bucket, proxy):
    def upload_again():
        assert client.put_cas(id, b"new").status == 204

    stack = s3_stack()
    client = stack.client()
    id, _ = put(client)
    stack.once("upload")
    assert client.clean().status == 204
    race(stack, proxy, "clean", "POST", upload_again, rival="upload")
    stack.evict_all()
    assert stack.files() == [] and client.get_cas(id).is_hit(b"new")


def test_the_daemon_finishes_a_clean_without_a_bucket(make_stack):
    stack = make_stack()
    client = stack.client()
    old = put_many(client, 3)
    assert client.clean().status == 204
    assert client.put_cas(new_id(), b"new").status == 204
    wait_for(lambda: stack.metric("cleans_pending") == 0)
    assert misses(client, old) and len(stack.files()) == 1 and stack.temp_files() == []
