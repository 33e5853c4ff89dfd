"""The Remote Asset API: what was pushed, what the store has, and downloads."""
import base64
import hashlib
import os
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB
from harness.origin import Origin
from harness.reapi import Code, Reapi, code_of, digest, pb
from harness.stack import Stack

URN = "urn:example:asset"
CODES = {code.value[0]: code for code in Code}


@pytest.fixture
def api(stack):
    return Reapi.of(stack, stack.client())


def listed(qualifiers):
    return [dict(name=name, value=value) for name, value in dict(qualifiers).items()]


def push(api, of, uris=(URN,), qualifiers=(), kind="Blob", **fields):
    api.call(f"Push{kind}", uris=uris, qualifiers=listed(qualifiers), digest=of, **fields)


def fetch(api, uris=(URN,), qualifiers=(), kind="Blob", **fields):
    """The digest, or the code of the status in the reply."""
    reply = api.call(f"Fetch{kind}", uris=uris, qualifiers=listed(qualifiers), **fields)
    assert reply.HasField("status") and reply.uri in uris
    if reply.status.code == 0:
        return reply.digest
    assert api.missing([reply.digest]), "a client that ignores the status must still fail"
    return CODES[reply.status.code]


def sri(data, kind="sha256"):
    return {"checksum.sri": f"{kind}-{base64.b64encode(hashlib.new(kind, data).digest()).decode()}"}


def test_an_asset_is_found_by_any_uri_with_exactly_its_qualifiers(stack, api):
    first, second = api.put(b"first", b"second")
    assert fetch(api) == Code.NOT_FOUND
    push(api, first, [URN, "urn:other"], dict(a="1", b="2"))
    assert fetch(api, ["urn:absent", "urn:other"], dict(b="2", a="1")) == first
    for qualifiers in {}, dict(a="1"), dict(a="2", b="1"), dict(a="1", b="2", c=""):
        assert fetch(api, qualifiers=qualifiers) == Code.NOT_FOUND
    assert fetch(api, qualifiers=dict(a="1", b="2"), kind="Directory") == Code.NOT_FOUND

    push(api, second, qualifiers=dict(a="1", b="2"))
    assert fetch(api, qualifiers=dict(a="1", b="2")) == second
    assert fetch(Reapi.of(stack, stack.client()), qualifiers=dict(a="1", b="2")) == Code.NOT_FOUND


def test_an_asset_misses_while_a_blob_that_it_had_is_gone(stack, api):
    file, other, log = api.put(b"file", b"other", b"log")
    (leaf,) = api.put(pb.Directory(files=[dict(digest=file)]).SerializeToString())
    root, beside = api.put(*(each.SerializeToString() for each in (
        pb.Directory(directories=[dict(digest=leaf)]), pb.Directory(files=[dict(digest=other)]))))
    never = digest(b"never uploaded")
    push(api, root, kind="Directory", references_blobs=[log, never],
         references_directories=[never, beside])
    paths = stack.files(f"{api.instance}/blobs")
    assert len(paths) == 6
    for path in paths:
        data = path.read_bytes()
        path.unlink()
        assert api.get([digest(data)]) == [None]
        assert fetch(api, kind="Directory") == Code.NOT_FOUND
        api.put(data)
        assert fetch(api, kind="Directory") == root


def test_an_asset_expires_and_can_be_too_old(api):
    (blob,), now = api.put(b"blob"), int(time.time())
    push(api, blob, expire_at=dict(seconds=now - 1))
    assert fetch(api) == Code.NOT_FOUND
    push(api, blob, expire_at=dict(seconds=2 ** 63 - 1))
    assert fetch(api, oldest_content_accepted=dict(seconds=now)) == blob
    assert fetch(api, oldest_content_accepted=dict(seconds=now + 3600)) == Code.NOT_FOUND


def test_assets_reach_another_node_and_are_cleaned(make_stack, bucket):
    first, second = (make_stack(worker=False, **bucket.settings()) for _ in range(2))
    api = Reapi.of(first, first.client())
    (blob,) = api.put(b"blob")
    push(api, blob)
    first.once("upload")
    other = Reapi.of(second, second.client(api.instance))
    assert fetch(other) == fetch(other, ["urn:absent"], sri(b"blob")) == blob

    first.ctl("clean", api.instance)
    api.put(b"blob")
    assert fetch(api) == Code.NOT_FOUND


def test_the_store_answers_by_checksum(api):
    (blob,) = api.put(b"blob")
    assert fetch(api, qualifiers={**sri(b"blob"), "bazel.canonical_id": "x"}) == blob
    assert fetch(api, qualifiers=sri(b"")) == digest(b"")
    several = "md5-AAAA " + " ".join(sri(data)["checksum.sri"] for data in (b"other", b"blob"))
    assert fetch(api, qualifiers={"checksum.sri": several}) == blob
    for qualifiers in sri(b"other"), {**sri(b"blob"), "vcs.commit": "1"}:
        assert fetch(api, qualifiers=qualifiers) == Code.NOT_FOUND


def test_malformed_requests_are_invalid(stack, api):
    twice = [dict(name="a", value=value) for value in "12"]
    for fields in (dict(uris=[]), dict(uris=[""]), dict(uris=["x" * 5000]), dict(uris=[URN] * 65),
                   dict(uris=[URN], qualifiers=twice),
                   dict(uris=[URN], qualifiers=listed({str(i): "" for i in range(65)}))):
        assert code_of(api.call, "FetchBlob", **fields) == Code.INVALID_ARGUMENT
        assert code_of(api.call, "PushBlob", digest=digest(b""), **fields) == Code.INVALID_ARGUMENT
    assert code_of(fetch, api, digest_function=9) == Code.INVALID_ARGUMENT
    assert code_of(push, api, None) == Code.INVALID_ARGUMENT
    assert code_of(push, api, digest(b""), references_blobs=[{}]) == Code.INVALID_ARGUMENT
    assert stack.files(api.instance) == []


