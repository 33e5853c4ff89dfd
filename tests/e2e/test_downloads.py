"""Range, If-Range, ETag and HEAD: the same whether the app or the front server sends the bytes."""
import os
import re

import pytest

from harness import SMALL
from harness.blobs import KINDS, Blob


@pytest.fixture(params=[1000, SMALL + 1000], ids=["small", "large"])
def body(request):
    return os.urandom(request.param)


@pytest.fixture
def blob(any_stack, body):
    return Blob(any_stack.client()).holding(body)


def test_a_range_gets_just_those_bytes(blob, body):
    size, etag = len(body), blob.get().headers["ETag"]
    for asked, first, last in [
        ("0-0", 0, 0), ("10-19", 10, 19), ("100-", 100, size - 1), ("0-", 0, size - 1),
        ("-7", size - 7, size - 1), (f"-{size + 1}", 0, size - 1),
        (f"{size - 1}-{size + 5}", size - 1, size - 1),
        ("5-" + "9" * 20, 5, size - 1), ("5-" + "9" * 40, 5, size - 1),
    ]:
        reply = blob.get({"Range": f"bytes={asked}"})
        assert (reply.status, reply.body) == (206, body[first:last + 1]), asked
        assert reply.headers.get_all("Content-Range") == [f"bytes {first}-{last}/{size}"]
        assert reply.headers.get_all("ETag") == [etag]
        assert reply.headers["Content-Type"] == "application/octet-stream"


def test_a_range_beyond_the_end_is_refused(blob, body):
    for asked in (f"{len(body)}-", f"{len(body) + 1}-{len(body) + 9}", "-0"):
        reply = blob.get({"Range": f"bytes={asked}"})
        assert reply.is_error(416)
        assert reply.headers["Content-Range"] == f"bytes */{len(body)}"
        assert reply.headers["Cache-Control"] == "no-store"


def test_a_range_that_is_not_understood_gets_the_whole(blob, body):
    for header in ("bytes=9-1", "bytes=a-b", "bytes=-", "lines=1-2", "bytes=0-1,5-6"):
        assert blob.get({"Range": header}).is_hit(body), header


@pytest.mark.parametrize("kind", KINDS)
def test_a_download_resumes_only_with_its_own_etag(any_stack, kind, body):
    blob = Blob(any_stack.client(), kind).holding(body)
    etag = blob.get().headers["ETag"]
    resumed = blob.get({"Range": "bytes=500-", "If-Range": etag})
    assert (resumed.status, resumed.body) == (206, body[500:])
    for stale in ('"other"', f"W/{etag}", "Wed, 21 Oct 2015 07:28:00 GMT"):
        assert blob.get({"Range": "bytes=500-", "If-Range": stale}).is_hit(body)


def test_the_etag_is_strong_and_follows_the_content(blob, body):
    [etag] = blob.get().headers.get_all("ETag")
    assert re.fullmatch(r'"\w+"', etag)
    assert Blob(blob.client).holding(body).get().headers["ETag"] == etag
    assert Blob(blob.client).holding(body[::-1]).get().headers["ETag"] != etag


def test_a_client_that_has_the_artifact_gets_no_body(blob, body):
    etag = blob.get().headers["ETag"]
    for held in (etag, f'"other", {etag}', "*"):
        reply = blob.get({"If-None-Match": held})
        assert (reply.status, reply.body, reply.headers["ETag"]) == (304, b"", etag)
    assert blob.get({"If-None-Match": '"other"'}).is_hit(body)


def test_head_describes_what_get_would_send(blob):
    head, get = blob.get(method="HEAD"), blob.get()
    assert head.status == 200
    for name in ("Content-Length", "Content-Type", "ETag", "Cache-Control", "Accept-Ranges"):
        assert head.headers[name] == get.headers[name] is not None, name
    assert Blob(blob.client).get(method="HEAD").status == 404


def test_the_files_cannot_be_fetched_past_the_app(any_stack):
    blob = Blob(any_stack.client()).holding(bytes(SMALL + 1))
    path = any_stack.cas_path(blob.client.project, blob.id)
    key = path.relative_to(any_stack.storage)
    for target in (f"/.larder/file/{key}", f"/%2Elarder/file/{key}", f"//.larder/file/{key}",
                   f"/api/../.larder/file/{key}", f"/{key}", f"/storage/{key}", str(path),
                   "/.larder/s3", "/token"):
        assert blob.client.request("GET", target).is_error(404), target


def test_a_client_cannot_choose_the_way_of_delivery(blob, body):
    for mode in ("accel", "sendfile"):
        reply = blob.get({"Larder-Delivery": mode, "LARDER_DELIVERY": mode})
        assert reply.is_hit(body)
