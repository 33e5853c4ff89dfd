"""Reads and writes a second, beside bare nginx."""
import itertools
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Callable, Iterator

from harness import KIB, MIB, sha256
from harness.client import Client
from harness.reapi import PATHS, Reapi, digest, pb
from report import Row
from rig import (Figure, Options, alternate, bare_nginx, cas, fill, larder, memory, object_id,
                 read_load, store, wrk)

SMALL_OBJECTS, LARGE_OBJECTS = range(10000), range(100)
ENTRY = {"entries": [{"value": "dmFsdWU" * 24}]}
ENTRY_REPLY = json.dumps(ENTRY, separators=(",", ":")).encode()
ENTRY_REQUEST = json.dumps({"cas_id": "{id}", **ENTRY}).encode()


def describe(figure: Figure) -> str:
    return f"{figure.rate:,.0f}/s, p99 {figure.p99_ms:.1f} ms"


def compare(work: str, ours: Figure, theirs: Figure, target: float) -> Row:
    ratio = ours.rate / theirs.rate
    return Row(work, describe(ours), describe(theirs), ratio, target, on_chart=True)


def grpc_load(api: Reapi, call: str, messages: list[bytes], blobs_each: int, seconds: int,
              reply_size: int) -> Figure:
    """Eight calls at a time. Replies are left packed, but must have the size of a full success."""
    send = api.channel.unary_unary(PATHS[call])
    began = time.monotonic()

    def keep_calling(first: int) -> list[float]:
        times = []
        for message in itertools.islice(itertools.cycle(messages), first, None):
            if (start := time.monotonic()) > began + seconds:
                break
            assert len(send(message, metadata=api.metadata)) == reply_size
            times.append(time.monotonic() - start)
        return times

    with ThreadPoolExecutor(8) as threads:
        times = sorted(itertools.chain(*threads.map(keep_calling, range(8))))
    return Figure(len(times) * blobs_each / (time.monotonic() - began),
                  times[len(times) * 99 // 100] * 1000)


def grpc_runs(api: Reapi, seconds: int) -> dict[str, Callable[[], Figure]]:
    filler = os.urandom(12 * KIB - 8)
    bodies = [b"%08d" % number + filler for number in range(10240)]
    for at in range(0, len(bodies), 256):
        api.put(*bodies[at:at + 256])
    blobs = list(map(digest, bodies))
    assert api.get(blobs[:128]) == bodies[:128]
    full_reply = api.call("BatchReadBlobs", digests=blobs[:128]).ByteSize()

    instance = api.instance
    finds = [pb.FindMissingBlobsRequest(instance_name=instance, blob_digests=blobs[at:at + 1024])
             .SerializeToString() for at in range(0, len(blobs), 1024)]
    reads = [pb.BatchReadBlobsRequest(instance_name=instance, digests=blobs[at:at + 128])
             .SerializeToString() for at in range(0, len(blobs), 128)]
    return dict(find=lambda: grpc_load(api, "FindMissingBlobs", finds, 1024, seconds, 0),
                batch=lambda: grpc_load(api, "BatchReadBlobs", reads, 128, seconds, full_reply))


def reads(options: Options) -> Iterator[Row]:
    with larder(options) as stack, bare_nginx(options, stack.storage) as nginx:
        def both(name: str, size: int, objects: range) -> dict[str, Callable[[], Figure]]:
            """nginx serves the very files that Larder has stored."""
            client, body = stack.client(f"bench/{name}"), os.urandom(size)
            store(client, "POST", cas(client), objects, body)
            static = f"/{client.project}/cas/{{shard}}/{{id}}"
            load = dict(objects=objects, seconds=options.seconds, expected=lambda _: body)
            return dict(nginx=lambda: read_load(nginx, static, **load),
                        hit=lambda: read_load(client, cas(client), **load))

        client = stack.client("bench/entries")
        store(client, "PUT", client.target("keyvalue"), SMALL_OBJECTS, ENTRY_REQUEST)
        small = alternate(
            options.rounds, **both("small", 12 * KIB, SMALL_OBJECTS),
            entry=lambda: read_load(client, client.target("keyvalue/{id}"), SMALL_OBJECTS,
                                    options.seconds, lambda _: ENTRY_REPLY),
            miss=lambda: read_load(client, cas(client), SMALL_OBJECTS, options.seconds, None),
            **grpc_runs(Reapi.of(stack, client), options.seconds))
        yield compare("12 KiB hit", small["hit"], small["nginx"], 0.45)
        yield compare("Key-value hit", small["entry"], small["nginx"], 0.45)
        yield compare("Miss, no S3", small["miss"], small["nginx"], 0.45)
        yield compare("12 KiB hit, against the higher target", small["hit"], small["nginx"], 0.75)

        for work, size, objects, target in (("64 KiB hit", 64 * KIB, SMALL_OBJECTS, 0.75),
                                            ("4 MiB hit", 4 * MIB, LARGE_OBJECTS, 0.9)):
            figures = alternate(options.rounds, **both(str(size), size, objects))
            yield compare(work, figures["hit"], figures["nginx"], target)

        for work, name, target in (("FindMissingBlobs of 1,024, per blob", "find", 5),
                                   ("BatchReadBlobs of 128 × 12 KiB, per blob", "batch", 1.5)):
            yield Row(work, describe(small[name]), "the 12 KiB hit",
                      small[name].rate / small["hit"].rate, target)


def small_writes(options: Options) -> Iterator[Row]:
    with larder(options) as stack, bare_nginx(options, stack.storage) as nginx:
        client, body, sizes = stack.client(), os.urandom(12 * KIB), []
        starts = itertools.count(0, 200000)

        def write(client: Client, method: str, template: str) -> Figure:
            first = next(starts) % 3000000
            os.sync()
            with ThreadPoolExecutor(1) as thread:
                load = thread.submit(wrk, client, method, template, range(first, first + 200000),
                                     options.seconds, body, "in turn")
                while not load.done():
                    time.sleep(0.5)
                    sizes.append(memory(stack))
            for number in range(first + 1, first + load.result().count - 256, 997):
                assert client.request("GET", fill(template, number)).is_hit(body)
            return load.result()

        figures = alternate(options.rounds, ours=lambda: write(client, "POST", cas(client)),
                            nginx=lambda: write(nginx, "PUT", "/dav/{shard}/{id}"))
        yield compare("New 12 KiB object, synced (nginx: not)", *figures.values(), 0.45)

        with ThreadPoolExecutor(1) as thread:
            load = thread.submit(read_load, client, cas(client), range(1, 1000), 3, lambda _: body)
            time.sleep(2)
            sizes.append(memory(stack))
            load.result()
        yield Row("Peak PSS of pool and worker", "", "", max(sizes), 25, " MiB", at_most=True)


def large_writes(options: Options) -> Iterator[Row]:
    with larder(options) as stack, bare_nginx(options, stack.storage) as nginx:
        client, body = stack.client(), memoryview(os.urandom(MIB) * 200)
        ids, checksum = map(object_id, itertools.count(1)), sha256(body)

        def to_nginx(id: str) -> str:
            assert nginx.request("PUT", f"/dav/{id}", body).status == 201
            with open(nginx.folder / "dav" / id) as file:
                os.fsync(file.fileno())
            return f"/dav/{id}"

        def single(id: str) -> str:
            assert client.put_cas(id, body).status == 204
            return client.target(f"cas/{id}")

        def in_parts(id: str) -> str:
            upload = client.start_module(id, "module.zip")
            with ThreadPoolExecutor(4) as threads:
                for n in range(20):
                    threads.submit(client.put_part, upload, n + 1, body[n * 10 * MIB:][:10 * MIB])
            assert client.complete(upload, range(1, 21), checksum_sha256=checksum).status == 204
            return client.target("module/x", hash=id, name="module.zip")

        def timed(upload: Callable[[str], str], reader: Client) -> Figure:
            os.sync()
            began = time.monotonic()
            target = upload(next(ids))
            rate = len(body) / MIB / (time.monotonic() - began)
            assert reader.request("GET", target).is_hit(body)
            return Figure(rate)

        figures = alternate(
            2 * options.rounds - 1, nginx=lambda: timed(to_nginx, nginx),
            single=lambda: timed(single, client), parts=lambda: timed(in_parts, client))
        for work, name in ("200 MiB upload", "single"), ("200 MiB upload in 20 parts", "parts"):
            ours, theirs = figures[name].rate, figures["nginx"].rate
            yield Row(work, f"{ours:,.0f} MiB/s", f"{theirs:,.0f} MiB/s", ours / theirs, 0.7,
                      on_chart=True)
