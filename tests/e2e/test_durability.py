"""What a crash or a power cut can find: the order of sync, publish and reply."""
import contextlib
import errno
import math
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import KIB, SMALL, new_id, wait_for
from harness.faults import KILL, WAIT
from harness.processes import is_asleep
from harness.store import LARGE, cas_key, put, put_many, queued, remove_database, serves

EXT4, FUSE = 0xEF53, 0x65735546
GROUP = 4


class Trace:
    """The calls of a process that succeeded, each with the lines on which it began and ended."""

    def __init__(self, text):
        self.calls, begun = [], {}
        for number, line in enumerate(text.splitlines()):
            thread, call = line.split(None, 1)
            began, head = begun.pop(thread) if call.startswith("<... ") else (number, "")
            if call.endswith("<unfinished ...>"):
                begun[thread] = number, call
            elif " = -1 " not in call:
                self.calls.append((began, number, head + call))

        # strace may be stopped before it has seen the last reply return.
        self.calls += [(began, math.inf, call) for began, call in begun.values()]

    def find(self, pattern):
        return [call for call in self.calls if re.search(pattern, call[2])]

    def has_in_order(self, *patterns):
        """Each began only after the one before it had ended."""
        ended = -1
        for pattern in patterns:
            ends = [end for began, end, _ in self.find(pattern) if began > ended]
            assert ends, f"no {pattern} after line {ended}"
            ended = min(ends)
        return True


@contextlib.contextmanager
def tracing(stack, path):
    [pid] = wait_for(stack.pool_pids)
    calls = "write,writev,sendmsg,pwrite64,pwritev,fsync,fdatasync,syncfs,fsetxattr,/^rename"
    with subprocess.Popen(["strace", "-fy", "-s", "512", "-e", calls, "-o", path, "-p", str(pid)],
                          stderr=subprocess.PIPE, text=True) as strace:
        try:
            assert "attached" in strace.stderr.readline()
            yield
        finally:
            strace.terminate()
            strace.communicate()


def was_durable_before_its_reply(trace, stack, key, reply):
    [(_, _, rename)] = trace.find(rf'^rename.*"{key}"')
    temp = re.search(r"\.larder/tmp/[\d.]+tmp", rename)[0]
    last_write = trace.find(rf"^write\(\d+<.*{temp}>")[-1]
    assert last_write[1] < trace.find(rf"^fsetxattr.*{temp}")[0][0]
    folders = [stack.storage / folder for folder in Path(key).parents]
    return all(trace.has_in_order(
        rf"^fsetxattr.*{temp}", rf"^syncfs|^fsync.*{temp}>", rf"^rename.*{temp}",
        rf"^syncfs|^fsync\(\d+<{folder}>", r"^pwrite64.*metadata.db-wal",
        r"^f(data)?sync.*metadata.db-wal", reply) for folder in folders)


def was_logged_before_its_name(trace, key, reply):
    return trace.has_in_order(
        rf"^pwritev.*redo\.\d.*{key}", r"^fdatasync.*redo\.\d", rf'^rename.*"{key}"',
        r"^pwrite64.*metadata.db-wal", reply)


def sent(reply):
    return rf"^(writev|sendmsg).*Status: 204.*{reply.headers['X-Request-Id']}"


@pytest.fixture
def node(make_stack, faults):
    """One process, on what it takes for a file system on which it may use syncfs."""
    faults.set_disk_type(EXT4)
    return make_stack(worker=False, FCGI_PROCESSES=1, **faults.settings)


def test_a_large_file_is_synced_published_and_recorded_before_the_reply(node, tmp_path):
    client, id = node.client(), new_id()
    with tracing(node, tmp_path / "trace"):
        reply = client.put_cas(id, bytes(SMALL + 1))
    trace = Trace((tmp_path / "trace").read_text())
    assert trace.find("^syncfs") == []
    assert was_durable_before_its_reply(trace, node, cas_key(client, id), sent(reply))


@pytest.mark.parametrize("disk_type", [EXT4, FUSE])
def test_a_small_file_is_logged_before_the_reply_and_synced_before_the_log_is_emptied(
        node, faults, tmp_path, disk_type):
    faults.set_disk_type(disk_type)
    client, id = node.client(), new_id()
    with tracing(node, tmp_path / "trace"):
        reply = client.put_cas(id, bytes(SMALL))
        wait_for(lambda: len(re.findall("fdatasync.*redo", (tmp_path / "trace").read_text())) > 1)
    trace = Trace((tmp_path / "trace").read_text())
    key = cas_key(client, id)
    assert was_logged_before_its_name(trace, key, sent(reply))
    syncs = ["^syncfs"] if disk_type == EXT4 else [
        rf"^fsync\(\d+<{node.storage / path}>" for path in (key, *Path(key).parents)]
    assert trace.has_in_order(
        sent(reply), *syncs, "^f(data)?sync.*metadata.db-wal", "^pwritev.*redo", "^fdatasync.*redo")


@pytest.mark.parametrize("call", ["write", "sync"])
def test_a_small_file_is_synced_itself_if_the_log_fails(node, faults, tmp_path, call):
    client, id = node.client(), new_id()
    with tracing(node, tmp_path / "trace"), faults.on(call, "redo.", errno.EIO):
        reply = client.put_cas(id, b"body")
    trace = Trace((tmp_path / "trace").read_text())
    assert was_durable_before_its_reply(trace, node, cas_key(client, id), sent(reply))


def test_a_file_whose_late_write_fails_is_written_again(node, faults):
    client = node.client()
    id, body = put(client)
    path = node.cas_path(client.project, id)
    with open(path) as first, faults.on("sync", id, errno.EIO, times=1):
        wait_for(lambda: os.fstat(first.fileno()).st_nlink == 0, "the flush")
    assert client.get_cas(id).is_hit(body)


