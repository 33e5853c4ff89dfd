"""Action results and trees over gRPC, on disk and in S3."""
import os
import threading

import pytest

from harness import KIB, MIB, wait_for
from harness.reapi import Code, Reapi, code_of, digest, pb

ACTION = digest(b"an action that is never uploaded")


@pytest.fixture
def api(stack):
    return Reapi.of(stack, stack.client())


def directory(files=(), directories=()):
    return pb.Directory(
        files=[dict(name=f"f{i}", digest=each) for i, each in enumerate(files)],
        directories=[dict(name=f"d{i}", digest=digest(each.SerializeToString()))
                     for i, each in enumerate(directories)])


def store_outputs(api):
    """A result that names a blob in every way there is, and those blobs."""
    file, out, err, in_root, in_child, in_walked = api.put(*(os.urandom(50) for _ in range(6)))
    child, leaf = directory([in_child]), directory([in_walked])
    tree = pb.Tree(root=directory([in_root], [child]), children=[child])
    parts = api.put(*(each.SerializeToString() for each in (tree, directory([], [leaf]), leaf)))
    result = pb.ActionResult(
        output_files=[dict(path="z", digest=file), dict(path="a", digest=digest(b""))],
        output_directories=[dict(path="t", tree_digest=parts[0]),
                            dict(path="r", root_directory_digest=parts[1])],
        stdout_digest=out, stderr_digest=err, exit_code=3, from_the_future="kept")
    return result, [file, out, err, in_root, in_child, in_walked, *parts]


def blob_key(api, blob):
    return f"{api.instance}/blobs/{blob.hash[:2]}/{blob.hash[2:4]}/{blob.hash}"


def test_result_comes_back_as_it_went_in(api):
    result, _ = store_outputs(api)
    assert api.get_result(ACTION) is None
    assert api.put_result(ACTION, result) == result == api.get_result(ACTION)
    api.put_result(ACTION, pb.ActionResult())
    assert api.get_result(ACTION) == pb.ActionResult()


def test_result_misses_while_any_blob_is_gone(stack, api):
    client = stack.client(api.instance)
    result, blobs = store_outputs(api)
    api.put_result(ACTION, result)
    for blob in blobs:
        path = stack.storage / blob_key(api, blob)
        data = path.read_bytes()
        path.unlink()
        assert api.get([blob]) == [None] and api.get_result(ACTION) is None
        assert client.tool("GET", f"bazel/ac/{ACTION.hash}").status == 404
        api.put(data)
        assert api.get_result(ACTION) == result
    assert client.tool("GET", f"bazel/ac/{ACTION.hash}").is_hit(result.SerializeToString())


def test_result_with_an_invalid_digest_is_refused(api):
    result = pb.ActionResult(output_files=[dict(path="a", digest=dict(hash="../x", size_bytes=1))])
    assert code_of(api.put_result, ACTION, result) == Code.INVALID_ARGUMENT
    assert code_of(api.put_result, None, pb.ActionResult()) == Code.INVALID_ARGUMENT
    assert api.get_result(ACTION) is None


def test_outputs_are_inlined_on_request_within_a_bound(api):
    bodies = [b"small", os.urandom(2 * MIB), b"other"]
    files = [dict(path=f"p{i}", digest=blob, is_executable=True)
             for i, blob in enumerate(api.put(*bodies))]
    api.put_result(ACTION, pb.ActionResult(output_files=files, from_the_future="kept"))
    for wanted, contents in (
            ([], [b""] * 3), (["p2"], [b"", b"", b"other"]), (["*"], [b"small", b"", b"other"])):
        result = api.get_result(ACTION, inline_output_files=wanted)
        assert [file.contents for file in result.output_files] == contents
        assert result.from_the_future == "kept" and result.output_files[0].is_executable


