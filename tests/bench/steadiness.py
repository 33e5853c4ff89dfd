"""Optional rows: whether Larder's hits stay as they are in a large store, and beside slow work."""
import contextlib
import itertools
import json
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Callable, ContextManager, Iterator

from harness import KIB, MIB, free_ports, new_id, wait_for
from harness.stack import Stack
from load import Blobs, Load, shuffled, store_blobs, wrk
from reads import SMALL, blobs_of, rotated
from rig import Place, Rig, Row, once_for, seconds_for
from servers import Larder, Server

NEIGHBOURS, HITS = 300, 10000
ENTRY = {"entries": [{"value": "dmFsdWU" * 24}]}


def hits(server: Server, blobs: Blobs, count: int, seconds: int) -> Load:
    keys = list(map(blobs.hash, rotated(shuffled(count))))
    return wrk(server.client, "GET", server.template, keys, seconds, reply_size=blobs.size)


def store_entries(server: Server, ids: list[str]) -> None:
    """wrk makes its first request only to look at it, and drops those in flight when it stops."""
    client, body = server.client, json.dumps({"cas_id": "{id}", **ENTRY})
    target, unsure, seconds = client.target("keyvalue"), [], 1
    while len(ids) > 1000:
        load = wrk(client, "PUT", target, ids, seconds, body.encode(), connections=400)
        unsure += [ids[0], *ids[:load.count][-1200:]]
        ids = ids[load.count:]
        seconds = max(1, min(60, int(len(ids) / load.rate)))
    with ThreadPoolExecutor(16) as threads:
        replies = threads.map(lambda id: client.request("PUT", target, body.replace("{id}", id)),
                              unsure + ids)
        assert {reply.status for reply in replies} == {204}


def large_store(count: int) -> Place:
    """Of artifacts of 1 KiB. Filling takes so long that some kernels page the first ones out."""
    @contextlib.contextmanager
    def start(rig: Rig, name: str) -> Iterator[Server]:
        with rig.server(name) as server:
            store_blobs(server, blobs_of(KIB), count)
            subprocess.run("find storage data -type f -print0 | xargs -0 -P 16 cat", shell=True,
                           cwd=server.dir, stdout=subprocess.DEVNULL)
            yield server
    return lambda rig: contextlib.nullcontext(partial(start, rig))


def artifact_hits(count: int, rig: Rig, server: Server) -> tuple[float, str]:
    return hits(server, blobs_of(KIB), count, rig.seconds).rate, f"in {server.memory():.0f} MiB"


def entry_hits(count: int, rig: Rig, server: Server) -> float:
    ids = list(map(blobs_of(KIB).hash, rotated(shuffled(count))))
    once_for(server, "entries", lambda: store_entries(server, ids))
    assert server.client.get_entry(ids[0]).json() == ENTRY
    return wrk(server.client, "GET", server.client.target("keyvalue/{id}"), ids, rig.seconds).rate


def start_time(count: int, rig: Rig, server: Larder) -> float:
    server.stack.stop()
    return seconds_for(server.stack.start)


def sweep_rate(count: int, rig: Rig, server: Larder) -> float:
    return server.stack.metric("artifacts") / seconds_for(lambda: server.stack.once("orphans"))


def eviction_rate(count: int, rig: Rig, server: Larder) -> float:
    """Of the oldest tenth, at most 10,000. `maintain` first files the access times of the hits."""
    stack = server.stack
    stack.once("maintain")
    before = int(stack.metric("artifacts"))
    seconds = seconds_for(lambda: stack.once(
        "evict", STORAGE_MAX_SIZE=before * 4 * KIB, DISK_HIGH_WATERMARK_PERCENT=99.9,
        DISK_TARGET_PERCENT=f"{100 - min(10, 100 * 10000 / before):f}"))
    evicted = before - stack.metric("artifacts")
    assert evicted > 0
    return evicted / seconds


@contextlib.contextmanager
def requests_in_flight(stack: Stack, begin: Callable[[], socket.socket], rest: int = 0,
                       ) -> Iterator[None]:
    with contextlib.ExitStack() as sockets:
        for _ in range(NEIGHBOURS):
            sockets.enter_context(begin())
        time.sleep(0.3)
        yield
    wait_for(lambda: not stack.temp_files())
    time.sleep(rest)


