"""Projects side by side in the worker's queue, and keeping what is in use in the bucket."""
import pytest

from harness import wait_for
from harness.reapi import Reapi
from harness.store import cas_key, put, put_many, queued

DAY = 24 * 3600


def pass_days(stack, far, days):
    """For the bucket and the index alike. The uses so far are filed first."""
    stack.once("hydrate", "maintain")
    far.age(days * DAY)
    stack.sql("UPDATE cache_artifacts SET stored_at = stored_at - ?1,"
              " accessed_at = accessed_at - ?1", days * DAY * 1000)


def evict(stack):
    stack.once("evict", DISK_HIGH_WATERMARK_PERCENT="0.000001", DISK_TARGET_PERCENT=0)


@pytest.mark.parametrize("fault", [dict(status=403), dict(status=503), dict(delay=3600)])
def test_a_project_in_trouble_does_not_hold_up_another(far_stack, far, fault):
    stack = far_stack(S3_UPLOAD_INTERVAL="100ms", S3_STALL_TIMEOUT="1h")
    troubled, other = stack.client(), stack.client()
    put_many(troubled, 200)
    far.fail(**fault, key=f"^{troubled.project}/")
    with stack.begin_once("upload") as job:
        try:
            wait_for(lambda: far.counts()["faults"])
            id, _ = put(other)
            wait_for(lambda: far.keys() or job.poll() is not None)
        finally:
            job.kill()
    if not far.keys():
        stack.once("upload", check=False)
    assert far.keys() == [cas_key(other, id)]


def test_a_clean_that_waits_for_an_upload_holds_up_no_other_project(far_stack, far):
    stack = far_stack(worker=True, S3_UPLOAD_INTERVAL="100ms", S3_STALL_TIMEOUT="1h")
    slow, other = stack.client(), stack.client()
    far.fail(delay=3600, method="PUT", times=1)
    put(slow)
    wait_for(lambda: far.counts()["PUT"])
    assert slow.clean().status == 204
    wait_for(lambda: stack.sql("SELECT * FROM cache_artifacts") == [], "the clean to reach S3")
    later = put_many(slow, 80)
    id, _ = put(other)
    wait_for(lambda: cas_key(other, id) in far.keys())
    assert "is empty" in stack.ctl("clean", other.project).stdout

    far.heal()
    wait_for(lambda: queued(stack) == [] and stack.metric("cleans_pending") == 0)
    assert far.keys() == sorted(cas_key(slow, id) for id in later)


def test_a_clean_that_s3_refuses_does_not_fail_that_of_another_project(far_stack, far):
    stack = far_stack()
    refused, other = stack.client(), stack.client()
    put(refused), put(other)
    stack.once("upload")
    far.fail(403, call="DeleteObjects", times=1)
    far.fail(403, method="DELETE", key=f"^{refused.project}/")
    assert stack.ctl("clean", refused.project, check=False).returncode == 1
    far.fail(403, call="DeleteObjects")
    stack.ctl("clean", other.project)
    assert far.keys() == far.keys(refused.project) != []


def test_the_worker_is_wide_until_it_is_throttled(far_stack, far):
    stack = far_stack()
    put_many(stack.client(), 150)
    far.set_delay(200)
    stack.once("upload")
    assert far.counts(reset=True)["most_in_flight"] > 32

    put_many(stack.client(), 300)
    far.set_delay(25)
    far.throttle(150)
    wait_for(lambda: stack.once("upload", check=False).returncode == 0)
    assert far.size() == 450 and far.counts()["throttled"] < 300


@pytest.mark.parametrize("use", ["hit on disk", "check on disk", "hit in S3", "check in S3"])
def test_what_is_in_use_is_renewed_and_what_is_cold_expires(far_stack, far, use):
    stack = far_stack()
    api = Reapi.of(stack, stack.client())
    hot, _ = api.put(b"hot", b"cold")
    stack.evict_all() if "S3" in use else stack.once("upload")
    [key] = [key for key in far.keys() if hot.hash in key]
    before = far.head(key)
    pass_days(stack, far, 31)

    assert api.get([hot]) == [b"hot"] if "hit" in use else api.missing([hot]) == []
    far.counts(reset=True)
    for _ in range(2):
        stack.once("hydrate", "maintain", "upload")
        assert api.missing([hot]) == []
    assert far.counts()["PUT"] == far.counts()["CopyObject"] == 1
    far.expire(older_than=30 * DAY)
    assert far.keys() == [key]
    assert all(far.head(key)[name] == before[name] for name in before if "-meta-" in name)


@pytest.mark.parametrize("trouble", ["expired", "no copies"])
def test_a_file_in_use_is_sent_again_before_it_is_evicted(far_stack, far, trouble):
    stack = far_stack()
    client = stack.client()
    put(client)
    id, body = put(client)
    stack.once("upload")
    pass_days(stack, far, 20)
    assert client.get_cas(id).is_hit(body)
    pass_days(stack, far, 20)
    far.expire() if trouble == "expired" else far.fail(501, call="CopyObject")

    evict(stack)
    assert stack.files() == [stack.cas_path(client.project, id)]
    stack.evict_all()
    far.expire(older_than=DAY)
    assert stack.files() == [] and far.keys() == [cas_key(client, id)]
    assert client.get_cas(id).is_hit(body)


def test_a_renewal_that_does_not_come_keeps_the_disk_full_only_briefly(far_stack, far):
    stack = far_stack()
    client = stack.client()
    id, body = put(client)
    stack.once("upload")
    pass_days(stack, far, 31)
    assert client.get_cas(id).is_hit(body)
    evict(stack)
    assert len(stack.files()) == 1
    stack.sql("UPDATE transfers SET queued_at = queued_at - 30000")
    evict(stack)
    assert stack.files() == []


def test_an_expired_blob_is_not_called_present(far_stack, far):
    stack = far_stack()
    api = Reapi.of(stack, stack.client())
    blobs = api.put(b"blob")
    stack.evict_all()
    pass_days(stack, far, 31)
    assert api.missing(blobs) == []
    far.expire()
    assert api.missing(blobs) == blobs