def test_an_invalid_or_absent_result_leaves_the_good_one(api):
    (blob,) = api.put(b"output")
    good = pb.ActionResult(output_files=[dict(path="../beside", digest=blob)],
                           output_directories=[dict(tree_digest=digest(b""))],
                           output_symlinks=[dict(path="link", target="/absolute")])
    api.put_result(ACTION, good)
    for bad in [
        None, dict(output_files=[dict(digest=blob)]), dict(output_files=[dict(path="a")]),
        dict(output_files=[dict(path="/a", digest=blob)]),
        dict(output_files=[dict(path="a", digest=blob, contents=b"OUTPUT")]),
        dict(output_directories=[dict(path="a")]),
        dict(output_directories=[dict(path="/a", tree_digest=blob)]),
        dict(output_symlinks=[dict(path="a")]), dict(output_symlinks=[dict(target="a")]),
        dict(output_file_symlinks=[dict(path="/a", target="b")]),
        dict(stderr_raw=b"other", stderr_digest=blob),
    ]:
        assert code_of(api.put_result, ACTION, bad) == Code.INVALID_ARGUMENT, bad
    assert api.get_result(ACTION) == good


def test_inline_bytes_become_blobs_and_come_back_on_request(api):
    bodies = [b"file", b"out", b"err"]
    file, out, err = map(digest, bodies)
    lean = pb.ActionResult(output_files=[dict(path="a", digest=file, is_executable=True)],
                           stdout_digest=out, stderr_digest=err, from_the_future="kept")
    full = pb.ActionResult(stdout_raw=b"out", stderr_raw=b"err")
    full.MergeFrom(lean)
    full.output_files[0].contents = b"file"
    assert api.put_result(ACTION, full) == api.get_result(ACTION) == lean
    assert api.get([file, out, err]) == bodies
    assert api.get_result(
        ACTION, inline_stdout=True, inline_stderr=True, inline_output_files=["a"]) == full
    only = api.get_result(ACTION, inline_stderr=True)
    assert (only.stdout_raw, only.stderr_raw, only.output_files[0].contents) == (b"", b"err", b"")


def test_inlining_keeps_a_reply_within_the_usual_limit(api):
    files = [dict(path="a", digest=each) for each in api.put(*map(os.urandom, [100 * KIB] * 10))]
    api.put_result(ACTION, pb.ActionResult(output_files=files, from_the_future="x" * 3_400_000))
    result = api.get_result(ACTION, inline_output_files=["*"])
    assert 4 * MIB - 101 * KIB < result.ByteSize() <= 4 * MIB


def test_a_huge_result_is_checked_over_http_too(stack, api):
    client, path = stack.client(api.instance), f"bazel/ac/{ACTION.hash}"
    result = pb.ActionResult(output_files=[dict(path="a", digest=digest(b"output"))],
                             stdout_raw=bytes(9 * MIB)).SerializeToString()
    assert client.tool("PUT", path, result).status == 200
    assert client.tool("GET", path).status == 404
    api.put(b"output")
    assert client.tool("GET", path).is_hit(result)
    for other in b"\xcc\xac" + result, b"\x08" + b"\xff" * 9 * MIB:
        assert client.tool("PUT", path, other).status == 200
        assert client.tool("GET", path).is_hit(other)


def test_tree_is_listed_once_each_in_pages(api):
    leaves = [directory([digest(bytes([i]))]) for i in range(5)]
    lost, twice = directory([digest(b"lost")]), directory([], leaves)
    root = directory([], [twice, lost, twice])
    top, *_ = api.put(*(each.SerializeToString() for each in (root, twice, *leaves)))

    pages = api.call("GetTree", root_digest=top, page_size=3)
    assert [each for page in pages for each in page.directories] == [root, twice, *leaves]
    assert [bool(page.next_page_token) for page in pages] == [True, True, False]
    rest = api.call("GetTree", root_digest=top, page_token=pages[0].next_page_token)
    assert list(rest[0].directories) == leaves[1:]
    assert code_of(api.call, "GetTree", root_digest=digest(b"absent")) == Code.NOT_FOUND


def test_hits_and_find_missing_renew_blobs(make_stack):
    stack = make_stack(worker=False)
    api = Reapi.of(stack, stack.client())
    named, asked, *others = [api.put(os.urandom(100 * KIB))[0] for _ in range(10)]
    api.put_result(ACTION, pb.ActionResult(output_files=[dict(path="out", digest=named)]))
    assert api.get_result(ACTION) and api.missing([asked]) == []
    stack.once("evict", STORAGE_MAX_SIZE="1M")
    assert api.missing([named, asked, others[0], others[-1]]) == [others[0]]