def slow_uploads(server: Larder) -> ContextManager[None]:
    def begin() -> socket.socket:
        client = server.stack.client("bench/slow")
        sock = client.begin("POST", client.target(f"cas/{new_id()}"), {"Content-Length": MIB})
        sock.sendall(bytes(20 * KIB))
        return sock
    return requests_in_flight(server.stack, begin)


def stalled_lookups(server: Larder, has_new_tokens: bool) -> ContextManager[None]:
    def begin() -> socket.socket:
        client = server.stack.client("bench/absent", new_id() if has_new_tokens else "")
        return client.begin("GET", client.target(f"cas/{new_id()}"), {})
    return requests_in_flight(server.stack, begin, rest=8 if has_new_tokens else 3)


@contextlib.contextmanager
def eviction(server: Larder) -> Iterator[None]:
    """Of artifacts that are older than those being read, and for the whole of the measurement."""
    stack = server.stack
    stack.once("maintain")
    before = stack.metric("artifacts")
    job = stack.begin_once(
        "evict", STORAGE_MAX_SIZE="1G", DISK_HIGH_WATERMARK_PERCENT=13, DISK_TARGET_PERCENT=12.5)
    try:
        wait_for(lambda: stack.metric("artifacts") < before)
        yield
        assert job.poll() is None, "there were too few artifacts to keep eviction running"
    finally:
        job.kill()
        job.wait()


def neighbourhood(is_stalled: bool) -> Place:
    """The stalled servers never answer. Each run is shorter than the time-out for them."""
    @contextlib.contextmanager
    def start(rig: Rig, name: str) -> Iterator[Server]:
        port = free_ports()
        url = f"http://127.0.0.1:{port}"
        with socket.create_server(("127.0.0.1", port), backlog=4096), rig.server(name) as server:
            stack = server.stack
            if not is_stalled:
                store_blobs(server, blobs_of(KIB), 2 * rig.keys)
            store_blobs(server, blobs_of(SMALL), HITS)
            if is_stalled:
                stack.restart(SERVER_URL=url, S3_ENDPOINT=url, S3_BUCKET="bucket",
                              S3_ACCESS_KEY_ID="id", S3_SECRET_ACCESS_KEY="secret")
                wait_for(lambda: stack.metric("queue_depth") == stack.metric("artifacts"))
            yield server
    return lambda rig: contextlib.nullcontext(partial(start, rig))


def p99_beside(neighbour: Callable[[Larder], ContextManager[None]], rig: Rig, server: Larder,
               ) -> tuple[float, str]:
    alone = hits(server, blobs_of(SMALL), HITS, 1)
    with neighbour(server):
        return hits(server, blobs_of(SMALL), HITS, 1).p99_ms, f"{alone.p99_ms:.1f} ms alone"


def rows(keys: int) -> Iterator[Row]:
    row = partial(Row, servers=("larder",), is_optional=True)
    places = {count: large_store(count) for count in (keys, 10 * keys)}
    for (size, count), (name, title, measure, unit) in itertools.product(
            zip(("small", "large"), places),
            (("hit", "1 KiB hit", artifact_hits, "/s"),
             ("entry", "Key-value hit", entry_hits, "/s"),
             ("start", "Start to ready", start_time, " s"), ("sweep", "Sweep", sweep_rate, "/s"),
             ("evict", "Eviction", eviction_rate, "/s"))):
        yield row(f"scale-{size}-{name}", f"{title}, in a store of {count:,}", places[count],
                  partial(measure, count), unit)

    working, stalled = neighbourhood(False), neighbourhood(True)
    for name, title, place, neighbour in (
            ("uploads", "300 slow uploads", working, slow_uploads),
            ("eviction", "a running eviction", working, eviction),
            ("s3", "300 misses on a stalled S3", stalled,
             partial(stalled_lookups, has_new_tokens=False)),
            ("auth", "300 new tokens on a stalled auth server", stalled,
             partial(stalled_lookups, has_new_tokens=True))):
        yield row(f"beside-{name}", f"p99 of hits beside {title}", place,
                  partial(p99_beside, neighbour), " ms")