def test_nothing_is_downloaded_by_default(api):
    with Origin() as origin:
        assert fetch(api, [origin.add(b"page")]) == Code.NOT_FOUND and origin.seen == []


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    """A stack that may download from `origin` and `mirror`, and not from `unlisted`."""
    with Origin() as origin, Origin() as mirror, Origin() as unlisted:
        stack = Stack(
            tmp_path_factory.mktemp("assets"), worker=False, MAX_ARTIFACT_SIZE="4M",
            PUBLIC_READ="open", ASSET_HOSTS=f"{origin.host}, *.{mirror.host[4:]}").start()
        yield types.SimpleNamespace(stack=stack, origin=origin, mirror=mirror, unlisted=unlisted)
        stack.stop()
        assert unlisted.seen == []


@pytest.fixture
def downloader(web):
    web.origin.seen.clear()
    return Reapi.of(web.stack, web.stack.client())


@pytest.mark.parametrize("kind", ["sha256", "sha384", "sha512", "sha1"])
def test_a_download_is_checked_and_made_once(web, downloader, kind):
    data = os.urandom(3 * MIB)
    url = web.origin.add(data)
    assert fetch(downloader, [url], sri(b"other", kind)) == Code.ABORTED
    assert web.stack.files(downloader.instance) == web.stack.temp_files() == []
    for _ in range(2):
        assert fetch(downloader, [url], sri(data, kind)) == digest(data)
    assert downloader.read(digest(data)) == data and len(web.origin.seen) == 2


def test_a_download_without_a_checksum_is_never_stale(web, downloader):
    pages = [b"new", b"old"]
    url = web.origin.add(lambda handler: handler.answer(200, pages.pop()))
    assert [fetch(downloader, [url]) for _ in range(2)] == [digest(b"old"), digest(b"new")]


def test_a_checksum_that_cannot_be_checked_is_not_downloaded(web, downloader):
    for checksum in "md5-AAAA", "sha256-AAAA", "":
        assert fetch(downloader, [web.origin.add(b"x")], {"checksum.sri": checksum}) == (
            Code.NOT_FOUND)
    assert web.origin.seen == []


def test_only_listed_hosts_are_asked_also_after_a_redirect(web, downloader):
    forbidden = web.unlisted.add(b"page")
    for url in forbidden, web.origin.add(web.mirror.add(forbidden)):
        assert fetch(downloader, [url]) == Code.PERMISSION_DENIED
    file = web.stack.dir / "token"
    for url in f"http://{web.origin.host}@{web.unlisted.host}/0", f"file://{file}":
        assert fetch(downloader, [url]) == Code.NOT_FOUND
        assert fetch(downloader, [web.origin.add(url)]) == Code.ABORTED
    assert web.unlisted.seen == [] and web.stack.files(downloader.instance) == []
    assert fetch(downloader, [forbidden, web.origin.add(None), web.mirror.add(b"x")]) == (
        digest(b"x"))


def test_credentials_go_to_their_own_origin_alone(web, downloader):
    path = web.origin.add(web.mirror.add(b"page")).split(web.origin.host)[1]
    qualifiers = {"http_header_url:1:Authorization": "Bearer sesame", "http_header:Host": "other",
                  "http_header_url:0:Accept": "not/this"}
    assert fetch(downloader, [URN, web.origin.add(path)], qualifiers) == digest(b"page")
    assert [(each["Authorization"], each["Host"], each["Accept"]) for each in web.origin.seen] == [
        ("Bearer sesame", web.origin.host, "*/*")] * 2
    assert "Authorization" not in web.mirror.seen[-1] and "sesame" not in web.stack.log()


def test_a_download_that_goes_wrong_stores_nothing(web, downloader):
    def endless(handler):
        handler.answer(200, b"", 2 ** 40)
        while True:
            handler.wfile.write(bytes(MIB))

    web.origin.pages["/loop"] = "/loop"
    for page, code in [
        (None, Code.NOT_FOUND), (endless, Code.ABORTED), ("/loop", Code.ABORTED),
        (lambda handler: handler.answer(403, b"no"), Code.PERMISSION_DENIED),
        (lambda handler: handler.answer(206, b"part"), Code.ABORTED),
        (lambda handler: handler.answer(200, b"cut", 100), Code.ABORTED),
    ]:
        assert fetch(downloader, [web.origin.add(page)]) == code
    silent = web.origin.add(lambda handler: handler.rfile.read(1))
    assert fetch(downloader, [silent], timeout=dict(nanos=200_000_000)) == Code.DEADLINE_EXCEEDED
    assert web.stack.files(downloader.instance) == web.stack.temp_files() == []


def test_readers_cause_no_download(web, downloader):
    for token in None, web.stack.add_token("--read-only"):
        api = Reapi(web.stack.grpc_port, token, "open/app")
        assert fetch(api, [web.origin.add(b"page")]) == Code.PERMISSION_DENIED
    assert web.origin.seen == []


def test_many_downloads_at_once_take_turns(web, downloader):
    pages = [os.urandom(MIB) for _ in range(40)]
    urls = [web.origin.add(page) for page in pages]
    with ThreadPoolExecutor(len(urls)) as threads:
        assert list(threads.map(lambda url: fetch(downloader, [url]), urls)) == [
            digest(page) for page in pages]
