"""With a bucket 25 ms away. Each server has its own, and each run a node with an empty disk."""
import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from typing import Callable, ContextManager, Iterator

from harness.far_s3 import FarS3
from harness.reapi import pb
from load import Blobs, store_blobs
from reads import SMALL, blobs_of
from rig import Rig, Row, once_for, seconds_for
from servers import Server

CLIENTS, GETS, UPLOADS = 8, 200, 1000


@contextlib.contextmanager
def far_bucket(rig: Rig) -> Iterator[Callable[[str], ContextManager[Server]]]:
    """The server is the one that fills the bucket, which is its `far`."""
    @contextlib.contextmanager
    def start(name: str) -> Iterator[Server]:
        with FarS3() as far, rig.server(name, far=far) as server:
            server.far = far
            yield server
    yield start


def fill_bucket(writer: Server, blobs: Blobs, count: int) -> None:
    """Both servers end an object's key with its hash."""
    far = writer.far
    absent = set(map(blobs.hash, range(count))) - {key[-64:] for key in far.keys()}
    full, deadline = far.size() + len(absent), time.monotonic() + 300
    store_blobs(writer, blobs, count)
    while far.size() < full:
        assert time.monotonic() < deadline, f"{writer.name} did not fill the bucket"
        time.sleep(0.02)


@contextlib.contextmanager
def empty_node(rig: Rig, writer: Server, count: int = 0) -> Iterator[Server]:
    """On a bucket that has the first `count` small blobs."""
    if count:
        once_for(writer, f"{count}-objects", lambda: fill_bucket(writer, blobs_of(SMALL), count))
    with rig.server(writer.name, far=writer.far) as node:
        node.api.call("GetCapabilities")
        writer.far.counts(reset=True)
        yield node


def quiet_counts(far: FarS3) -> dict[str, int]:
    """Once what a node does in the background is over."""
    counts = None
    while counts != (counts := far.counts()):
        time.sleep(0.3)
    return counts


def gets(rig: Rig, writer: Server, blobs: Blobs, is_hit: bool) -> tuple[float, str]:
    def client(first: int) -> list[float]:
        times = []
        with contextlib.closing(node.client.connect()) as connection:
            for n in range(first, GETS, CLIENTS):
                target, began = node.target(blobs.hash(n)), time.monotonic()
                reply = node.client.over(connection, "GET", target)
                times.append(time.monotonic() - began)
                assert reply.is_hit(blobs.body(n)) if is_hit else reply.status == 404, reply
        return times

    with empty_node(rig, writer, GETS * is_hit) as node, ThreadPoolExecutor(CLIENTS) as threads:
        times = sum(threads.map(client, range(CLIENTS)), [])
        counts = quiet_counts(writer.far)
    return 1000 * median(times), (f"{counts['requests'] / GETS:.1f} requests, "
                                  f"{counts['connections'] / GETS:.2f} connections")


def upload(rig: Rig, writer: Server) -> float:
    return UPLOADS / seconds_for(lambda: fill_bucket(writer, Blobs.new(SMALL), UPLOADS))


def digests(blobs: Blobs, count: int) -> list[object]:
    return [pb.Digest(**blobs.digest(n)) for n in range(count)]


def timed_ms(call: Callable[[], object], expected: object) -> float:
    began, reply = time.monotonic(), call()
    took = time.monotonic() - began
    assert reply == expected, "the reply is wrong"
    return 1000 * took


def find_absent(rig: Rig, writer: Server) -> float:
    asked = digests(Blobs.new(SMALL), 1024)
    with empty_node(rig, writer) as node:
        return timed_ms(lambda: len(node.api.missing(asked)), len(asked))


def batch_read(rig: Rig, writer: Server) -> float:
    blobs = blobs_of(SMALL)
    asked, bodies = digests(blobs, 128), list(map(blobs.body, range(128)))
    with empty_node(rig, writer, GETS) as node:
        return timed_ms(lambda: [each.data for each in node.api.call(
            "BatchReadBlobs", digests=asked).responses], bodies)


def find_present(rig: Rig, writer: Server) -> tuple[float, str]:
    asked, missing = digests(blobs_of(SMALL), 8000), []
    with empty_node(rig, writer, len(asked)) as node:
        took = seconds_for(lambda: missing.extend(node.api.missing(asked)))
    return 1000 * took, f"{len(missing):,} called missing"


def rows(keys: int) -> Iterator[Row]:
    for name, title, measure, unit in (
            ("hit", "12 KiB hit on an empty node",
             lambda rig, writer: gets(rig, writer, blobs_of(SMALL), True), " ms"),
            ("miss", "miss", lambda rig, writer: gets(rig, writer, Blobs.new(SMALL), False), " ms"),
            ("upload", "12 KiB objects into the bucket", upload, "/s"),
            ("find-absent", "FindMissingBlobs, 1,024 absent", find_absent, " ms"),
            ("batch-read", "BatchReadBlobs, 128 from the bucket", batch_read, " ms"),
            ("find-present", "FindMissingBlobs, 8,000 in the bucket", find_present, " ms")):
        yield Row(f"far-{name}", f"S3 at 25 ms: {title}", far_bucket, measure, unit)
