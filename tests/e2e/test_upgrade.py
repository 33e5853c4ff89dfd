"""What the released Larder stored opens whole in this one. test_compatibility.py has its names."""
import os
import subprocess

import pytest

from harness import BUILD, KIB, MIB, TOP, sha256, wait_for
from harness.blobs import KINDS, Blob
from harness.model import Key, body_of
from harness.protocols import PROTOCOLS, ask
from harness.source import AS_USER, NOBODY
from harness.store import LARGE, cas_key, put_many, queued, serves

PROJECT, CLEANED = "acme/app", "acme/cleaned"
TURBO_HEADERS = {"x-artifact-tag": "tag+/= &%20", "x-artifact-duration": "12"}

# The options of `token add`; then which of PROJECTS it may read, and which it may write.
PROJECTS = PROJECT, "acme/other", "other/app"
TOKENS = [
    ((), PROJECTS, PROJECTS), (("--read-only",), PROJECTS, ()),
    (("--account", "acme"), PROJECTS[:2], PROJECTS[:2]),
    (("--project", PROJECT), PROJECTS[:1], PROJECTS[:1]),
    (("--project", PROJECT, "--read-only"), PROJECTS[:1], ())]

every_ending = pytest.mark.parametrize("ending", ["stop", "crash"])


def upgrade(stack, ending="stop"):
    getattr(stack, ending)()
    stack.build = BUILD
    stack.start()


class Contents:
    """What has been stored, and so what must be found."""

    def __init__(self):
        self.bodies, self.declared, self.tagged = {}, [], []

    def write(self, stack, name, version=0, project=PROJECT, having=None):
        """With every protocol, or with those that have this trait."""
        for protocol, traits in PROTOCOLS.items():
            if having is None or getattr(traits, having):
                key = Key(project, protocol, name)
                self.bodies[key] = body_of(key, version)
                ask(stack, key, "put", self.bodies[key])

    def write_everything(self, stack, name):
        self.write(stack, name)
        client = stack.client(PROJECT)
        for kind in KINDS:
            blob, body = Blob(client, kind), os.urandom(KIB)
            assert blob.put(body, sha256(body)).status == blob.created
            self.declared.append((blob.target, body))
        self.tagged.append(f"turbo/v8/artifacts/{sha256(name.encode())}")
        assert client.tool("PUT", self.tagged[-1], b"tagged", TURBO_HEADERS).status == 202

    def delete(self, stack, name):
        for key in self.bodies:
            if key.name == name and PROTOCOLS[key.protocol].deletes:
                ask(stack, key, "delete")
                self.bodies[key] = None

    def clean(self, stack, project):
        assert stack.client(project).clean().status == 204
        self.bodies.update({key: None for key in self.bodies if key.project == project})

    def check(self, stack):
        assert [key for key, body in self.bodies.items() if ask(stack, key, "get") != body] == []
        client = stack.client(PROJECT)
        for target, body in self.declared:
            reply = client.request("GET", target)
            assert reply.is_hit(body) and reply.headers["tuist-checksum-sha256"] == sha256(body)
        for path in self.tagged:
            reply = client.tool("GET", path)
            assert reply.is_hit(b"tagged")
            assert {name: reply.headers[name] for name in TURBO_HEADERS} == TURBO_HEADERS


def leave_an_upload_open_in_s3(stack, proxy):
    proxy.rule = lambda exchange: "partNumber" in exchange.target and proxy.hold()
    artifacts = put_many(stack.client(PROJECT), 1, 5 * MIB + KIB)
    with stack.begin_once("upload") as worker:
        try:
            wait_for(lambda: any("partNumber" in each.target for each in proxy.seen), "a part")
        finally:
            worker.kill()
    proxy.rule = None
    return artifacts


