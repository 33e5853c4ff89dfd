"""usage: python3 -m harness.far_s3.server PORT [MILLISECONDS]

Serves the bucket over HTTP, and prints the port. The methods of Control are called by POSTing their
arguments, as a JSON object, to /-/METHOD.
"""
import asyncio
import contextlib
import json
import sys
from urllib.parse import parse_qsl, unquote

from .bucket import Request, error
from .control import Control, Fault


async def read_request(reader, writer):
    """The bucket's name, and the request."""
    line, *rows = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").strip().split("\r\n")
    method, target, _ = line.split(" ")
    headers = {name.lower(): value.strip() for name, _, value in (r.partition(":") for r in rows)}
    if "expect" in headers:
        writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    body = await reader.readexactly(int(headers.get("content-length", 0)))
    path, _, query = target.partition("?")
    bucket, _, key = unquote(path)[1:].partition("/")
    return bucket, Request(method, key, dict(parse_qsl(query, True)), headers, body)


async def wait(event, seconds):
    with contextlib.suppress(asyncio.TimeoutError):
        await asyncio.wait_for(event.wait(), seconds)


async def send(writer, request, reply, fault=Fault(), healed=None):
    status, headers, body = reply
    headers = {"content-length": len(body), **headers, **fault.headers}
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    head = f"HTTP/1.1 {status} S3\r\n{head}\r\n".encode("latin-1")
    body = b"" if request.method == "HEAD" else body[:fault.cut_at]
    if fault.pause_at is not None:
        writer.write(head + body[:fault.pause_at])
        await wait(healed, fault.seconds)
        head, body = b"", body[fault.pause_at:]
    writer.write(head + body)
    await writer.drain()


async def answer(control, writer, request):
    """Returns whether the connection can be kept."""
    fault, healed = control._admit(request), control.healed
    await asyncio.sleep(control.delay)
    if fault.delay:
        await wait(healed, fault.delay)
    if fault.status == 0:
        return False
    if fault.status is None:
        reply = getattr(control.bucket, request.call)(request)
    elif fault.body is None:
        reply = error(fault.status, fault.code)
    else:
        reply = fault.status, {}, fault.body.encode()
    await send(writer, request, reply, fault, healed)
    return fault.cut_at is None and request.headers.get("connection") != "close"


async def converse(control, reader, writer):
    """The bucket "-" is Control, and "+" the objects without delay, fault or count."""
    is_counted, is_kept = False, True
    with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError), \
            contextlib.closing(writer):
        while is_kept:
            bucket, request = await read_request(reader, writer)
            if bucket == "-":
                result = getattr(control, request.key)(**json.loads(request.body or "{}"))
                await send(writer, request, (200, {}, json.dumps(result).encode()))
            elif bucket == "+":
                await send(writer, request, getattr(control.bucket, request.call)(request))
            else:
                control.tally["connections"] += not is_counted
                is_counted = True
                control.in_flight += 1
                try:
                    is_kept = await answer(control, writer, request)
                finally:
                    control.in_flight -= 1


async def serve(port, milliseconds=25):
    control = Control(milliseconds / 1000)
    server = await asyncio.start_server(
        lambda *streams: converse(control, *streams), "127.0.0.1", port, backlog=4096,
        limit=1 << 20)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not all(map(str.isdigit, sys.argv[1:])):
        sys.exit(__doc__)
    asyncio.run(serve(*map(int, sys.argv[1:])))
