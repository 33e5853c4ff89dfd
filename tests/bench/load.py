"""What is stored, and the two load generators. Both fail unless every reply is a success."""
import functools
import hashlib
import itertools
import random
import struct
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterable, Sequence

from harness import BUILD, KIB
from harness.client import Client
from harness.reapi import PATHS, pb
from servers import PROJECT, Server

HERE = Path(__file__).parent
CONNECTIONS = 32
STAMP_SIZE = 24


class Blobs:
    """
    Numbered blobs of one size, the same in every run with the same seed. They compress to about
    half, and differ only in a stamp at the end, so that their hashes are cheap to make.
    """

    def __init__(self, size: int, seed: int = 0) -> None:
        source = random.Random(size)
        pieces = (source.randbytes(32) * 2 for _ in range(size // 64))
        self.size, self.seed, self.filler = size, seed, b"".join(pieces)[:size - STAMP_SIZE]
        self.filler_hash = hashlib.sha256(self.filler)

    @classmethod
    def new(cls, size: int) -> "Blobs":
        """That no server has."""
        return cls(size, random.getrandbits(48))

    def stamp(self, number: int) -> bytes:
        return b"<%012x:%09d>" % (self.seed, number)

    def body(self, number: int) -> bytes:
        return self.filler + self.stamp(number)

    def hash(self, number: int) -> str:
        state = self.filler_hash.copy()
        state.update(self.stamp(number))
        return state.hexdigest()

    def digest(self, number: int) -> dict[str, object]:
        return dict(hash=self.hash(number), size_bytes=self.size)


@functools.cache
def shuffled(count: int) -> list[int]:
    return random.Random(count).sample(range(count), count)


@dataclass
class Load:
    count: int
    rate: float
    p99_ms: float = 0


def wrk(client: Client, method: str, template: str, keys: Sequence[str], seconds: int,
        body: bytes = b"", connections: int = CONNECTIONS, reply_size: int = 0) -> Load:
    """`template`, `keys` and `body` are explained in load.lua."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "keys").write_text("\n".join(keys))
        Path(folder, "body").write_bytes(body)
        output = subprocess.check_output(
            ["wrk", "-t1", f"-c{connections}", f"-d{seconds}", "--timeout", "60s",
             "-H", f"Authorization: Bearer {client.token}", "-s", HERE.resolve() / "load.lua",
             f"http://127.0.0.1:{client.port}", "--", method, template, "keys", "body"],
            text=True, cwd=folder)
    count, us, size, refused, broken, p99_us = map(int, output.split("result ")[1].split())
    assert broken == refused == 0 and size >= count * reply_size, output
    return Load(count, count / us * 1e6, p99_us / 1000)


@functools.cache
def grpc_generator() -> Path:
    program, source = BUILD / "grpc_load", HERE / "grpc_load.c"
    if not program.exists() or program.stat().st_mtime < source.stat().st_mtime:
        subprocess.run(["cc", "-O2", "-Wall", "-o", program, source, "-lnghttp2"], check=True)
    return program


def framed(messages: Iterable[object]) -> bytes:
    packed = (message.SerializeToString() for message in messages)
    return b"".join(struct.pack("!BI", 0, len(each)) + each for each in packed)


@dataclass
class Calls:
    """
    Requests of one kind, each made from a number. They all have one shape: `messages(n)` differs
    from another only in the strings `varying(n)`, which appear in it in that order.
    """
    name: str
    messages: Callable[[int], list[object]]
    varying: Callable[[int], list[bytes]]
    reply_size: tuple[int, int]  # the least and the most, with gRPC's framing

    def plan(self, numbers: Sequence[int]) -> bytes:
        """For grpc_load.c."""
        body, slots, at = framed(self.messages(numbers[0])), [], 0
        for value in self.varying(numbers[0]):
            at = body.index(value, at) + len(value)
            slots += [at - len(value), len(value)]
        head = struct.pack(f"={4 + len(slots)}I", len(body), len(slots) // 2, sum(slots[1::2]),
                           len(numbers), *slots)
        return head + body + b"".join(itertools.chain.from_iterable(map(self.varying, numbers)))


def grpc_load(server: Server, calls: Calls, plan: bytes, seconds: int, once: bool = False,
              connections: int = 4, streams: int = 8, port: int | None = None) -> Load:
    with tempfile.TemporaryFile() as file:
        file.write(plan)
        file.flush()
        arguments = [port or server.grpc_port, PATHS[calls.name], f"Bearer {server.client.token}",
                     connections, streams, seconds, "once" if once else "cycle", *calls.reply_size]
        done = subprocess.run([grpc_generator(), *map(str, arguments)], stdin=file,
                              capture_output=True, text=True)
    assert done.returncode == 0, f"{server.name}: {done.stderr}"
    count, took = done.stdout.split()
    return Load(int(count), int(count) / float(took))


def send_all(server: Server, calls: Calls, numbers: Sequence[int], streams: int = 8) -> None:
    for at in range(0, len(numbers), 50000):
        some = numbers[at:at + 50000]
        load = grpc_load(server, calls, calls.plan(some), 3600, once=True, streams=streams)
        assert load.count == len(some)


def exactly(reply: object) -> tuple[int, int]:
    return (len(framed([reply])),) * 2


def hashes(blobs: Blobs, numbers: Iterable[int]) -> list[bytes]:
    return [blobs.hash(number).encode() for number in numbers]


def read_calls(blobs: Blobs, zstd: bool = False) -> Calls:
    kind = "compressed-blobs/zstd" if zstd else "blobs"
    return Calls(
        "Read",
        lambda n: [pb.ReadRequest(resource_name=f"{PROJECT}/{kind}/{blobs.hash(n)}/{blobs.size}")],
        lambda n: hashes(blobs, [n]), (blobs.size // 2 if zstd else blobs.size, blobs.size * 2))


def write_calls(blobs: Blobs) -> Calls:
    """In messages of 16 KiB, as Bazel sends them."""
    def messages(n: int) -> list[object]:
        name = f"{PROJECT}/uploads/{upload_id(n)}/blobs/{blobs.hash(n)}/{blobs.size}"
        body, step = blobs.body(n), 16 * KIB
        return [pb.WriteRequest(resource_name="" if at else name, write_offset=at,
                                data=body[at:at + step], finish_write=at + step >= len(body))
                for at in range(0, len(body), step)]

    def upload_id(n: int) -> str:
        return f"{n:08x}-0000-4000-8000-{blobs.seed:012x}"

    return Calls("Write", messages,
                 lambda n: [upload_id(n).encode(), *hashes(blobs, [n]), blobs.stamp(n)],
                 exactly(pb.WriteResponse(committed_size=blobs.size)))


def find_calls(blobs: Blobs, batch: Callable[[int], Sequence[int]]) -> Calls:
    """None may be missing."""
    return Calls(
        "FindMissingBlobs",
        lambda n: [pb.FindMissingBlobsRequest(
            instance_name=PROJECT, blob_digests=map(blobs.digest, batch(n)))],
        lambda n: hashes(blobs, batch(n)), exactly(pb.FindMissingBlobsResponse()))


def batch_read_calls(blobs: Blobs, batch: Callable[[int], Sequence[int]]) -> Calls:
    """A blob that failed would leave the reply too short."""
    size = pb.BatchReadBlobsResponse(
        responses=[dict(digest=blobs.digest(n), data=blobs.body(n)) for n in batch(0)]).ByteSize()
    return Calls(
        "BatchReadBlobs",
        lambda n: [pb.BatchReadBlobsRequest(
            instance_name=PROJECT, digests=map(blobs.digest, batch(n)))],
        lambda n: hashes(blobs, batch(n)), (size, size + 8 * len(batch(0))))


def batch_write_calls(blobs: Blobs, each: int) -> Calls:
    """A blob that failed would make the reply too long."""
    def batch(n: int) -> range:
        return range(n * each, (n + 1) * each)

    return Calls(
        "BatchUpdateBlobs",
        lambda n: [pb.BatchUpdateBlobsRequest(instance_name=PROJECT, requests=[
            dict(digest=blobs.digest(m), data=blobs.body(m)) for m in batch(n)])],
        lambda n: [text for m in batch(n) for text in (blobs.hash(m).encode(), blobs.stamp(m))],
        exactly(pb.BatchUpdateBlobsResponse(
            responses=[dict(digest=blobs.digest(m), status={}) for m in batch(0)])))


def store_blobs(server: Server, blobs: Blobs, count: int) -> None:
    """The first `count`, rounded up to whole batches."""
    each = min(100, 2000 * KIB // blobs.size)
    calls = batch_write_calls(blobs, each) if each else write_calls(blobs)
    send_all(server, calls, range(-(-count // (each or 1))), streams=2)


class Actions:
    """Numbered action results, each of which names 20 of the first `count` of `blobs`."""
    OUTPUTS = 20

    def __init__(self, names: Blobs, blobs: Blobs, count: int) -> None:
        self.names, self.size = names, blobs.size
        self.hashes = hashes(blobs, shuffled(count))
        size = self.result(0).ByteSize()
        self.reply_size = size, size + 100  # bazel-remote adds the name of the worker

    def outputs(self, n: int) -> list[bytes]:
        first = n * 21 % (len(self.hashes) - self.OUTPUTS)
        return self.hashes[first:first + self.OUTPUTS]

    def result(self, n: int) -> object:
        return pb.ActionResult(output_files=[
            dict(path=f"bazel-out/k8-fastbuild/bin/lib/{i:02}.o",
                 digest=dict(hash=hash, size_bytes=self.size))
            for i, hash in enumerate(self.outputs(n))])

    def get_calls(self) -> Calls:
        return Calls(
            "GetActionResult",
            lambda n: [pb.GetActionResultRequest(
                instance_name=PROJECT, action_digest=self.names.digest(n))],
            lambda n: hashes(self.names, [n]), self.reply_size)

    def update_calls(self) -> Calls:
        return Calls(
            "UpdateActionResult",
            lambda n: [pb.UpdateActionResultRequest(
                instance_name=PROJECT, action_digest=self.names.digest(n),
                action_result=self.result(n))],
            lambda n: hashes(self.names, [n]) + self.outputs(n), self.reply_size)
