"""Writes a second, and memory under load."""
import contextlib
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Callable, Iterator

import reads
from harness import MIB
from load import (Actions, Blobs, Calls, Load, batch_read_calls, batch_write_calls, find_calls,
                  grpc_load, store_blobs, wrk, write_calls)
from reads import SMALL
from rig import ALL_SERVERS, Rig, Row, empty, filled, journalled, once_for, settle
from servers import Server

# Enough is prepared for this many new objects, and for this many bytes, a second.
MOST_OBJECTS, MOST_BYTES = 60000, 4000 * MIB
NEIGHBOUR_RATE = 200 * MIB


def check_stored(server: Server, blobs: Blobs, numbers: range) -> None:
    for n in numbers[::len(numbers) // 5 + 1]:
        assert server.client.request("GET", server.target(blobs.hash(n))).is_hit(blobs.body(n))


@contextlib.contextmanager
def heavy_writer(server: Server) -> Iterator[None]:
    """Goes round a file of 1 GiB beside the server's store, and never syncs."""
    done, block, path = threading.Event(), os.urandom(4 * MIB), server.dir / "neighbour"

    def write() -> None:
        with open(path, "wb", buffering=0) as file:
            began, written = time.monotonic(), 0
            while not done.wait(began + written / NEIGHBOUR_RATE - time.monotonic()):
                written += os.pwrite(file.fileno(), block, written % (1024 * MIB))

    with ThreadPoolExecutor(1) as thread:
        writer = thread.submit(write)
        try:
            time.sleep(0.5)
            yield
        finally:
            done.set()
    writer.result()
    path.unlink()


def http_write(clients: int, rig: Rig, server: Server, is_busy: bool = False) -> float:
    blobs = Blobs.new(SMALL)
    keys = [f"{blobs.hash(n)} {blobs.stamp(n).decode()}" for n in range(MOST_OBJECTS * rig.seconds)]
    with heavy_writer(server) if is_busy else contextlib.nullcontext():
        load = wrk(server.client, "PUT", server.template, keys, rig.seconds, blobs.filler, clients)
    assert load.count < len(keys), "MOST_OBJECTS is too low"

    # wrk makes its first request only to look at it, and drops those in flight when it stops.
    check_stored(server, blobs, range(1, load.count // 2))
    settle(server)
    return load.rate


def new_calls(rig: Rig, server: Server, calls: Calls, most: int, streams: int = 8) -> Load:
    """Should the plan run out early, the rate is still right."""
    plan = calls.plan(range(most * rig.seconds))
    load = grpc_load(server, calls, plan, rig.seconds, once=True, streams=streams)
    settle(server)
    return load


def stream_write(size: int, rig: Rig, server: Server) -> float:
    blobs = Blobs.new(size)
    load = new_calls(rig, server, write_calls(blobs), min(MOST_OBJECTS, MOST_BYTES // size))
    check_stored(server, blobs, range(load.count))
    return load.rate


def batch_write(rig: Rig, server: Server) -> float:
    """Blobs a second, from four calls at a time."""
    blobs = Blobs.new(SMALL)
    load = new_calls(rig, server, batch_write_calls(blobs, 128), MOST_OBJECTS // 128, streams=1)
    check_stored(server, blobs, range(load.count * 128))
    return load.rate * 128


def update_action(is_hot: bool, rig: Rig, server: Server) -> float:
    blobs = reads.blobs_of(SMALL)
    once_for(server, "outputs", lambda: store_blobs(server, blobs, 1000))
    actions = Actions(Blobs.new(128), blobs, 1000)
    calls = actions.update_calls()
    if is_hot:
        rate = reads.rate(rig, server, calls, [0])
    else:
        rate = new_calls(rig, server, calls, MOST_OBJECTS // 2).rate
    result = server.api.get_result(actions.names.digest(0))
    assert result.output_files == actions.result(0).output_files
    return rate


def write_to_filled(rig: Rig, server: Server) -> float:
    reads.stored(rig, server, SMALL, is_hot=True)
    return http_write(32, rig, server)


def peak_memory(rig: Rig, server: Server) -> float:
    """Over hits, FindMissingBlobs, batch reads and writes, one after another."""
    loads: list[Callable[[Rig, Server], float]] = [
        partial(reads.http_hit, SMALL, False), partial(reads.batches, find_calls, 1024, False),
        partial(reads.batches, batch_read_calls, 128, False), partial(http_write, 32)]
    reads.stored(rig, server, SMALL, is_hot=True)
    sizes = []
    with ThreadPoolExecutor(1) as thread:
        work = thread.submit(lambda: [load(rig, server) for load in loads])
        while not work.done():
            sizes.append(server.memory())
            time.sleep(0.1)
        work.result()
    return max(sizes)


def rows(keys: int) -> Iterator[Row]:
    yield Row("memory", "Peak memory under load (Larder: pool and worker)", filled, peak_memory,
              " MiB")
    yield Row("write-32-filled", f"New 12 KiB object, 32 clients, among {keys:,}", filled,
              write_to_filled)

    for place, prefix, suffix in (empty, "", ""), (journalled, "journal-", ", with a journal"):
        def row(name: str, title: str, measure: Callable[[Rig, Server], float],
                **options: object) -> Row:
            return Row(prefix + name, title + suffix, place, measure, **options)

        for clients in 1, 8, 32:
            yield row(f"write-{clients}",
                      f"New 12 KiB object, {clients} client{'s' * (clients > 1)}",
                      partial(http_write, clients), servers=ALL_SERVERS)
        yield row("write-8-busy", "New 12 KiB object, 8 clients, beside a heavy writer",
                  partial(http_write, 8, is_busy=True))
        yield row("stream-write-12k", "ByteStream.Write of 12 KiB", partial(stream_write, SMALL))
        yield row("stream-write-4m", "ByteStream.Write of 4 MiB", partial(stream_write, 4 * MIB))
        yield row("batch-write", "BatchUpdateBlobs, 128 of 12 KiB", batch_write, unit=" blobs/s")
        yield row("update-action", "UpdateActionResult, 20 outputs", partial(update_action, False))
        if place is empty:
            yield row("update-action-hot", "UpdateActionResult, 20 outputs, hot",
                      partial(update_action, True))