def test_clean_covers_blobs_and_results(stack, api):
    result, blobs = store_outputs(api)
    api.put_result(ACTION, pb.ActionResult(exit_code=1))
    assert stack.client(api.instance).clean().status == 204
    assert api.get_result(ACTION) is None and api.missing(blobs) == blobs


def test_everything_is_served_from_s3_by_an_empty_node(make_stack, bucket):
    first = make_stack(worker=False, **bucket.settings())
    api = Reapi.of(first, first.client())
    result, blobs = store_outputs(api)
    bodies, large = api.get(blobs), os.urandom(MIB)
    api.write(digest(large), large)
    api.put_result(ACTION, result)
    first.once("upload")

    second = make_stack(worker=False, FCGI_THREADS=8, **bucket.settings())
    api = Reapi.of(second, second.client(api.instance))
    absent = digest(b"absent")
    assert api.missing([*blobs, absent]) == [absent]
    assert api.get([*blobs, absent]) == [*bodies, None]
    assert api.read(digest(large), read_offset=5) == large[5:]
    assert api.get_result(ACTION) == result
    assert second.metric("hits_total", protocol="grpc", tier="s3") == len(blobs) + 2
    second.once("hydrate")
    wait_for(lambda: len(second.files()) == len(blobs) + 2)


def test_a_result_does_not_rely_on_what_the_index_believes_of_s3(make_stack, bucket):
    stack = make_stack(worker=False, **bucket.settings())
    api = Reapi.of(stack, stack.client())
    result, blobs = store_outputs(api)
    api.put_result(ACTION, result)
    stack.evict_all()
    bucket.delete(blob_key(api, blobs[0]))
    assert api.missing(blobs) == []
    assert api.get_result(ACTION) is None and api.missing(blobs) == blobs[:1]


def test_what_the_index_knows_costs_no_s3_call(make_stack, bucket, proxy):
    stack = make_stack(worker=False, **bucket.settings(proxy.port))
    api = Reapi.of(stack, stack.client())
    evicted = api.put(*(os.urandom(9) for _ in range(5)))
    stack.evict_all()
    local, foreign = api.put(b"local"), digest(b"foreign")
    bucket.put(blob_key(api, foreign), b"foreign")
    proxy.seen.clear()
    for _ in range(2):
        assert api.missing([*evicted, *local, foreign]) == []
    assert len(proxy.seen) == 1


def test_s3_is_asked_in_parallel_and_within_a_deadline(make_stack, bucket, proxy):
    stack = make_stack(worker=False, **bucket.settings(proxy.port))
    api = Reapi.of(stack, stack.client())
    blobs = [digest(bytes([i])) for i in range(16)]
    for i, blob in enumerate(blobs):
        bucket.put(blob_key(api, blob), bytes([i]))
    together = threading.Barrier(len(blobs))
    proxy.rule = lambda exchange: together.wait(30)
    assert api.missing(blobs) == []

    stack.restart(S3_LOOKUP_TIMEOUT="2s")
    api = Reapi.of(stack, stack.client())
    proxy.rule = lambda exchange: (proxy.hold(), exchange.refuse(503, "SlowDown"))
    proxy.seen.clear()
    local, unknown = api.put(b"local"), [digest(b"%d" % i) for i in range(5000)]
    assert api.missing(unknown + local) == unknown

    # Once S3 has failed one group of 512, the others do not ask it.
    first_group = {blob.hash for blob in unknown[:512]}
    assert {each.target[-64:] for each in wait_for(lambda: list(proxy.seen))} <= first_group


def test_read_that_s3_cuts_is_broken_off(make_stack, bucket, proxy):
    stack = make_stack(worker=False, S3_LOOKUP_TIMEOUT="2s", **bucket.settings(proxy.port))
    api = Reapi.of(stack, stack.client())
    (blob,) = api.put(os.urandom(MIB))
    stack.evict_all()

    def cut_and_never_resume(exchange):
        exchange.cut_at = MIB // 2
        if "Range" in exchange.headers:
            exchange.refuse(503, "SlowDown")

    proxy.rule = cut_and_never_resume
    assert code_of(api.read, blob) not in (Code.OK, Code.NOT_FOUND)
    (reply,) = api.call("BatchReadBlobs", digests=[blob]).responses
    assert (reply.status.code, reply.data) == (Code.UNAVAILABLE.value[0], b"")
