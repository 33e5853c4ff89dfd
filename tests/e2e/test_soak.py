"""The model-checked workload. `make soak` sets LARDER_SOAK to the number of kills."""
import os
import time

import pytest

from harness import KIB, MIB, sha256
from harness.model import Key, body_of
from harness.protocols import PROTOCOLS, id_of
from harness.store import cas_key, plant, put_many
from harness.sync import ClusterWorkload, Removal
from harness.workload import CLEANED, KEPT, NO_ROOM, SETTINGS, Workload

KILLS = int(os.environ.get("LARDER_SOAK", 18))
SEED = int(os.environ.get("LARDER_SOAK_SEED", 1))
KILLS_PER_STORM = 50
IS_LONG = KILLS > KILLS_PER_STORM


def test_nothing_is_wrong_stale_or_lost_under_kills_and_a_failing_s3(s3_stack, proxy):
    def has_covered_everything():
        events = [f"writes: {name}" for name in PROTOCOLS]
        events += ["deletes", "cleans", "S3 throttled", "S3 cut a body"]
        return all(work.tally[event] for event in events) and all(
            stack.metric("job_items_total", task=job) for job in ("evict", "hydrate", "clean"))

    stack = s3_stack(worker=True, STORAGE_MAX_SIZE=(16 if IS_LONG else 3) * MIB, **SETTINGS)
    work = Workload(stack, proxy, SEED, huge_share=0.001 * IS_LONG)
    for done in range(0, KILLS, KILLS_PER_STORM):
        began = time.monotonic()
        work.storm(min(KILLS_PER_STORM, KILLS - done), until=has_covered_everything)
        work.audit(work.model.keys(changed_since=began))
        assert work.model.breaches == []
        stack.once("upload", S3_STALL_TIMEOUT=None)  # or the next storm would meet a full disk
    breaches = work.finish()

    for job in "upload", "evict", "hydrate":
        work.tally[f"job {job}"] = int(stack.metric("job_items_total", task=job))
    print(f"\nseed {SEED}, {len(work.model.keys())} keys, {len(breaches)} breaches")
    print("\n".join(f"{count:8} {what}" for what, count in sorted(work.tally.items())))
    assert breaches == []
    assert stack.metric("errors_total", kind="damaged_artifact") == 0
    assert stack.metric("database_rebuilds_total") == 0


@pytest.mark.parametrize("scarce", ["bytes", "inodes"])
@pytest.mark.parametrize("has_bucket", [False, True], ids=["disk", "s3"])
def test_a_disk_that_stays_full_takes_uploads_under_kills(
        request, make_stack, small_disk, tmp_path, has_bucket, scarce):
    def has_made_room():
        is_stuck = refused_for_room() and not has_bucket
        return is_stuck or stack.metric("job_items_total", task="evict") >= 40

    def refused_for_room():
        return sum(work.tally[f"refused: {cause}"] for cause in NO_ROOM)

    disk = small_disk(16 * MIB, inodes=256 if scarce == "inodes" else None)
    disk.mount(tmp_path / "node/storage")
    settings = dict(KEY_VALUE_SHARED=str(has_bucket).lower(), S3_STALL_TIMEOUT=None)
    make = request.getfixturevalue("s3_stack") if has_bucket else make_stack
    stack = make(dir=tmp_path / "node", worker=True, STORAGE_MAX_SIZE=None, **SETTINGS | settings)
    put_many(stack.client(), 32, 256 * KIB if scarce == "bytes" else KIB)  # to be full soon
    work = Workload(stack, request.getfixturevalue("proxy") if has_bucket else None, SEED)

    kills = KILLS // 4
    for done in range(0, kills, KILLS_PER_STORM):
        work.storm(min(KILLS_PER_STORM, kills - done), until=has_made_room)
        assert work.model.breaches == []

        # Only what is in S3 may be evicted, so uploads may be refused while S3 is behind.
        assert has_bucket or refused_for_room() == 0
        stack.once("upload")
        keys = [Key(KEPT, name, f"calm{done}") for name in PROTOCOLS]
        assert [key for key in keys if not work.write(key)] == []
    assert work.finish() == []
    print("\n".join(f"{count:8} {what}" for what, count in sorted(work.tally.items())))
    assert stack.metric("errors_total", kind="damaged_artifact") == 0


def test_three_nodes_serve_nothing_removed_and_lose_nothing_else(s3_stack, proxy):
    settings = SETTINGS | dict(CLUSTER_SYNC_INTERVAL="200ms", S3_LOOKUP_TIMEOUT="1m")
    work = ClusterWorkload([s3_stack(worker=True, **settings) for _ in range(3)], proxy, SEED)
    work.storm(max(KILLS // 10, 3))
    breaches = work.finish()
    print("\n".join(f"{count:8} {what}" for what, count in sorted(work.tally.items())))
    assert breaches == [] and work.tally["hits"] and work.tally["spared"]


def test_the_checker_finds_planted_faults(s3_stack, proxy, bucket):
    def object_of(key):
        return cas_key(stack.client(key.project), id_of(key))

    stack = s3_stack(**{**SETTINGS, "S3_STALL_TIMEOUT": None})
    work = Workload(stack, proxy, SEED)
    sound = [Key(KEPT, name, "sound") for name in PROTOCOLS]
    lost, cut, foreign = (Key(KEPT, "cas", name) for name in ("lost", "cut", "foreign"))
    cleaned, overwritten = Key(CLEANED[0], "cas", "cleaned"), Key(KEPT, "metro", "overwritten")
    assert all(map(work.write, [*sound, lost, cut, foreign, cleaned, overwritten]))
    old = work.ask(overwritten, "get")
    assert work.write(overwritten) and work.clean(cleaned.project)
    stack.once("clean")
    stack.evict_all()

    bucket.delete(object_of(lost))
    bucket.put(object_of(cut), body_of(cut, 0)[:-1])
    bucket.put(object_of(foreign), body_of(foreign._replace(project=CLEANED[1]), 0))
    bucket.put(object_of(cleaned), body_of(cleaned, 0))
    bucket.put(*[key for key in bucket.keys() if sha256(id_of(overwritten).encode()) in key], old)
    stray = plant(stack.storage / ".larder/stray")

    assert {breach.rsplit("), ", 1)[0].rstrip(")") for breach in work.finish()} == {
        f"{kind}: {subject}".rstrip(")") for kind, subject in [
            ("lost", lost), ("wrong bytes", cut), ("wrong bytes", foreign), ("stale", cleaned),
            ("stale", overwritten), ("left behind", stray)]}


def test_the_checker_of_a_cluster_finds_planted_faults(s3_stack, proxy, bucket):
    node = s3_stack(**SETTINGS | dict(CLUSTER_SYNC_INTERVAL="200ms", S3_STALL_TIMEOUT=None))
    work = ClusterWorkload([node], proxy, SEED)
    sound, lost, unheard = (Key(KEPT, "cas", name) for name in ("sound", "lost", "unheard"))
    for key in sound, lost, unheard:
        work.write_on(node, key, "main")
    node.evict_all()

    bucket.delete(cas_key(node.client(KEPT), id_of(lost)))
    work.removals.append(Removal(KEPT, unheard, None, *[time.monotonic()] * 3))
    assert work.finish() == [f"lost: {lost}", f"stale: {unheard} on node 0"]
