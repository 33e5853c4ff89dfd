"""What a client sees when nginx fetches an object from S3 for Larder."""
import http.client
import os

import pytest

from harness import MIB
from harness.blobs import Blob
from harness.far_s3 import FarS3
from harness.fronts import answer
from harness.stack import Stack

BODY = os.urandom(2 * MIB)

PRIVATE_HEADERS = {
    "x-amz-server-side-encryption": "aws:kms",
    "x-amz-server-side-encryption-aws-kms-key-id": "arn:aws:kms:eu-west-1:1:key/1",
    "x-amz-server-side-encryption-bucket-key-enabled": "true", "x-amz-version-id": "1",
    "x-amz-expiration": 'rule-id="all"', "x-amz-storage-class": "STANDARD_IA",
    "x-goog-generation": "1", "x-rgw-object-type": "Normal", "CF-Ray": "1",
    "Strict-Transport-Security": "max-age=1", "Alt-Svc": 'h3=":443"', "Set-Cookie": "a=b",
    "Content-Disposition": "inline", "Content-Encoding": "gzip", "Content-Type": "text/html",
    "Cache-Control": "public", "Expires": "0", "Access-Control-Allow-Origin": "*", "Vary": "Origin",
    "Location": "/elsewhere", "X-Accel-Redirect": "/up", "X-Accel-Charset": "koi8-r",
}


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """The bucket, a blob that only it has, and the answer for that blob while it was on disk."""
    with FarS3(0) as far:
        stack = Stack(tmp_path_factory.mktemp("s3"), worker=False, **far.settings()).start()
        try:
            blob = Blob(stack.client()).holding(BODY)
            from_disk = answer(blob.get())
            stack.evict_all()
            yield far, blob, from_disk
        finally:
            stack.stop()


def get(remote, **fault):
    """With the fault in nginx's request, and in no other."""
    far, blob, _ = remote
    far.heal()
    far.counts(reset=True)
    far.fail(parameter="X-Amz-Signature", **fault)
    reply = blob.get()
    assert far.counts()["faults"] == 1
    return reply


def test_no_header_of_s3_reaches_the_client(remote):
    assert answer(get(remote, headers=PRIVATE_HEADERS)) == remote[2]


def test_the_app_steps_in_after_any_error_status(remote):
    for status in 300, 305, 307, 399, 400, 403, 406, 418, 421, 429, 451, 497, 503, 511, 520, 599:
        reply = get(remote, status=status, body="<html>S3</html>", headers=PRIVATE_HEADERS)
        assert answer(reply) == remote[2], status


@pytest.mark.parametrize("status", [408, 444])
def test_what_nginx_takes_for_an_order_to_hang_up_shows_nothing_of_s3(remote, status):
    with pytest.raises(http.client.RemoteDisconnected):
        get(remote, status=status)


@pytest.mark.parametrize("fault", [dict(status=0), dict(headers={"X-Long": "x" * 20000})],
                         ids=["hang-up", "long-head"])
def test_the_app_steps_in_after_a_broken_reply(remote, fault):
    assert answer(get(remote, **fault)) == remote[2]


def test_a_body_that_s3_cuts_is_no_hit(remote):
    with pytest.raises(http.client.IncompleteRead):
        get(remote, cut_at=MIB)


@pytest.mark.uninstrumented
def test_a_pause_within_the_stall_timeout_does_not_cut_a_download(remote):
    assert get(remote, pause_at=MIB, seconds=5.5).is_hit(BODY)
