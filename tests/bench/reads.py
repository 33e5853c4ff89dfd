"""Hits a second, on one hot key and spread over many."""
import functools
import random
from functools import partial
from typing import Callable, Iterator

import zstandard

from harness import KIB, MIB
from harness.reapi import pb
from load import (Actions, Blobs, Calls, batch_read_calls, find_calls, grpc_load, read_calls,
                  send_all, shuffled, store_blobs, wrk)
from rig import ALL_SERVERS, Place, Rig, Row, filled, filled_for_zstd, once_for
from servers import Server

SMALL = 12 * KIB
SIZES = {"12k": SMALL, "64k": 64 * KIB, "256k": 256 * KIB, "4m": 4 * MIB}
SAMPLES = 5

blobs_of = functools.cache(Blobs)


def size_text(size: int) -> str:
    return f"{size // MIB} MiB" if size >= MIB else f"{size // KIB} KiB"


def spread(keys: int, size: int) -> int:
    """Of the larger sizes there are fewer: 500 MiB of each for 100,000 keys."""
    return keys if size == SMALL else max(keys * 500 * MIB // 100000 // size, 2)


def stored(rig: Rig, server: Server, size: int, is_hot: bool) -> tuple[Blobs, list[int]]:
    """The blobs of a size, and the order in which to read them."""
    blobs, count = blobs_of(size), spread(rig.keys, size)
    if server.name != "nginx":
        once_for(server, f"{count}-blobs-of-{size}", lambda: store_blobs(server, blobs, count))
    return blobs, [0] if is_hot else rotated(shuffled(count))


def rotated(numbers: list[int]) -> list[int]:
    """A short run does not get through them all, and the next should not take the same ones."""
    first = random.randrange(len(numbers))
    return numbers[first:] + numbers[:first]


def rate(rig: Rig, server: Server, calls: Calls, order: list[int]) -> float:
    return grpc_load(server, calls, calls.plan(order), rig.seconds).rate


def http_hit(size: int, is_hot: bool, rig: Rig, server: Server) -> float:
    blobs, order = stored(rig, server, size, is_hot)
    for n in random.choices(order, k=SAMPLES):
        assert server.client.request("GET", server.target(blobs.hash(n))).is_hit(blobs.body(n))
    keys = list(map(blobs.hash, order))
    return wrk(server.client, "GET", server.template, keys, rig.seconds, reply_size=size).rate


def stream_read(size: int, zstd: bool, is_hot: bool, rig: Rig, server: Server) -> float:
    blobs, order = stored(rig, server, size, is_hot)
    data = server.api.read(pb.Digest(**blobs.digest(order[0])), zstd)
    if zstd:
        data = zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True).read()
    assert data == blobs.body(order[0])
    return rate(rig, server, read_calls(blobs, zstd), order)


def get_action(is_hot: bool, rig: Rig, server: Server) -> float:
    blobs, order = stored(rig, server, SMALL, is_hot)
    actions = Actions(Blobs(128), blobs, rig.keys)
    once_for(server, f"{len(order)}-actions-among-{rig.keys}",
             lambda: send_all(server, actions.update_calls(), order, streams=32))
    result = server.api.get_result(actions.names.digest(order[0]))
    assert result.output_files == actions.result(order[0]).output_files
    return rate(rig, server, actions.get_calls(), order)


def batches(make: Callable[..., Calls], each: int, is_hot: bool, rig: Rig, server: Server) -> float:
    """Blobs a second."""
    blobs, _ = stored(rig, server, SMALL, is_hot)
    calls = make(blobs, lambda n: shuffled(rig.keys)[n * each:(n + 1) * each])
    return each * rate(rig, server, calls, [0] if is_hot else rotated([*range(rig.keys // each)]))


def rows(keys: int) -> Iterator[Row]:
    def both(name: str, title: str, measure: Callable[..., float], size: int = SMALL,
             place: Place = filled, **options: object) -> Iterator[Row]:
        yield Row(f"{name}-hot", f"{title}, hot", place, partial(measure, True), **options)
        yield Row(f"{name}-spread", f"{title}, over {spread(keys, size):,}", place,
                  partial(measure, False), **options)

    for name, size in SIZES.items():
        yield from both(f"hit-{name}", f"HTTP hit of {size_text(size)}", partial(http_hit, size),
                        size, servers=ALL_SERVERS)
    for name, size in ("12k", SMALL), ("4m", 4 * MIB):
        yield from both(f"read-{name}", f"ByteStream.Read of {size_text(size)}",
                        partial(stream_read, size, False), size)
    yield from both("action", "GetActionResult, 20 outputs", get_action)
    yield from both("find", "FindMissingBlobs, 1,024 present", partial(batches, find_calls, 1024),
                    unit=" blobs/s")
    yield from both("batch-read", "BatchReadBlobs, 128 of 12 KiB",
                    partial(batches, batch_read_calls, 128), unit=" blobs/s")
    for name, size in ("12k", SMALL), ("4m", 4 * MIB):
        yield from both(f"zstd-{name}", f"ByteStream.Read of {size_text(size)} as zstd",
                        partial(stream_read, size, True), size, filled_for_zstd)
