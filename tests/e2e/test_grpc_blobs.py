"""Blobs over gRPC: batches, streams, and what is refused."""
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
import zstandard

from harness import KIB, MIB, sha256, wait_for
from harness.reapi import API, PATHS, Code, Reapi, code_of, digest, pb

INVALID = Code.INVALID_ARGUMENT.value[0]
ZSTD = 1


@pytest.fixture
def api(stack):
    return Reapi.of(stack, stack.client())


def unzstd(data):
    return zstandard.ZstdDecompressor().decompressobj().decompress(data)


def peak_memory(stack):
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in stack.pool_pids())
    return sum(int(status.split("VmHWM:")[1].split()[0]) * KIB for status in statuses)


def test_capabilities(api):
    reply = api.call("GetCapabilities")
    cache = reply.cache_capabilities
    assert cache.digest_functions == [1] and cache.action_cache_update_capabilities.update_enabled
    assert cache.supported_compressors == cache.supported_batch_update_compressors == [ZSTD]
    assert 0 < cache.max_batch_total_size_bytes < 4 * MIB
    assert (reply.low_api_version.major, reply.low_api_version.minor) == (2, 0)
    assert (reply.high_api_version.major, reply.high_api_version.minor) == (2, 3)


@pytest.mark.parametrize("path", [
    API + "ContentAddressableStorage/SplitBlob", API + "Execution/Execute",
    "/grpc.health.v1.Health/Watch"])
def test_other_calls_are_unimplemented(api, path):
    assert code_of(lambda: list(api.raw(path, [b""]))) == Code.UNIMPLEMENTED


def test_empty_blob_always_exists(api):
    empty = digest(b"")
    assert api.missing([empty]) == [] and api.get([empty]) == [b""]
    assert api.read(empty) == unzstd(api.read(empty, zstd=True)) == b""
    assert api.write(empty, b"") == 0 and api.put(b"")


def test_blob_is_known_by_hash_and_size(api):
    (right,) = api.put(b"twelve bytes")
    wrong = [pb.Digest(hash=right.hash, size_bytes=size) for size in (0, 11, 13)]
    assert api.missing([right, *wrong]) == wrong
    assert api.get([right, *wrong]) == [b"twelve bytes", None, None, None]
    assert code_of(api.read, wrong[1]) == Code.NOT_FOUND


def test_bad_blobs_of_a_batch_fail_alone(stack, api):
    good, other = os.urandom(100), os.urandom(100)
    bomb = zstandard.compress(good + bytes(50 * MIB))
    assert api.update([
        dict(digest=digest(other), data=good),
        dict(digest=pb.Digest(hash=sha256(other), size_bytes=99), data=other),
        dict(digest=pb.Digest(hash="../../x", size_bytes=100), data=other),
        dict(digest=pb.Digest(hash=sha256(other).upper(), size_bytes=100), data=other),
        dict(digest=digest(other), data=bomb, compressor=ZSTD),
        dict(digest=digest(other), data=zstandard.compress(other)[:-1], compressor=ZSTD),
        dict(digest=digest(other), data=other, compressor=2),
        dict(digest=digest(good), data=zstandard.compress(good), compressor=ZSTD),
        dict(digest=digest(good), data=good),
    ]) == [INVALID] * 7 + [0, 0]
    assert [path.read_bytes() for path in stack.files(api.instance)] == [good]
    assert api.update([dict(digest=digest(good), data=other)]) == [INVALID]


def test_malformed_digests_and_other_functions_are_invalid(api):
    for bad in dict(hash="ab"), dict(hash="g" * 64), dict(hash="a" * 64, size_bytes=-1):
        assert code_of(api.missing, [bad]) == code_of(api.get, [bad]) == Code.INVALID_ARGUMENT
    assert code_of(api.missing, [digest(b"x")], digest_function=9) == Code.INVALID_ARGUMENT


