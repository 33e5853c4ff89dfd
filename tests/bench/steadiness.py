"""Whether hits stay as they are: in a large store, and beside slow neighbours."""
import contextlib
import os
import socket
import subprocess
import time
from typing import Callable, ContextManager, Iterator

from harness import KIB, MIB, free_ports, new_id, wait_for
from harness.stack import Stack
from report import Row
from rig import Figure, Options, alternate, cas, larder, memory, read_load, store
from throughput import ENTRY_REPLY, ENTRY_REQUEST, SMALL_OBJECTS, describe

NEIGHBOURS = 300


def seconds_for(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def sweep_rate(stack: Stack, size: int) -> float:
    return size / seconds_for(lambda: stack.once("orphans"))


def eviction_rate(stack: Stack, size: int) -> float:
    """Of the oldest 10,000. Each artifact takes one block."""
    seconds = seconds_for(lambda: stack.once(
        "evict", STORAGE_MAX_SIZE=size * 4 * KIB, DISK_HIGH_WATERMARK_PERCENT=99.9,
        DISK_TARGET_PERCENT=f"{100 - 100 * 10000 / size:f}"))
    return (size - stack.metric("artifacts")) / seconds


def bring_into_memory(stack: Stack) -> None:
    """Filling takes long enough for some kernels to page out what was written first."""
    subprocess.run("find storage data -type f -print0 | xargs -0 -P 16 cat", shell=True,
                   cwd=stack.dir, stdout=subprocess.DEVNULL, check=True)


def scale(options: Options) -> Iterator[Row]:
    """Reads are spread evenly over the whole store, which is the worst case for access times."""
    body, sizes = os.urandom(KIB), (100000, 1000000)
    with larder(options) as few, larder(options) as many:
        stacks, runs = dict(zip(sizes, (few, many))), {}
        for size, stack in stacks.items():
            client, objects = stack.client("bench/scale"), range(size)
            store(client, "POST", cas(client), objects, body)
            store(client, "PUT", client.target("keyvalue"), objects, ENTRY_REQUEST)
            for name, template, reply in (
                    ("Artifact", cas(client), body),
                    ("Key-value", client.target("keyvalue/{id}"), ENTRY_REPLY)):
                runs[f"{name} {size}"] = lambda c=client, t=template, o=objects, r=reply: (
                    read_load(c, t, o, 2 * options.seconds, lambda _: r))

        ready = {}
        for size, stack in stacks.items():
            stack.stop()
            ready[size] = seconds_for(stack.start)
        for stack in many, few:
            bring_into_memory(stack)
        figures = alternate(options.rounds, **runs)
        for name in "Artifact", "Key-value":
            small, large = (figures[f"{name} {size}"] for size in sizes)
            yield Row(f"{name} hit among 1,000,000 against 100,000", describe(large),
                      describe(small), large.rate / small.rate, 0.85)
        yield Row("Start to ready, likewise", f"{ready[sizes[1]]:.2f} s",
                  f"{ready[sizes[0]]:.2f} s", ready[sizes[1]], 1, " s", at_most=True)
        yield Row("Memory, likewise", f"{memory(many):.1f} MiB", f"{memory(few):.1f} MiB",
                  memory(many) / memory(few), 1.15, at_most=True)

        # Twice the time for each artifact would still be about linear.
        for work, rate in ("Sweep", sweep_rate), ("Eviction", eviction_rate):
            rates = [rate(stacks[size], size) for size in sizes]
            yield Row(f"{work}, artifacts a second, likewise", f"{rates[1]:,.0f}/s",
                      f"{rates[0]:,.0f}/s", rates[1] / rates[0], 0.5)


@contextlib.contextmanager
def requests_in_flight(stack: Stack, begin: Callable[[], socket.socket]) -> Iterator[None]:
    with contextlib.ExitStack() as sockets:
        for _ in range(NEIGHBOURS):
            sockets.enter_context(begin())
        time.sleep(0.3)
        yield
    wait_for(lambda: not stack.temp_files())


def slow_uploads(stack: Stack) -> ContextManager[None]:
    def begin() -> socket.socket:
        client = stack.client("bench/slow")
        sock = client.begin("POST", client.target(f"cas/{new_id()}"), {"Content-Length": MIB})
        sock.sendall(bytes(20 * KIB))
        return sock
    return requests_in_flight(stack, begin)


def stalled_lookups(stack: Stack, token: Callable[[], str]) -> ContextManager[None]:
    def begin() -> socket.socket:
        client = stack.client("bench/absent", token())
        return client.begin("GET", client.target(f"cas/{new_id()}"), {})
    return requests_in_flight(stack, begin)


@contextlib.contextmanager
def eviction(stack: Stack, victims: int) -> Iterator[None]:
    """Of artifacts that are older than those being read, and for the whole of the measurement."""
    before = stack.metric("artifacts")
    job = stack.begin_once(
        "evict", STORAGE_MAX_SIZE="1G", DISK_HIGH_WATERMARK_PERCENT=13, DISK_TARGET_PERCENT=12)
    try:
        wait_for(lambda: stack.metric("artifacts") < before)
        yield
        assert job.poll() is None, f"{victims} artifacts were too few to keep eviction running"
    finally:
        job.kill()
        job.wait()


def neighbours(options: Options) -> Iterator[Row]:
    """The stalled servers never answer. Each run is shorter than the time-out for them."""
    body, seconds, victims = os.urandom(12 * KIB), 2, 30000 * (options.rounds + 1)
    port = free_ports()
    stalled = dict(SERVER_URL=f"http://127.0.0.1:{port}", S3_ENDPOINT=f"http://127.0.0.1:{port}",
                   S3_BUCKET="bucket", S3_ACCESS_KEY_ID="id", S3_SECRET_ACCESS_KEY="secret")

    with socket.create_server(("127.0.0.1", port), backlog=4096), larder(options) as stack:
        client, old = stack.client("bench/hits"), stack.client("bench/old")
        store(old, "POST", cas(old), range(victims), b"old")
        store(client, "POST", cas(client), SMALL_OBJECTS, body)

        def beside(neighbour: Callable[[], ContextManager[None]], rest: int = 0) -> Figure:
            with neighbour():
                figure = read_load(client, cas(client), SMALL_OBJECTS, seconds, lambda _: body)
            time.sleep(rest)
            return figure

        def rows(**works: Callable[[], Figure]) -> Iterator[Row]:
            figures = alternate(
                options.rounds, quiet=lambda: beside(contextlib.nullcontext), **works)
            quiet = figures.pop("quiet")
            for work, figure in figures.items():
                yield Row(f"p99 of hits beside {work}", describe(figure), describe(quiet),
                          figure.p99_ms / quiet.p99_ms, 3, at_most=True)

        yield from rows(**{"300 slow uploads": lambda: beside(lambda: slow_uploads(stack)),
                           "a running eviction": lambda: beside(lambda: eviction(stack, victims))})
        stack.restart(**stalled)
        wait_for(lambda: stack.metric("queue_depth") == stack.metric("artifacts"))
        yield from rows(**{
            "300 misses on a stalled S3":
                lambda: beside(lambda: stalled_lookups(stack, lambda: stack.token), rest=3),
            "300 new tokens on a stalled auth server":
                lambda: beside(lambda: stalled_lookups(stack, new_id), rest=8)})
