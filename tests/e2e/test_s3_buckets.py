"""Shared, encrypted and limited buckets, and what `larderctl check` says of them."""
import re

import pytest

from harness import KIB, MIB
from harness.store import LARGE, cas_key, put, put_many, serves

SSE, KMS_KEY = "x-amz-server-side-encryption", "x-amz-server-side-encryption-aws-kms-key-id"


def is_batch_delete(exchange):
    return exchange.target.endswith("?delete=")


def is_copy(exchange):
    return "x-amz-copy-source" in exchange.headers


def clean(stack, client):
    assert client.clean().status == 204
    stack.once("clean")
    assert stack.metric("cleans_pending") == 0


def test_everything_stays_inside_the_prefix(s3_stack, bucket, proxy):
    stack = s3_stack(S3_PREFIX="/ci/larder/", S3_PART_SIZE="5MiB")
    client = stack.client()
    outside = [f"{root}{client.project}/theirs" for root in ("", "ci/", "ci/larder2/")]
    for key in outside:
        bucket.put(key, b"theirs")
    artifacts = dict(put(client, size) for size in (KIB, LARGE, 5 * MIB + 1))
    stack.evict_all()
    assert bucket.keys("ci/larder/") == sorted(
        f"ci/larder/{cas_key(client, id)}" for id in artifacts)
    assert serves(client, artifacts)
    stack.ctl("check")

    assert client.clean().status == 204
    spared, _ = put(client)
    stack.once("upload")
    stack.once("clean")
    assert bucket.keys() == sorted([*outside, f"ci/larder/{cas_key(client, spared)}"])
    assert all(is_batch_delete(seen) or re.search("/ci/larder/|prefix=ci%2Flarder%2F", seen.target)
               for seen in proxy.seen)


@pytest.mark.parametrize("kind, key", [("AES256", None), ("aws:kms", "alias/cache")])
def test_encryption_is_asked_for_with_each_new_object(s3_stack, bucket, proxy, kind, key):
    def demand_encryption(exchange):
        """As a bucket policy does. The server has no keys, so it is not told."""
        creates = ("?uploads" in exchange.target
                   or exchange.method == "PUT" and "partNumber" not in exchange.target)
        asked = exchange.headers[SSE], exchange.headers[KMS_KEY]
        if asked != ((kind, key) if creates else (None, None)):
            exchange.refuse(403, "AccessDenied")
        elif creates:
            assert f";{SSE}" in exchange.headers["Authorization"]
            assert bucket.is_well_signed(exchange)
            kept = {name: value for name, value in exchange.headers.items()
                    if name.startswith(("x-amz-meta", "x-amz-copy"))}
            exchange.target, exchange.headers = bucket.sign(
                exchange.method, exchange.target, exchange.body, kept)

    proxy.rule = demand_encryption
    stack = s3_stack(S3_SERVER_SIDE_ENCRYPTION=kind, S3_KMS_KEY_ID=key, S3_PART_SIZE="5MiB")
    client = stack.client()
    artifacts = dict(put(client, size) for size in (KIB, 5 * MIB + 1))
    stack.evict_all()
    assert stack.files() == [] and serves(client, artifacts)
    stack.ctl("check")
    unencrypted = stack.ctl(
        "check", check=False, S3_SERVER_SIDE_ENCRYPTION=None, S3_KMS_KEY_ID=None)
    assert unencrypted.returncode == 1 and "set S3_SERVER_SIDE_ENCRYPTION" in unencrypted.stdout


@pytest.mark.parametrize("status", [400, 501])
def test_a_store_without_batch_delete_gets_single_deletes(s3_stack, bucket, proxy, status):
    stack = s3_stack()
    client = stack.client()
    put_many(client, 18)
    stack.once("upload")
    proxy.rule = lambda seen: is_batch_delete(seen) and seen.refuse(status, "NotImplemented")
    clean(stack, client)
    assert bucket.keys() == [] and proxy.count("DELETE") == 18
    assert stack.metric("errors_total") == 0
    assert re.search(f"^warning .*batch delete: {status}", stack.ctl("check").stdout, re.M)
    assert bucket.keys() == []


def test_a_refused_single_delete_leaves_the_clean_pending(s3_stack, proxy):
    stack = s3_stack()
    client = stack.client()
    put(client)
    stack.once("upload")
    proxy.rule = lambda seen: seen.method != "GET" and seen.refuse(403, "AccessDenied")
    assert client.clean().status == 204
    assert stack.once("clean", check=False).returncode == 1
    assert proxy.count("DELETE") > 0 and stack.metric("cleans_pending") == 1


