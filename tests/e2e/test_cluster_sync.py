"""CLUSTER_SYNC_INTERVAL: cleans and removals reach every node through the bucket."""
import json
import time

import pytest

from harness import new_project, wait_for
from harness.model import Key, body_of
from harness.protocols import ask, hits, write_all
from harness.store import cas_key, put, put_many, queued, serves
from harness.sync import wait_until_heard

SETTINGS = dict(CLUSTER_SYNC_INTERVAL="200ms", KEY_VALUE_SHARED="true")
FOLDER = ".larder/removals/"
DAY_MS = 24 * 3600 * 1000


@pytest.fixture
def node(s3_stack):
    return lambda **options: s3_stack(**SETTINGS | options)


def remove(stack, how, keys):
    project = keys[0].project
    if how == "clean":
        assert stack.client(project).clean().status == 204
    elif how == "DELETE":
        for key in keys:
            ask(stack, key, "delete")
    else:
        assert "other nodes will hear within" in stack.ctl("rm", project, "--writer", "bad").stdout


@pytest.mark.parametrize("how", ["clean", "DELETE", "rm"])
def test_another_node_drops_its_copies_with_no_worker_and_spares_what_came_later(node, how):
    first, second, project = node(), node(), new_project()
    bad = second.add_token("bad")
    keys = write_all(second, project, "uploaded", bad)
    second.once("upload")
    keys += write_all(second, project, "queued", bad)
    elsewhere = write_all(second, f"{project}2", "queued", bad)

    remove(first, how, keys)
    later = write_all(second, project, "later", bad)
    keys.remove(overwritten := Key(project, "metro", "queued"))
    ask(second, overwritten, "put", body_of(overwritten, 1), token=bad)
    later.append(overwritten)
    wait_until_heard(first, [second])
    assert hits(second, keys + later + elsewhere) == later + elsewhere
    assert "heard that " in second.log()

    for stack in second, first:
        stack.once()
    third = node(CLUSTER_SYNC_INTERVAL=None)
    assert hits(third, keys + later + elsewhere) == later + elsewhere


def test_the_right_value_from_another_node_outlives_a_late_delete(node):
    first, second = node(), node()
    client = first.client()
    assert client.tool("PUT", "gradle/key", b"bad").status == 201
    first.once("upload")
    assert client.tool("DELETE", "gradle/key").status == 204
    wait_until_heard(first, [second])

    assert second.client(client.project).tool("PUT", "gradle/key", b"right").status == 201
    second.once("upload")
    first.once("upload")
    assert client.tool("GET", "gradle/key").is_hit(b"right")


def test_a_node_that_was_down_catches_up_before_it_serves_or_uploads(node, bucket, proxy):
    first = node()
    second, third = (node(CLUSTER_SYNC_INTERVAL="1h") for _ in range(2))
    client = second.client()
    served, unsent = put_many(client, 2), put_many(third.client(client.project), 2)
    second.stop(), third.stop()
    assert "other nodes will hear within" in first.ctl("clean", client.project).stdout

    def slow_and_flaky(exchange):
        if "list-type" in exchange.target:
            time.sleep(0.3)  # longer than a node needs to start
        elif exchange.method == "GET" and not refused:
            refused.append(exchange.refuse(503, "SlowDown"))

    first.stop()
    refused, proxy.rule = [], slow_and_flaky
    second.start()
    assert {second.client(client.project).get_cas(id).status for id in served} == {404}
    third.once("upload")
    third.once("upload")
    assert refused and bucket.keys(client.project) == [] and queued(third) == []
    assert not any(id in exchange.target for id in unsent
                   for exchange in proxy.seen if exchange.method == "PUT")


