"""Large and swollen requests, many at once, leave a process under 48 MiB."""
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, new_id
from harness.jwts import SETTINGS, hs512
from harness.processes import memory
from harness.reapi import Reapi, digest, pb

pytestmark = pytest.mark.uninstrumented


@pytest.fixture
def stack(make_stack, tuist):
    return make_stack(worker=False, FCGI_PROCESSES=1, SERVER_URL=tuist.url, **SETTINGS)


def peak(stack):
    return memory(stack.pool_pids(), "VmHWM")


def at_once(count, work):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(work, range(count)))


def compact(value):
    return json.dumps(value, separators=(",", ":"))


def test_json_of_many_tiny_values_is_refused(stack):
    client = stack.client(token=stack.add_token("--read-only"))
    objects = "[" + ",".join(["{}"] * 349000) + "]"
    for body in '{"hashes":%s}' % objects, """{'"':%s}""" % objects:
        replies = at_once(8, lambda _: client.tool("POST", "turbo/v8/artifacts", body))
        assert all(reply.is_error(413) for reply in replies)
    for body in '{"cas_id":"id","entries":%s}' % objects, '{"entries":[%s]}' % objects:
        assert stack.client().api("PUT", "keyvalue", body).is_error(413)
    assert peak(stack) < 48 * MIB


def test_the_largest_json_bodies_are_served(stack):
    client, hashes = stack.client(), [f"{number:0100}" for number in range(10000)]
    entries = [{"value": "x"}] * 74000

    def work(number):
        reply = client.tool("POST", "turbo/v8/artifacts", compact({"hashes": hashes}))
        assert reply.json() == dict.fromkeys(hashes)
        id = new_id()
        body = compact({"cas_id": id, "entries": entries})
        assert client.api("PUT", "keyvalue", body).status == 204
        assert client.get_entry(id).json() == {"entries": entries}

    at_once(8, work)
    assert peak(stack) < 48 * MIB


def test_a_long_reply_of_the_auth_server_is_not_kept(stack, tuist):
    reply = compact({"projects": [{}] * 100000 + [{"full_name": "acme/app"}]}).encode()
    tuist.answer = lambda call: (200, reply)
    assert stack.client("acme/app", "good").get_cas("absent").status == 404
    assert stack.client("acme/other", "good").get_cas("absent").status == 403
    assert peak(stack) < 48 * MIB


def test_the_claims_of_a_forged_jwt_are_not_parsed(stack):
    assert stack.client(token="wrong").get_cas("absent").status == 401
    before = peak(stack)
    forged = hs512({"claims": [{}] * 5000}).rpartition(".")[0] + ".AAAA"
    assert stack.client(token=forged).get_cas("absent").status == 401
    assert peak(stack) - before < 2 * MIB, "parsed, they take 4 MB"


def test_the_largest_batches_and_messages_are_served(stack):
    client, data = stack.client(), os.urandom(MIB) * 64
    blob = digest(data)

    def work(number):
        api = Reapi.of(stack, client)
        if number % 2 == 0:
            api.put(data)
        else:
            assert api.write_messages([dict(resource_name=api.name(blob, upload=True), data=data,
                                            finish_write=True)]) == len(data)
        assert api.get([blob]) == [data]

    at_once(4, work)
    assert peak(stack) < 48 * MIB


def test_the_longest_lists_of_digests_are_served(stack):
    api = Reapi.of(stack, stack.client())
    absent = [digest(b"%d" % number) for number in range(99999)]
    (stored,) = api.put(b"stored")
    find = pb.FindMissingBlobsRequest(
        instance_name=api.instance, blob_digests=absent + [stored]).SerializeToString()
    missing = pb.FindMissingBlobsResponse(missing_blob_digests=absent).SerializeToString()
    assert at_once(4, lambda _: list(api.raw("FindMissingBlobs", [find]))) == [[missing]] * 4
    assert api.get(absent + [stored]) == [None] * len(absent) + [b"stored"]
    assert peak(stack) < 48 * MIB


def test_large_results_and_trees_are_served(stack):
    api, action = Reapi.of(stack, stack.client()), digest(b"action")
    (blob,) = api.put(b"output")
    directory = pb.Directory(files=[dict(name="n" * 400, digest=blob)] * 50000)
    root, tree = api.put(directory.SerializeToString(), pb.Tree(root=directory).SerializeToString())
    result = pb.ActionResult(output_files=[dict(path="p" * 300, digest=blob)] * 20000,
                             output_directories=[dict(tree_digest=tree)])
    assert api.put_result(action, result) == result
    assert at_once(2, lambda _: api.get_result(action)) == [result] * 2
    (page,) = api.call("GetTree", root_digest=root)
    assert list(page.directories) == [directory]
    assert peak(stack) < 48 * MIB