def test_foreign_keys_with_control_characters_are_cleaned(s3_stack, bucket):
    stack = s3_stack()
    client = stack.client()
    put(client)
    stack.once("upload")
    for name in "bell\a", "escape\x1b[0m", "return\r", "tab\t+ %41":
        bucket.put(f"{client.project}/{name}", b"")
    clean(stack, client)
    assert bucket.keys() == []


@pytest.mark.parametrize("encoding, listed", [
    ("<EncodingType>url</EncodingType>", "a+b%2B%2541"), ("", "a b+%41")])
def test_a_listing_is_decoded_only_if_it_says_so(s3_stack, bucket, proxy, encoding, listed):
    def answer(exchange):
        if exchange.method == "GET":
            exchange.status, exchange.reply = 200, (
                f"<ListBucketResult><Contents><Key>{client.project}/{listed}</Key></Contents>"
                f"<IsTruncated>false</IsTruncated>{encoding}</ListBucketResult>").encode()

    stack = s3_stack()
    client = stack.client()
    put(client)
    bucket.put(f"{client.project}/a b+%41", b"")
    proxy.rule = answer
    clean(stack, client)
    assert bucket.keys() == []


def test_a_single_delete_never_names_a_path_that_leaves_the_project(s3_stack, proxy):
    def answer(exchange):
        keys = "".join(f"<Key>{client.project}/{name}</Key>" for name in ("../b/x", "..", "..x"))
        exchange.status = {"GET": 200, "POST": 501, "DELETE": 204}[exchange.method]
        if exchange.method == "GET":
            exchange.reply = f"<List>{keys}<IsTruncated>false</IsTruncated></List>".encode()

    stack = s3_stack()
    client = stack.client()
    put(client)
    proxy.rule = answer
    clean(stack, client)
    assert [seen.target.split(client.project)[1]
            for seen in proxy.seen if seen.method == "DELETE"] == ["/..x"]


def test_check_names_each_call_that_fails(stack, bucket, proxy):
    def refuse(matches, status=403):
        return lambda seen: matches(seen) and seen.refuse(status, "Refused")

    def ignore_range(seen):
        if "range" in seen.headers:
            seen.target, seen.headers = bucket.sign("GET", seen.target)

    def drop_metadata(seen):
        seen.forward()
        seen.reply_headers = [pair for pair in seen.reply_headers if "-meta-" not in pair[0]]

    def hide_misses(seen):
        seen.forward()
        seen.status = 403 if seen.status == 404 else seen.status

    def failures(rule):
        proxy.rule = rule
        done = stack.ctl("check", check=False, **bucket.settings(proxy.port))
        steps = re.findall(r"^FAILED +S3 bucket \w+: ([^:]*):.*\n +->", done.stdout, re.M | re.I)
        assert done.returncode == bool(steps) and bucket.keys() == []
        return steps

    assert failures(None) == []
    assert failures(drop_metadata) == ["look-up"]
    assert failures(ignore_range) == ["ranged read"]
    assert failures(hide_misses) == ["miss"]
    assert failures(refuse(lambda seen: "encoding-type" in seen.target)) == ["list"]
    assert failures(refuse(is_copy)) == failures(refuse(is_copy, 200)) == ["copy"]
    assert failures(refuse(is_batch_delete, 200)) == ["batch delete"]
    assert failures(refuse(lambda seen: "partNumber" in seen.target)) == ["multipart upload"]
    assert bucket.open_uploads() == []
    assert failures(refuse(lambda seen: seen.method == "DELETE" and "uploadId" in seen.target)) == [
        "multipart abort"]


def test_another_prefix_is_another_bucket(s3_stack, bucket):
    stack = s3_stack(S3_PREFIX="old")
    client = stack.client()
    id, body = put(client)
    stack.once("upload")
    stack.restart(S3_PREFIX="new")
    stack.once("evict", DISK_HIGH_WATERMARK_PERCENT="0.000001", DISK_TARGET_PERCENT=0)
    assert len(stack.files()) == 1, "it is not in the new place yet"
    stack.evict_all()
    assert stack.files() == [] and bucket.get(f"new/{cas_key(client, id)}") == body
    assert client.get_cas(id).is_hit(body)