def test_an_idle_node_makes_one_request_an_interval(node, proxy):
    stack = node()
    stack.client().tool("DELETE", "gradle/key")
    wait_until_heard(stack, [stack])
    stack.stop()
    proxy.seen.clear()
    runs = stack.start().metric("job_runs_total", task="sync")
    began = time.monotonic()
    wait_for(lambda: stack.metric("job_runs_total", task="sync") >= runs + 4)
    stack.stop()
    assert {(each.method, "start-after" in each.target) for each in proxy.seen} == {("GET", True)}
    assert 4 <= len(proxy.seen) <= runs + 1 + (time.monotonic() - began) / 0.2


def test_without_the_setting_nothing_is_asked_or_announced(s3_stack, proxy, bucket):
    stack = s3_stack()
    assert stack.client().tool("DELETE", "gradle/key").status == 204
    assert stack.client().clean().status == 204
    stack.once()
    assert bucket.keys() == [] and not any(".larder" in each.target for each in proxy.seen)


def test_a_node_that_cannot_reach_the_bucket_serves_says_so_and_announces_later(
        node, proxy, bucket):
    first, second = node(), node(**bucket.settings())
    client, far_client = first.client(), second.client()
    here, there = put_many(client, 2), put_many(far_client, 2)

    proxy.rule = lambda exchange: exchange.refuse(503, "SlowDown")
    first.restart(S3_LOOKUP_TIMEOUT="200ms")
    assert serves(client, here)
    assert first.client(far_client.project).clean().status == 204
    wait_for(lambda: "behind the other nodes" in first.ctl("status", check=False).stdout)
    assert "cannot sync with the other nodes" in first.log()
    assert first.metric("job_failures_total", task="sync") > 0 and serves(far_client, there)

    proxy.rule = None
    first.restart(S3_LOOKUP_TIMEOUT="1m")
    wait_until_heard(first, [second])
    assert {far_client.get_cas(id).status for id in there} == {404}


def test_old_announcements_go_and_a_node_that_missed_them_drops_its_copies(node, bucket):
    stack = node()
    client = stack.client()
    (kept, body), (gone, _) = put(client), put(client)
    stack.once("upload")
    client.tool("DELETE", "gradle/key")
    wait_until_heard(stack, [stack])
    [recent] = bucket.keys(FOLDER)
    stack.stop()

    long_ago = int(time.time() * 1000) - 8 * DAY_MS
    bucket.put(f"{FOLDER}{long_ago:015}-0.json", b"{}")
    bucket.delete(cas_key(client, gone))
    stack.sql("UPDATE removals SET noted_at = ?", long_ago)
    stack.once("maintain")
    assert bucket.keys(FOLDER) == [recent] and stack.sql("SELECT * FROM removals") == []

    stack.sql("UPDATE facts SET value = ? WHERE name = 'heard'", long_ago)
    stack.start()
    assert client.get_cas(gone).status == 404 and client.get_cas(kept).is_hit(body)
    assert "drops its own copies" in stack.log()


def test_a_malformed_announcement_removes_nothing_and_holds_up_no_other(node, bucket):
    stack, now = node(), time.time_ns()
    client = stack.client()
    (kept, body), (removed, _) = put(client), put(client)
    sound = dict(id=1, path=cas_key(client, removed), writer="", since_ns=0, by="user:x",
                 until_ns=time.time_ns())
    wrong = [dict(path=path) for path in ("", "../", f"{client.project}/../", client.project[:-3])]
    wrong += [dict(path=f"{client.project}/", **each) for each in (
        dict(until_ns=2 * now), dict(writer=None), dict(by="a\nb"))]
    removals = [{**sound, "id": id, **each} for id, each in enumerate(wrong, 2)] + [sound]
    bucket.put(f"{FOLDER}{now // 10**6:015}-1.json", b"[not JSON")
    bucket.put(f"{FOLDER}{now // 10**6:015}-2.json", json.dumps(dict(format=1, removals=removals)))

    wait_for(lambda: client.get_cas(removed).status == 404)
    stack.once("clean")
    assert client.get_cas(kept).is_hit(body) and stack.log().count("is malformed") == 2