def test_batches_are_bounded(api):
    huge = [pb.Digest(hash="a" * 64, size_bytes=size) for size in (40 * MIB, 2 ** 63 - 1)]
    assert code_of(api.get, huge[:1] * 2) == code_of(api.get, huge[1:] * 2) == Code.INVALID_ARGUMENT
    assert code_of(api.missing, [digest(b"x")] * 100001) == Code.INVALID_ARGUMENT
    assert code_of(api.put, bytes(73 * MIB)) == Code.INVALID_ARGUMENT

    swollen = [dict(digest=huge[0], data=b"", compressor=ZSTD)] * 7
    assert code_of(api.update, swollen) == Code.INVALID_ARGUMENT
    assert code_of(api.missing, [dict(hash="a" * 17 * MIB)]) == Code.INVALID_ARGUMENT

    # Four million digests of two bytes each.
    swarm = pb.FindMissingBlobsRequest(instance_name=api.instance).SerializeToString()
    swarm += b"\x12\x00" * (4 * MIB)
    assert code_of(lambda: list(api.raw("FindMissingBlobs", [swarm]))) == Code.INVALID_ARGUMENT


def test_streams_plain_and_zstd_meet(api):
    first, second = os.urandom(MIB) * 3 + b"end", bytes(5 * MIB) + os.urandom(99)
    packed = zstandard.compress(second[:MIB]) + zstandard.compress(second[MIB:])
    assert api.write(digest(first), first) == len(first)
    assert api.write(digest(second), packed, zstd=True) == len(packed)
    assert api.write(digest(second), packed, zstd=True) == -1
    assert api.write(digest(second), second) == len(second)
    assert unzstd(api.read(digest(first), zstd=True)) == first
    assert api.read(digest(second)) == second
    assert len(api.read(digest(second), zstd=True)) < 100 * KIB


@pytest.mark.parametrize("size", [1000, 3 * MIB])
def test_read_takes_offset_and_limit(api, size):
    data = os.urandom(size)
    (blob,) = api.put(data)
    assert api.read(blob, read_offset=7, read_limit=100) == data[7:107]
    assert api.read(blob, read_offset=7, read_limit=2 * size) == data[7:]
    assert api.read(blob, read_offset=size) == b""
    assert unzstd(api.read(blob, zstd=True, read_offset=500)) == data[500:]
    for offset in -1, size + 1:
        assert code_of(api.read, blob, read_offset=offset) == Code.OUT_OF_RANGE
    assert code_of(api.read, blob, zstd=True, read_limit=1) == Code.INVALID_ARGUMENT


def test_bad_writes_store_nothing(make_stack):
    stack = make_stack()
    api = Reapi.of(stack, stack.client())
    data = os.urandom(2000)
    blob = digest(data)
    name, zstd = api.name(blob, upload=True), api.name(blob, zstd=True, upload=True)

    def first(data, name=name, finish=True, **fields):
        return dict(resource_name=name, data=data, finish_write=finish, **fields)

    for messages in [
        [first(data[::-1])], [first(data[:-1])], [first(data + b"x")], [first(data, finish=False)],
        [first(data, write_offset=5)], [first(data), dict(write_offset=2000)],
        [first(data[:9], finish=False), dict(data=data[9:], write_offset=8, finish_write=True)],
        [first(data[:9], finish=False), first(data[9:], zstd, write_offset=9)],
        [first(zstandard.compress(data + bytes(200 * MIB)), zstd)], [first(data, zstd)],
        [first(zstandard.compress(data)[:-2], zstd)], [first(data, api.name(blob))],
        [first(data, name.replace("blobs", "compressed-blobs/deflate"))], [],
    ]:
        assert code_of(api.write_messages, messages) == Code.INVALID_ARGUMENT, messages[1:]
    assert stack.files() == stack.temp_files() == []


def test_cancelled_write_stores_nothing(make_stack):
    stack = make_stack()
    api = Reapi.of(stack, stack.client())
    data = os.urandom(2 * MIB)
    name = api.name(digest(data), upload=True)

    def messages():
        yield pb.WriteRequest(resource_name=name, data=data[:MIB]).SerializeToString()
        wait_for(lambda: call.done())

    call = api.raw("Write", messages())
    wait_for(stack.temp_files)
    call.cancel()
    wait_for(lambda: not stack.temp_files())
    status = api.call("QueryWriteStatus", resource_name=name)
    assert (status.committed_size, status.complete) == (0, False)

    api.write(digest(data), data)
    status = api.call("QueryWriteStatus", resource_name=name)
    assert (status.committed_size, status.complete) == (len(data), True)


