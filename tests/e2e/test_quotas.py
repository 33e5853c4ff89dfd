"""A project over its quota evicts its own oldest."""
import pytest

from harness import KIB, MIB, new_id, wait_for
from harness.reapi import Reapi, digest
from harness.store import fill, on_disk, problems, remove_database, serves

UNIT = 100 * KIB


def test_a_busy_project_leaves_a_quiet_one_alone(make_stack):
    stack = make_stack(worker=False, STORAGE_MAX_SIZE=20 * UNIT, PROJECT_MAX_SIZE=8 * UNIT)
    quiet, busy = stack.client(), stack.client()
    kept, (used, *_) = fill(quiet, 5, UNIT), fill(busy, 8, UNIT)
    for _ in range(6):
        assert busy.get_cas(used).status == 200
        newest = fill(busy, 5, UNIT)
    stack.once("evict")
    assert serves(quiet, kept) and len(on_disk(stack, busy.project)) == 8
    assert {used, *newest} <= on_disk(stack, busy.project)


def test_a_quota_is_set_shown_and_lifted_without_a_restart(make_stack):
    stack = make_stack(worker=False, PROJECT_MAX_SIZE=10 * UNIT)
    client = stack.client("Acme/App")
    ids = list(fill(client, 10, UNIT))
    assert "a quota of 400" in stack.ctl("quota", "ACME/app", "400KiB").stdout
    assert on_disk(stack) == set(ids[6:])
    assert "quota 400" in stack.ctl("status").stdout
    assert b"title='Quota'>400" in client.request("GET", "/status").body

    remove_database(stack)
    stack.once("orphans")
    wait_for(stack.is_up)
    fill(client, 3, UNIT)
    assert len(stack.files()) == 4, "it outlives the database"

    assert "no quota" in stack.ctl("quota", "acme/app", "none").stdout
    fill(client, 10, UNIT)
    assert len(stack.files()) == 14 and "no quota" in stack.ctl("quota", "acme/app").stdout
    stack.ctl("quota", "acme/app", "default")
    assert len(stack.files()) == 10


@pytest.mark.parametrize("args", [[], ["acme"], ["a/b", "5"], ["a/b", "lots"], ["a/b", "1G", "x"]])
def test_a_wrong_quota_is_a_usage_error(stack, args):
    assert stack.ctl("quota", *args, check=False).returncode == 2


def test_what_is_larger_than_the_quota_is_refused_and_evicts_nothing(make_stack):
    stack = make_stack(worker=False, PROJECT_MAX_SIZE=MIB)
    client, body = stack.client(), bytes(MIB + 1)
    stored = fill(client, 5, UNIT)
    assert client.put_cas(new_id(), body).is_error(507)
    assert client.put_cas(new_id(), iter([body])).is_error(507)
    parts = [client.put_part(client.start_module(new_id(), "A.zip"), 1, bytes(4 * UNIT))
             for _ in range(3)]
    assert [part.status for part in parts] == [204, 204, 507]
    assert serves(client, stored) and "quota" in problems(stack)[0]
    assert client.project in stack.log()


def test_a_batch_keeps_to_the_quota(make_stack):
    stack = make_stack(worker=False, PROJECT_MAX_SIZE=5 * UNIT)
    api = Reapi.of(stack, stack.client())
    blobs = [bytes([number]) * UNIT for number in range(8)]
    codes = api.update([dict(digest=digest(blob), data=blob) for blob in blobs])
    assert list(codes) == [0] * 5 + [8] * 3 and len(stack.files()) == 5


def test_the_worker_applies_a_lower_default(make_stack):
    stack = make_stack(worker=False)
    ids = list(fill(stack.client(), 10, UNIT))
    stack.once("evict", PROJECT_MAX_SIZE=3 * UNIT)
    assert on_disk(stack) == set(ids[7:])


def test_what_is_not_in_s3_is_not_evicted_for_a_quota(s3_stack):
    stack = s3_stack(PROJECT_MAX_SIZE=5 * UNIT)
    client = stack.client()
    stored = fill(client, 5, UNIT)
    assert client.put_cas(new_id(), bytes(UNIT)).is_error(507)
    stack.once("upload")
    stored.update(fill(client, 5, UNIT))
    assert len(stack.files()) == 5 and serves(client, stored)


def test_a_project_near_its_quota_does_not_wait_for_the_upload_interval(s3_stack, bucket):
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="1h", PROJECT_MAX_SIZE=5 * UNIT)
    wait_for(lambda: stack.metric("job_runs_total", task="upload"))
    fill(stack.client(), 4, UNIT)
    wait_for(lambda: len(bucket.keys()) == 4)
