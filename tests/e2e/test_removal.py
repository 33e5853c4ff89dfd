"""Who wrote what, and removing it from one node and its bucket: DELETE, larderctl ls and rm."""
import contextlib
import errno
import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import KIB, MIB, new_id, new_project, sha256, wait_for
from harness.faults import WAIT
from harness.model import body_of
from harness.protocols import PROTOCOLS, ask, hits, write_all
from harness.reapi import Reapi, digest, pb
from harness.store import LARGE, cas_key, on_disk, plant, put, put_many, remove_database, serves

SHARED = dict(KEY_VALUE_SHARED="true")


def ls(stack, project, *args):
    items = json.loads(stack.ctl("ls", project, "--json", *args).stdout)
    return {(item["tool"], item["key"]): item for item in items}


def records(stack, keys):
    """Who wrote each key, and when."""
    listed = ls(stack, keys[0].project)
    return [(item.get("writer"), item["written_at"])
            for item in (listed[ask(stack, key, "label")] for key in keys)]


def takes_the_right_value(stack, key):
    right = body_of(key, int(key.protocol != "blob"))
    ask(stack, key, "put", right)
    return ask(stack, key, "get") == right


def test_the_writer_and_the_time_survive_eviction_hydration_and_a_new_node(far_stack, faults):
    stack, project = far_stack(**SHARED, **faults.settings), new_project()
    began = int(time.time())
    keys = write_all(stack, project, "a", stack.add_token("ci"))
    written = records(stack, keys)
    assert all(who == "token:ci" and began <= when <= time.time() for who, when in written)

    faults.set_clock(300)
    stack.evict_all()
    assert stack.files() == [] and records(stack, keys) == written
    assert hits(stack, keys) == keys
    stack.once("hydrate")
    assert all(item["on_disk"] for item in ls(stack, project).values())
    assert records(stack, keys) == written
    assert records(far_stack(**SHARED), keys) == written

    stack.stop()
    remove_database(stack)
    stack.start().once()
    assert records(stack, keys) == written


def test_an_object_that_is_sent_in_parts_keeps_its_writer(s3_stack):
    stack = s3_stack(S3_PART_SIZE="5MiB")
    client = stack.client(token=stack.add_token("big job"))
    assert client.tool("PUT", "files/caf%C3%A9%20100%25/x", os.urandom(6 * MIB)).status == 201
    stack.evict_all()
    [(label, item)] = ls(stack, client.project).items()
    assert (label, item["writer"]) == (("files", "caf\u00e9 100%/x"), "token:big%20job")


@pytest.mark.parametrize("by", ["DELETE", "rm"])
@pytest.mark.parametrize("tier", ["disk", "s3"])
def test_a_removed_key_misses_at_once_and_takes_the_right_value(far_stack, far, by, tier):
    far.set_delay(milliseconds=0)
    stack, project = far_stack(**SHARED), new_project()
    keys, others = write_all(stack, project, "bad"), write_all(stack, project, "good")
    stack.evict_all() if tier == "s3" else stack.once("upload")

    for key in keys:
        if by == "DELETE":
            ask(stack, key, "delete")
        else:
            tool, name = ask(stack, key, "label")
            assert f"removing {tool} {name}, written by token:" in stack.ctl(
                "rm", project, name).stdout
    assert hits(stack, keys) == [] and hits(stack, others) == others
    if by == "DELETE":
        stack.once("upload")
    fresh = far_stack(**SHARED)
    assert hits(fresh, keys) == [] and hits(fresh, others) == others
    assert all(takes_the_right_value(stack, key) for key in keys)


def test_delete_works_behind_every_front_server(any_stack):
    client = any_stack.client()
    for route in "gradle/abc", "nx/v1/cache/123", "turbo/v8/artifacts/abc", "maven/v1/a/b.jar":
        assert client.tool("PUT", route, b"bad").status < 300
        assert [client.tool("DELETE", route).status for _ in range(2)] == [204, 204]
        assert client.tool("GET", route).status == 404
    assert client.api("PUT", "gradle/abc", b"bad").status == 201
    assert client.api("DELETE", "gradle/abc").status == 204
    assert client.api("GET", "gradle/abc").status == 404


def test_whatever_names_a_removed_blob_misses_too(far_stack):
    stack = far_stack()
    client = stack.client()
    api, body = Reapi.of(stack, client), os.urandom(KIB)
    id, _ = put(client)
    client.put_entry("names it", [id])
    api.write(digest(body), body)
    api.put_result(digest(b"action"), pb.ActionResult(stdout_digest=digest(body)))
    stack.once("upload")
    assert client.get_entry("names it").status == 200 and api.get_result(digest(b"action"))

    stack.ctl("rm", client.project, id)
    stack.ctl("rm", client.project, f"{sha256(body)}/{len(body)}")
    assert client.get_entry("names it").status == 404 and not api.get_result(digest(b"action"))
    assert api.missing([digest(body)])