def test_bad_frames_are_invalid(stack, api):
    message = pb.FindMissingBlobsRequest(instance_name=api.instance).SerializeToString()

    def status_for(body):
        done = subprocess.run(
            ["curl", "-sS", "--noproxy", "*", "--http2-prior-knowledge", "-D-", "-o", os.devnull,
             "-H", "Content-Type: application/grpc", "-H", f"Authorization: Bearer {stack.token}",
             "--data-binary", "@-",
             f"http://127.0.0.1:{stack.grpc_port}{PATHS['FindMissingBlobs']}"],
            input=body, capture_output=True, check=True)
        return int(done.stdout.split(b"\ngrpc-status:")[1].split()[0])

    def frame(body, flag=0):
        return bytes([flag]) + len(body).to_bytes(4, "big") + body

    assert status_for(frame(message)) == 0
    for body in (b"", b"\0\0", frame(message)[:-1], frame(message, 1), frame(message, 7),
                 frame(message) * 2, frame(message) + b"\0", frame(message + b"\xff\xff")):
        assert status_for(body) == INVALID, body


def test_read_of_damaged_blob_never_ends_well(stack, api):
    data = os.urandom(3 * MIB)
    for zstd in False, True:
        (blob,) = api.put(data)
        (path,) = stack.files(api.instance)
        before = path.stat()
        with open(path, "r+b") as file:
            file.write(bytes([data[0] ^ 1]))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert code_of(api.read, blob, zstd) != Code.OK
        assert api.missing([blob]) == [blob]


def test_instance_and_account(make_stack):
    stack = make_stack(DEFAULT_ACCOUNT="acme")

    def connect(instance, account=None):
        return Reapi(stack.grpc_port, stack.token, instance, account)

    (blob,) = connect("Acme/Blobs").put(b"shared")
    for same in connect("blobs"), connect("blobs", "ACME"), connect("acme/blobs"):
        assert same.get([blob]) == [same.read(blob)] == [b"shared"]
    assert connect("blobs", "other").get([blob]) == connect("acme/app").get([blob]) == [None]
    for instance in "", "a/b/c", "..", "acme/", "a\nb":
        assert code_of(connect(instance).missing, [blob]) == Code.INVALID_ARGUMENT


def test_instance_without_account_says_what_to_set(stack):
    with pytest.raises(grpc.RpcError, match="remote_instance_name"):
        Reapi(stack.grpc_port, stack.token, "app").call("GetCapabilities")


def test_second_instance_name_cannot_change_the_project(stack, api):
    (secret,) = api.put(b"secret")
    own = stack.client()
    other = Reapi(stack.grpc_port, stack.add_token("--project", own.project), own.project)
    message = b"".join(pb.BatchReadBlobsRequest(**fields).SerializeToString() for fields in (
        dict(instance_name=own.project), dict(instance_name=api.instance, digests=[secret])))
    (reply,) = other.raw("BatchReadBlobs", [message])
    assert pb.BatchReadBlobsResponse.FromString(reply).responses[0].status.code == 5


def test_full_disk_is_resource_exhausted(make_stack):
    stack = make_stack(STORAGE_MAX_SIZE="1M")
    api = Reapi.of(stack, stack.client())
    data = os.urandom(2 * MIB)
    assert code_of(api.write, digest(data), data) == Code.RESOURCE_EXHAUSTED
    assert api.update([dict(digest=digest(data), data=data)]) == [8]


@pytest.mark.uninstrumented
def test_streams_run_in_constant_memory(make_stack):
    stack = make_stack(FCGI_PROCESSES=1)
    api = Reapi.of(stack, stack.client())
    small, large = os.urandom(4 * MIB), os.urandom(MIB) * 200
    peaks = []
    for data in small, large:
        blob = digest(data)
        api.write(blob, zstandard.compress(data, 1), zstd=True)
        api.write(blob, data)
        assert sum(map(len, api.read_pieces(blob))) == len(data)
        assert sum(map(len, api.read_pieces(blob, zstd=True))) > 0
        peaks.append(peak_memory(stack))
    assert peaks[1] - peaks[0] < 6 * MIB


@pytest.mark.uninstrumented
def test_many_large_batches_at_once_are_all_stored(make_stack):
    stack = make_stack(FCGI_PROCESSES=1)
    client, data = stack.client(), os.urandom(64 * MIB)
    with ThreadPoolExecutor(6) as threads:
        list(threads.map(lambda _: Reapi.of(stack, client).put(data), range(6)))
    assert peak_memory(stack) < 48 * MIB
