"""Usage events for the Tuist server's dashboard."""
import contextlib
import hmac
import json

import pytest

from harness import SMALL, wait_for
from harness.blobs import Blob

KEY = "the API key"


@pytest.fixture
def stack(make_stack, tuist):
    return make_stack(worker=False, FCGI_PROCESSES=1, SERVER_URL=tuist.url,
                      TUIST_CACHE_API_KEY=KEY, PUBLIC_HOST="cache.example")


def events(tuist, path):
    return [event for call in tuist.calls if call.path == path
            for event in json.loads(call.body)["events"]]


def download(client, target, times):
    with contextlib.closing(client.connect()) as connection:
        for _ in range(times):
            assert client.over(connection, "GET", target).status == 200


def test_uploads_and_downloads_are_reported_signed_and_soon(stack, tuist):
    client = stack.client("acme/app")
    cas, gradle = Blob(client).holding(b"12345"), Blob(client, "gradle").holding(bytes(SMALL + 1))
    for blob in (cas, gradle):
        assert blob.get().status == blob.get(method="HEAD").status == 200
    assert Blob(client).get().is_error(404)
    assert Blob(client).put(b"x", "0" * 64).is_error(422)

    wait_for(lambda: stack.metric("usage_events_total", outcome="sent") == 4, "the batches")
    for path, fields in (("/webhooks/cache", {"cas_id": cas.id, "size": 5}),
                         ("/webhooks/gradle-cache", {"cache_key": gradle.id, "size": SMALL + 1})):
        assert events(tuist, path) == [
            {"account_handle": "acme", "project_handle": "app", "action": action, **fields}
            for action in ("upload", "download")]
    for call in tuist.calls:
        signature = hmac.digest(KEY.encode(), call.body, "sha256").hex()
        assert call.headers["x-cache-signature"] == signature
        assert call.headers["x-cache-endpoint"] == "cache.example"
        assert "Authorization" not in call.headers


def test_batches_hold_at_most_a_hundred_and_the_rest_goes_at_the_end(stack, tuist):
    blob = Blob(stack.client()).holding(b"x")
    download(blob.client, blob.target, 229)
    stack.stop()
    sizes = [len(json.loads(call.body)["events"]) for call in tuist.calls]
    assert (sum(sizes), max(sizes)) == (230, 100)


def test_a_silent_server_holds_up_no_request_and_the_queue_is_bounded(stack, tuist):
    client, id = stack.client(f"{'a' * 100}/{'p' * 100}"), "x" * 255
    tuist.answer = tuist.hold
    assert client.put_cas(id, b"x").status == 204
    download(client, client.target(f"cas/{id}"), 2000)

    # More than the calls that failed could have held: the others found the queue full.
    assert stack.metric("usage_events_total", outcome="dropped") > 100 * len(tuist.calls) > 0
    tuist.released.set()


def test_a_slow_server_does_not_hold_up_the_end(stack, tuist):
    def slowly(call):
        tuist.released.wait(1.5)

    tuist.answer = slowly
    blob = Blob(stack.client()).holding(b"x")
    download(blob.client, blob.target, 1000)
    before = len(tuist.calls)
    stack.stop()
    assert len(tuist.calls) - before <= 4


def test_without_the_key_nothing_is_sent(make_stack, tuist):
    stack = make_stack(SERVER_URL=tuist.url)
    assert Blob(stack.client()).holding(b"x").get().status == 200
    stack.stop()
    assert tuist.calls == []
