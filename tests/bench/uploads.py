"""Optional rows: large uploads, from near and far."""
import asyncio
import contextlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Iterator

from harness import MIB
from load import Blobs, grpc_load, write_calls
from rig import ALL_SERVERS, Rig, Row, empty, seconds_for, settle
from servers import Server

SIZE, PART = 200 * MIB, 10 * MIB


def single(rig: Rig, server: Server) -> float:
    """nginx's time includes a sync of the file."""
    blobs = Blobs.new(SIZE)
    body, target = blobs.body(0), server.target(blobs.hash(0))

    def upload() -> None:
        assert server.client.request("PUT", target, body).status // 100 == 2
        if server.name == "nginx":
            with open(f"{server.root}{target}") as file:
                os.fsync(file.fileno())

    took = seconds_for(upload)
    assert server.client.request("GET", target).is_hit(body)
    settle(server)
    return SIZE / MIB / took


def in_parts(rig: Rig, server: Server) -> float:
    """As a module of Tuist's, four parts at a time."""
    client, blobs, numbers = server.client, Blobs.new(SIZE), range(1, SIZE // PART + 1)
    body, hash = memoryview(blobs.body(0)), blobs.hash(0)

    def upload() -> None:
        id = client.start_module(hash, "module.zip")
        with ThreadPoolExecutor(4) as threads:
            for n in numbers:
                threads.submit(client.put_part, id, n, body[(n - 1) * PART:n * PART])
        assert client.complete(id, numbers, checksum_sha256=hash).status == 204

    took = seconds_for(upload)
    assert client.get_module(hash, "module.zip").is_hit(body)
    return SIZE / MIB / took


@contextlib.contextmanager
def delayed(port: int, round_trip: float) -> Iterator[int]:
    """A port whose connections reach `port` late, in both directions, at any bandwidth."""
    loop = asyncio.new_event_loop()

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(ConnectionError):
            while data := await reader.read(MIB):
                loop.call_later(round_trip / 2, writer.write, data)
        loop.call_later(round_trip, writer.close)

    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(relay(reader, far_writer), relay(far_reader, writer))

    async def finish() -> None:
        listener.close()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

    listener = loop.run_until_complete(asyncio.start_server(accept, "127.0.0.1", 0, limit=MIB))
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield listener.sockets[0].getsockname()[1]
    finally:
        asyncio.run_coroutine_threadsafe(finish(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def distant(rig: Rig, server: Server) -> float:
    calls = write_calls(Blobs.new(20 * MIB))
    with delayed(server.grpc_port, 0.05) as port:
        return 1 / grpc_load(server, calls, calls.plan([0]), 60, once=True, port=port).rate


def rows(keys: int) -> Iterator[Row]:
    yield Row("upload-200m", "Upload of 200 MiB", empty, single, " MiB/s", ALL_SERVERS, True)
    yield Row("upload-parts", "Upload of 200 MiB in 20 parts", empty, in_parts, " MiB/s",
              ("larder",), True)
    yield Row("upload-distant", "ByteStream.Write of 20 MiB from 50 ms away", empty, distant, " s",
              is_optional=True)