@every_ending
def test_every_tier_is_read_and_queued_work_is_finished(s3_stack, release, bucket, proxy, ending):
    stack = s3_stack(build=release.build, S3_PART_SIZE="5MiB", KEY_VALUE_SHARED="true")
    client, contents = stack.client(PROJECT), Contents()
    other_node = s3_stack(build=release.build, KEY_VALUE_SHARED="true")
    contents.write_everything(other_node, "from another node")
    other_node.once("upload")
    other_node.stop()

    contents.write_everything(stack, "evicted")
    contents.write(stack, "deleted", having="deletes")
    contents.write(stack, "overwritten", having="overwrites")
    contents.write(stack, "before the clean", project=CLEANED)
    wanted = put_many(client, 2, LARGE)
    stack.evict_all()
    contents.write_everything(stack, "on disk and in S3")
    stack.once("upload")

    in_parts = leave_an_upload_open_in_s3(stack, proxy)
    contents.write_everything(stack, "queued")
    contents.delete(stack, "deleted")
    contents.write(stack, "overwritten", version=1, having="overwrites")
    contents.clean(stack, CLEANED)
    contents.write(stack, "after the clean", project=CLEANED, having="deletes")
    assert serves(client, wanted)
    wait_for(lambda: {cas_key(client, id) for id in wanted} <= set(queued(stack)), "the downloads")
    assert len(bucket.open_uploads()) == 1

    upgrade(stack, ending)
    assert stack.metric("cleans_pending") == 1
    stack.ctl("fsck")
    stack.once("hydrate")
    assert all(stack.cas_path(PROJECT, id).read_bytes() == body for id, body in wanted.items())
    contents.check(stack)

    stack.once()
    assert stack.metric("cleans_pending") == stack.metric("queue_depth") == 0
    assert bucket.open_uploads() == [] and len(bucket.keys(f"{CLEANED}/")) == 3
    stack.ctl("fsck")
    contents.check(stack)
    assert stack.metric("database_rebuilds_total") == stack.metric("errors_total") == 0

    # The release counted no block for a file's attributes, so one eviction may stop short.
    wait_for(lambda: stack.evict_all() or not stack.files(), "an empty disk")

    # A node with nothing of its own shows what is in the bucket.
    new_node = s3_stack(KEY_VALUE_SHARED="true")
    contents.check(new_node)
    assert serves(new_node.client(PROJECT), {**wanted, **in_parts})


@every_ending
def test_a_store_without_a_bucket_is_read_and_counted_alike(make_stack, release, ending):
    stack, contents = make_stack(build=release.build, worker=False), Contents()
    stack.once()
    contents.write_everything(stack, "kept")
    contents.write(stack, "before the clean", project=CLEANED)
    contents.clean(stack, CLEANED)
    artifacts, file_bytes = stack.metric("artifacts"), stack.metric("disk_used_bytes")

    upgrade(stack, ending)
    contents.check(stack)
    stack.once(ORPHAN_SAFETY_WINDOW="0s")
    contents.check(stack)
    stack.ctl("fsck")
    assert stack.metric("artifacts") == len(stack.files()) == artifacts
    assert stack.metric("disk_used_bytes") >= file_bytes  # folders may count too
    assert stack.temp_files() == []
    stack.evict_all()
    assert stack.files() == [] and stack.metric("disk_used_bytes") == 0


@every_ending
def test_an_open_module_upload_can_be_completed(make_stack, release, ending):
    stack = make_stack(build=release.build)
    client, parts = stack.client(), [os.urandom(LARGE) for _ in range(4)]
    session, whole = client.start_module("abcd", "Kit.zip"), b"".join(parts)
    for number in 1, 3:
        assert client.put_part(session, number, parts[number - 1]).status == 204

    upgrade(stack, ending)
    stack.once()
    for number in 2, 4:
        assert client.put_part(session, number, parts[number - 1]).status == 204
    assert client.complete(session, [1, 2, 3, 4], checksum_sha256=sha256(whole)).status == 204
    assert client.get_module("abcd", "Kit.zip").is_hit(whole)
    stack.ctl("fsck")


def test_the_release_gives_no_newer_token_more_than_it_has(make_stack, release):
    stack = make_stack(build=release.build, worker=False)
    stack.build = BUILD
    for option, statuses in [("--expires=30d", [401, 401]), ("--monitor", [401, 401]),
                             ("--no-delete", [404, 403])]:
        client = stack.client(token=stack.add_token(option))
        assert [client.get_cas("absent").status, client.clean().status] == statuses


