"""Writes over gRPC that are not the usual ones: partial, too large, or in unusual zstd."""
import os
import threading

import grpc
import pytest
import zstandard

from harness import MIB, jwts, wait_for
from harness.processes import memory
from harness.reapi import PATHS, Code, Reapi, code_of, digest, pb


@pytest.fixture
def api(stack):
    return Reapi.of(stack, stack.client())


def refusal(call, *args, **options):
    with pytest.raises(grpc.RpcError) as caught:
        call(*args, **options)
    return caught.value


def with_window(data, log):
    """A frame that does not say its size, and so needs all of its window."""
    packer = zstandard.ZstdCompressor(
        compression_params=zstandard.ZstdCompressionParameters(window_log=log)).compressobj()
    return packer.compress(data) + packer.flush()


@pytest.mark.parametrize("zstd", [False, True])
def test_a_partial_write_succeeds_only_for_a_stored_blob(api, zstd):
    data = os.urandom(2000)
    name, size = api.name(digest(data), zstd, upload=True), -1 if zstd else len(data)
    sent = zstandard.compress(data) if zstd else data
    partial = [[dict(resource_name=name)], [dict(resource_name=name, data=sent[:9])],
               [dict(resource_name=name, write_offset=size, finish_write=True)],
               [dict(resource_name=name, write_offset=5, data=sent[5:9]),
                dict(write_offset=9, data=sent[9:], finish_write=True)]]
    for messages in partial:
        assert code_of(api.write_messages, messages) == Code.INVALID_ARGUMENT
    api.put(data)
    assert api.call("QueryWriteStatus", resource_name=name).committed_size == size
    assert [api.write_messages(messages) for messages in partial] == [size] * len(partial)
    assert code_of(api.write_messages, [dict(resource_name=name + "1")]) == Code.INVALID_ARGUMENT


def test_a_blob_over_the_limit_is_not_worth_a_retry(make_stack):
    stack = make_stack(worker=False, MAX_ARTIFACT_SIZE=100)
    api, data = Reapi.of(stack, stack.client()), bytes(101)
    assert code_of(api.write, digest(data), data) == Code.INVALID_ARGUMENT
    assert api.update([dict(digest=digest(data), data=data)]) == [Code.INVALID_ARGUMENT.value[0]]


def test_what_is_not_supported_is_named(api):
    data = os.urandom(100)
    blob, wide = digest(data), with_window(data, 25)
    for tail, word in [(f"blobs/blake3/{blob.hash}", "SHA-256"), (f"blobs/{'a' * 40}", "SHA-256"),
                       (f"compressed-blobs/zstd/{'a' * 128}", "SHA-256"),
                       (f"compressed-blobs/brotli/{blob.hash}", "zstd"), ("blobs/x", "HASH/SIZE")]:
        name = f"{api.instance}/uploads/u/{tail}/100"
        assert word in refusal(api.write_messages, [dict(resource_name=name)]).details()
    assert "window" in refusal(api.write, blob, wide, zstd=True).details()

    replies = api.call("BatchUpdateBlobs", requests=[
        dict(digest=dict(hash="a" * 40, size_bytes=100), data=data),
        dict(digest=blob, data=data, compressor=2), dict(digest=blob, data=wide, compressor=1)])
    for reply, word in zip(replies.responses, ["SHA-256", "zstd", "window"], strict=True):
        assert reply.status.code == 3 and word in reply.status.message


def test_a_compressed_message_is_told_what_is_accepted(stack):
    headers = {"Content-Type": "application/grpc", "grpc-encoding": "gzip"}
    reply = stack.client().request("POST", PATHS["GetCapabilities"], b"\1\0\0\0\1x", headers)
    assert reply.headers["X-Larder-Grpc-Status"] == str(Code.UNIMPLEMENTED.value[0])
    assert reply.headers["grpc-accept-encoding"] == "identity"


def test_a_billing_refusal_says_so_in_its_trailers(make_stack):
    stack = make_stack(worker=False, **jwts.SETTINGS)
    token = jwts.hs512(jwts.claims(cache_payment_required=["acme"]))
    for project, reason in ("acme/app", "payment_required"), ("other/app", None):
        error = refusal(Reapi(stack.grpc_port, token, project).missing, [])
        assert error.code() == Code.PERMISSION_DENIED
        assert dict(error.trailing_metadata()).get("tuist-refusal-reason") == reason


@pytest.mark.parametrize("split", range(0, 8))
def test_frames_may_widen_their_window_and_be_split_anywhere(api, split):
    parts = [os.urandom(1000) * 500 for _ in range(4)]
    frames = [with_window(part, log) for part, log in zip(parts, (20, 23, 24, 20))]
    data, packed, cut = b"".join(parts), b"".join(frames), len(frames[0]) + split
    assert api.write_messages([
        dict(resource_name=api.name(digest(data), zstd=True, upload=True), data=packed[:cut]),
        dict(write_offset=cut, data=packed[cut:], finish_write=True)]) == len(packed)
    assert api.read(digest(data)) == data


@pytest.mark.uninstrumented
@pytest.mark.parametrize("log, count", [(24, 6), (21, 30)])
def test_the_windows_of_open_writes_are_bounded_in_sum(make_stack, log, count):
    stack = make_stack(worker=False, FCGI_PROCESSES=1)
    api, go_on = Reapi.of(stack, stack.client()), threading.Event()

    def messages(blob, packed):
        yield pb.WriteRequest(resource_name=api.name(blob, zstd=True, upload=True), data=packed)
        go_on.wait(120)
        yield pb.WriteRequest(write_offset=len(packed), finish_write=True)

    calls, sent = [], 0
    for _ in range(count):
        data = os.urandom(1024) * (1 << log - 10) + b"end"
        packed = with_window(data, log)
        sent += len(packed)
        calls.append(api.raw("Write", map(
            pb.WriteRequest.SerializeToString, messages(digest(data), packed))))
    wait_for(lambda: stack.metric("received_bytes_total", protocol="grpc") > sent)
    go_on.set()
    assert [code_of(list, call) for call in calls] == [Code.OK] * count
    assert memory(stack.pool_pids(), "VmHWM") < 48 * MIB