def test_rm_takes_a_key_as_its_tool_prints_it(stack):
    client, key = stack.client(), sha256(b"key")
    paths = [f"ccache/{key[:2]}/{key[2:]}", f"sccache/{'/'.join(key[:3])}/{key}", f"metro/{key}"]
    for path in paths:
        assert client.tool("PUT", path, b"bad").status == 201
    for name in "A.zip", "B.zip":
        assert client.put_module(key, name, b"bad").status == 204

    stack.ctl("rm", client.project, "--tool", "metro", key)
    assert [client.tool("GET", path).status for path in paths] == [200, 200, 404]
    assert "removed 4\n" in stack.ctl("rm", client.project, key).stdout
    assert ls(stack, client.project) == {}


def test_rm_by_writer_takes_all_that_it_wrote_in_both_tiers_and_nothing_else(far_stack, far):
    far.set_delay(milliseconds=0)
    stack, project = far_stack(**SHARED), new_project()
    bad, similar = stack.add_token("pulls"), stack.add_token("pulls2")
    doomed = write_all(stack, project, "evicted", bad)
    kept = write_all(stack, project, "other", similar)
    elsewhere = write_all(stack, f"{project}2", "evicted", bad)
    stack.evict_all()
    doomed += write_all(stack, project, "queued", bad)

    before = ls(stack, project)
    dry = stack.ctl("rm", project, "--writer", "pulls", "--dry-run").stdout
    count = sum(item["writer"] == "token:pulls" for item in before.values())
    assert dry.endswith(f"would remove {count}\n") and ls(stack, project) == before

    stack.ctl("rm", project, "--writer", "pulls")
    assert {item["writer"] for item in ls(stack, project).values()} == {"token:pulls2"}
    stack.once()
    for node in stack, far_stack(**SHARED):
        assert hits(node, doomed + kept + elsewhere) == kept + elsewhere
    assert all(takes_the_right_value(stack, key) for key in doomed)
    assert stack.ctl("fsck").returncode == 0


def test_rm_by_age_goes_by_when_it_was_written_not_fetched(far_stack, faults):
    stack = far_stack(**faults.settings)
    client = stack.client()
    faults.set_clock(-600)
    old = put_many(client, 3)
    faults.set_clock(0)
    new = put_many(client, 3)
    stack.evict_all()
    assert serves(client, old | new)
    stack.once("hydrate")

    assert {key for _, key in ls(stack, client.project, "--since", "5m")} == set(new)
    assert "removed 3 from this node and 3 from S3" in stack.ctl(
        "rm", client.project, "--since", "5m").stdout
    assert serves(client, old) and {client.get_cas(id).status for id in new} == {404}


def test_a_removal_counts_before_its_sweep_and_outlives_a_killed_rm(far_stack, faults):
    stack, project = far_stack(**SHARED, **faults.settings), new_project()
    bad = stack.add_token("bad")
    keys = write_all(stack, project, "evicted", bad)
    stack.evict_all()
    keys += write_all(stack, project, "on disk", bad)
    unread = stack.client(project, bad)
    put_many(unread, 3)
    assert hits(stack, keys[-len(PROTOCOLS):])

    # It stops once the removal is recorded, at the first folder that it reads.
    with faults.on("open", f"{project}/", WAIT, program="larderctl"), contextlib.ExitStack() as end:
        rm = subprocess.Popen([stack.build / "larderctl", "--config", os.devnull, "rm", project,
                               "--writer", "bad"], env=stack.env())
        end.callback(rm.wait)
        end.callback(rm.kill)
        faults.wait_for_hit()
    assert hits(stack, keys) == []
    assert takes_the_right_value(stack, keys[-1]) and takes_the_right_value(stack, keys[0])

    stack.restart().once("clean")
    assert "token:bad" not in {item["writer"] for item in ls(far_stack(**SHARED), project).values()}
    assert len(stack.files()) == 2 and hits(stack, keys) == [keys[0], keys[-1]]


def test_a_file_that_a_crash_left_without_a_row_goes_with_any_writer(make_stack):
    stack = make_stack(worker=False)
    client, id = stack.client(), new_id()
    plant(stack.storage / cas_key(client, id), seconds_old=1)
    assert client.get_cas(id).status == 200
    stack.ctl("rm", client.project, "--writer", "anyone")
    assert client.get_cas(id).status == 404