def test_tokens_keep_their_rights_and_no_more(make_stack, release):
    stack = make_stack(build=release.build)
    tokens = [stack.add_token(f"token {number}", *row[0]) for number, row in enumerate(TOKENS)]
    revoked = stack.add_token("revoked")
    stack.ctl("token", "revoke", "revoked")
    listed = stack.ctl("token", "list").stdout

    upgrade(stack)
    rows = [row.split() for row in stack.ctl("token", "list").stdout.splitlines()]
    for old in map(str.split, listed.splitlines()):
        assert old in [row[:len(old)] for row in rows]
    assert len(rows) == len(listed.splitlines())
    for token, (_, readable, writable) in zip(tokens, TOKENS):
        for project in PROJECTS:
            client = stack.client(project, token)
            assert client.get_cas("absent").status == (404 if project in readable else 403)
            assert client.put_cas("ABCD", b"body").status == (204 if project in writable else 403)
            assert client.clean().status == (204 if project in writable else 403)
    stack.ctl("token", "revoke", "token 0")
    for token in revoked, tokens[0]:
        assert stack.client(PROJECT, token).get_cas("ABCD").status == 401


@every_ending
def test_eviction_goes_by_the_hits_that_the_release_saw(make_stack, release, ending):
    stack = make_stack(build=release.build, worker=False)
    client = stack.client()
    stack.once()
    recorded, recent, unused = (put_many(client, 2, MIB) for _ in range(3))
    stack.sql("UPDATE cache_artifacts SET accessed_at = accessed_at - 86400000")
    assert serves(client, recorded)
    stack.restart()
    stack.once("maintain")
    assert serves(client, recent)

    upgrade(stack, ending)
    stack.once("evict", STORAGE_MAX_SIZE=6 * MIB, DISK_TARGET_PERCENT=75)
    assert {path.name for path in stack.files()} == {*recorded, *recent}


@pytest.mark.parametrize("resource", ["bytes", "inodes"])
def test_the_upgrade_makes_its_own_room_on_a_full_disk(
        make_stack, release, small_disk, tmp_path, resource):
    disk = small_disk(48 * MIB, inodes=512).mount(tmp_path / "disk")
    disk.hold_whole_node(tmp_path / "node")
    stack = make_stack(tmp_path / "node", build=release.build, worker=False, STORAGE_MAX_SIZE=None)
    client = stack.client()
    put_many(client, 100, 200 * KIB)
    newest = put_many(client, 5)
    stack.stop()
    for database in "metadata", "key_value":
        stack.sql("PRAGMA wal_checkpoint(TRUNCATE)", database=database)
    disk.use_up(resource)
    upgrade(stack)
    assert "to open the databases" in stack.log()
    assert serves(client, {**newest, **put_many(client, 5)})


@pytest.mark.uninstrumented
def test_quickstart_stores_and_serves_on_the_releases_folder(make_stack, release, workshop):
    old, contents = make_stack(build=release.build), Contents()
    contents.write_everything(old, "kept")
    old.stop()
    tree = workshop.copy_of_configured(workshop.folder("upgraded"))
    subprocess.run(["cp", "-a", old.dir, tree / "larder-data"], check=True)
    if AS_USER:
        subprocess.run(["chown", "-R", f"{NOBODY}:{NOBODY}", tree / "larder-data"], check=True)

    with subprocess.Popen(
            [tree / "deploy/quickstart", "--port", str(old.port)], stdout=subprocess.PIPE,
            **workshop.options(cwd=tree, STORAGE_MAX_SIZE="1G", CFLAGS="-O0")) as quickstart:
        try:
            assert "ready\n" in quickstart.stdout
            contents.write_everything(old, "new")  # it has the same ports and token
            contents.check(old)
        finally:
            quickstart.terminate()
    workshop.run(tree / "build/larderctl", "--config", os.devnull, "fsck",
                 STORAGE_DIR=tree / "larder-data/storage", DATA_DIR=tree / "larder-data/data")


def test_released_migrations_are_unchanged(release):
    released = [path.relative_to(release.source) for path in release.source.glob("sql/*/*.sql")]
    assert len(released) == 2
    for path in released:
        assert (TOP / path).read_bytes() == (release.source / path).read_bytes()
        assert min((TOP / path).parent.glob("*.sql")) == TOP / path