def test_an_entry_and_a_clean_are_synced_before_the_reply(node, tmp_path):
    client = node.client()
    put(client)
    with tracing(node, tmp_path / "trace"):
        entry, clean = client.put_entry("key", ["value"]), client.clean()
    trace = Trace((tmp_path / "trace").read_text())
    assert trace.has_in_order(
        "^pwrite64.*key_value.db-wal", "sync.*key_value.db-wal", sent(entry),
        "sync.*key_value.db-wal", "^rename.*trash", "^fsync.*storage/acct",
        "sync.*metadata.db-wal", sent(clean))


def upload_as_a_group(node, faults, then=("", "", 0)):
    """Holds one upload in its commit until GROUP more wait for theirs, under the rule `then`."""
    def are_waiting():
        process = Path(f"/proc/{node.pool_pids()[0]}")
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            return (sum(path.stat().st_size > 0 for path in node.temp_files()) == GROUP + 1
                    and not any(os.readlink(fd).endswith(".tmp") for fd in process.glob("fd/*"))
                    and all(is_asleep(thread.name) for thread in process.glob("task/*")))

    uploads = [(node.client(), new_id()) for _ in range(GROUP)]
    with ThreadPoolExecutor(GROUP + 1) as threads:
        with faults.on("sync", "redo.", WAIT):
            threads.submit(put, node.client())
            faults.wait_for_hit()
            replies = [threads.submit(client.put_cas, id, b"body") for client, id in uploads]
            wait_for(are_waiting)
            faults.set_rule(*then)
            return [(client, id, reply.result()) for (client, id), reply in zip(uploads, replies)]


def test_a_group_is_logged_with_one_sync_before_any_reply(node, faults, tmp_path):
    with tracing(node, tmp_path / "trace"):
        uploads = upload_as_a_group(node, faults)
    trace = Trace((tmp_path / "trace").read_text())
    for client, id, reply in uploads:
        assert was_logged_before_its_name(trace, cas_key(client, id), sent(reply))
    first, *_, last = (call[0] for call in trace.find(r"^pwritev.*redo.*/cas/")[1:])
    assert not [call for call in trace.find("^fdatasync.*redo") if first < call[0] < last]


def test_a_group_that_can_be_neither_logged_nor_synced_is_refused(node, faults):
    for client, id, reply in upload_as_a_group(node, faults, ("sync", "", errno.EIO)):
        assert reply.is_error(500) and client.get_cas(id).is_error(404)


@pytest.mark.parametrize("call, path, size", [
    ("write", ".larder/tmp/", KIB), ("sync", "redo.", KIB), ("rename", "/cas/", KIB),
    ("write", "metadata.db-wal", KIB), ("rename", "/cas/", LARGE), ("sync", "/cas/", LARGE),
    ("sync", "metadata.db-wal", LARGE)])
def test_an_upload_that_is_killed_is_a_miss_or_whole_and_can_be_repeated(
        s3_stack, faults, call, path, size):
    stack = s3_stack(**faults.settings)
    client, id, body = stack.client(), new_id(), os.urandom(size)
    with faults.on(call, path, KILL):
        assert client.put_cas(id, body).is_error(502)
    found = client.get_cas(id)
    assert found.is_error(404) or found.is_hit(body)

    assert client.put_cas(id, body).status == 204
    stack.once("orphans", ORPHAN_SAFETY_WINDOW="0s")
    stack.evict_all()
    assert stack.files() == stack.temp_files() == [] and client.get_cas(id).is_hit(body)


@pytest.mark.parametrize("job, call, path", [
    ("upload", "write", "metadata.db-wal"), ("evict", "unlink", "/cas/"),
    ("evict", "sync write", "metadata.db-wal"), ("hydrate", "rename", "/cas/"),
    ("hydrate", "sync", "/tmp/")])
def test_a_job_that_is_killed_leaves_every_artifact_readable(s3_stack, faults, job, call, path):
    stack = s3_stack(**faults.settings)
    client = stack.client()
    stored = put_many(client, 3, LARGE)
    everything = dict(DISK_HIGH_WATERMARK_PERCENT="0.000001", DISK_TARGET_PERCENT=0)
    if job != "upload":
        stack.once("upload")
    if job == "hydrate":
        stack.evict_all()
        assert serves(client, stored)
    with faults.on(call, path, KILL, program="larder-worker"):
        assert stack.once(job, check=False, **everything if job == "evict" else {}).returncode < 0
    assert serves(client, stored)

    stack.once(ORPHAN_SAFETY_WINDOW="0s")
    assert stack.metric("artifacts") == len(stack.files())
    stack.evict_all()
    assert stack.files() == stack.temp_files() == queued(stack) == [] and serves(client, stored)


def test_a_scan_deletes_nothing_when_the_database_is_replaced_under_it(make_stack, faults):
    stack = make_stack(worker=False, ORPHAN_SAFETY_WINDOW="0s", **faults.settings)
    client = stack.client()
    stored = put_many(client, 5)
    stack.once("orphans")

    with contextlib.ExitStack() as running:
        with faults.on("open", f"/{client.project}", WAIT, program="larder-worker"):
            running.enter_context(stack.begin_once("orphans"))
            faults.wait_for_hit()
            remove_database(stack)
            wait_for(lambda: client.put_cas("ABCD", b"new").status == 204, "a new database")
    stack.once("orphans", "orphans")
    assert serves(client, {**stored, "ABCD": b"new"}) and stack.metric("artifacts") == 6