def test_a_file_that_cannot_be_unlinked_misses_is_replaced_and_holds_up_no_other(
        make_stack, faults):
    stack = make_stack(worker=False, **faults.settings)
    client = stack.client(token=stack.add_token("bad"))
    stuck, *_ = sorted(put_many(client, 5))
    with faults.on("unlink", stuck, errno.EBUSY):
        assert stack.ctl("rm", client.project, "--writer", "bad", check=False).returncode == 1
        assert on_disk(stack) == {stuck} and client.get_cas(stuck).status == 404
        assert client.put_cas(stuck, b"right").status == 204
    stack.once("clean")
    assert client.get_cas(stuck).is_hit(b"right")


def test_an_upload_that_straddles_a_removal_comes_after_it(far_stack, faults):
    stack, id, body = far_stack(**faults.settings), new_id(), os.urandom(LARGE)
    client = stack.client(token=stack.add_token("slow"))
    with ThreadPoolExecutor(1) as thread:
        with faults.on("sync", ".larder/tmp/", WAIT, program="larder-fcgi"):
            upload = thread.submit(client.put_cas, id, body)
            faults.wait_for_hit()
            stack.ctl("rm", client.project, "--writer", "slow", check=False)
        assert upload.result().status == 204
    stack.evict_all()
    assert client.get_cas(id).is_hit(body)


def test_removing_one_writers_copy_leaves_anothers_later_version_in_s3(far_stack):
    first, second = far_stack(), far_stack()
    client = first.client(token=first.add_token("bad"))
    client.tool("PUT", "metro/key", b"bad")
    first.once("upload")
    second.client(client.project).tool("PUT", "metro/key", b"right")
    second.once("upload")
    first.ctl("rm", client.project, "--writer", "bad")
    assert client.tool("GET", "metro/key").is_hit(b"right")


def test_while_s3_is_down_rm_hides_the_key_and_the_worker_finishes(s3_stack, proxy, bucket):
    stack = s3_stack()
    client = stack.client()
    (one, _), (other, _) = put(client), put(stack.client(client.project, stack.add_token("bad")))
    stack.evict_all()

    proxy.rule = lambda exchange: exchange.refuse(403, "AccessDenied")
    assert "not complete" in stack.ctl("ls", client.project, check=False).stderr
    for args in [one], ["--writer", "bad"]:
        done = stack.ctl("rm", client.project, *args, check=False)
        assert done.returncode == 1 and "the worker will go on" in done.stderr
    proxy.rule = None
    assert [client.get_cas(id).status for id in (one, other)] == [404, 404]
    stack.once()
    assert bucket.keys() == []


def test_a_download_under_way_does_not_bring_a_removed_artifact_back(s3_stack, proxy):
    def hold_the_body(exchange):
        if exchange.method == "GET" and "list-type" not in exchange.target:
            exchange.forward()
            fetched.append(exchange)
            proxy.hold()

    stack, fetched = s3_stack(), []
    client = stack.client()
    id, _ = put(stack.client(client.project, stack.add_token("bad")))
    stack.evict_all()
    proxy.rule = hold_the_body
    with client.begin("GET", client.target(f"cas/{id}"), {}) as sock:
        wait_for(lambda: fetched)
        stack.ctl("rm", client.project, "--writer", "bad")
        proxy.released.set()
        assert b" 404 " in sock.recv(64)
    stack.once()
    assert stack.files() == []


@pytest.mark.parametrize("args, status, said", [
    ([], 2, "clean empties a whole project"),
    (["--tool", "grade"], 2, "they are bazel, ccache"),
    (["--since", "2"], 2, "a duration such as"),
    (["--writer", ""], 2, "--writer"),
    (["--wirter", "x"], 2, "unexpected argument --wirter"),
    (["--tool", "gradle", "../../x"], 2, "cannot be a key of gradle"),
    (["nosuchkey"], 1, "nothing in"),
    (["--writer", "nobody"], 1, "nothing in"),
])
def test_a_slip_removes_nothing_and_says_so(stack, args, status, said):
    client = stack.client()
    stored = put_many(client, 2)
    done = stack.ctl("rm", client.project, *args, check=False)
    assert done.returncode == status and said in done.stderr
    assert serves(client, stored)


def test_ls_shows_the_newest_first_and_narrows_by_tool_key_and_writer(stack):
    client = stack.client()
    client.tool("PUT", "gradle/first", b"1")
    stack.client(client.project, stack.add_token("ls-ci")).tool("PUT", "nx/v1/cache/42", b"22")
    head, newer, older = stack.ctl("ls", client.project).stdout.splitlines()
    assert head.split()[2:] == ["SIZE", "WHERE", "TOOL", "WRITER", "KEY"]
    assert newer.split()[2:] == ["2", "B", "disk", "nx", "token:ls-ci", "42"]
    assert older.endswith(" first")
    for args in ["--tool", "nx"], ["42"], ["--key", "42"], ["--writer", "token:ls-ci"]:
        assert list(ls(stack, client.project, *args)) == [("nx", "42")]
