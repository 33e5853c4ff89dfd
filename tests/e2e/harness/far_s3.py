#!/usr/bin/python3
"""usage: far_s3.py PORT [MILLISECONDS]

An S3 stand-in on 127.0.0.1 that answers after a delay (25 ms by default), as a distant bucket does,
counts requests, and fails on demand. It keeps objects in memory, takes path-style requests for any
bucket, and checks no signature. Tests run it through FarS3, which calls the methods of Control by
POSTing their arguments, as a JSON object, to /-/METHOD.
"""
import asyncio
import collections
import contextlib
import hashlib
import http.client
import json
import re
import subprocess
import sys
import time
import uuid
from dataclasses import dataclass, field
from email.utils import formatdate
from urllib.parse import parse_qsl, quote, quote_plus, unquote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

CODES = {400: "InvalidRequest", 403: "AccessDenied", 404: "NoSuchKey", 405: "MethodNotAllowed",
         412: "PreconditionFailed", 416: "InvalidRange", 500: "InternalError",
         501: "NotImplemented", 503: "SlowDown"}
KEPT_HEADERS = ("x-amz-meta-", "x-amz-server-side-encryption", "content-type")


@dataclass
class Request:
    method: str
    key: str
    query: dict
    headers: dict
    body: bytes

    @property
    def call(self):
        """Its name in S3's API."""
        copy = "x-amz-copy-source" in self.headers
        if "uploadId" in self.query:
            return {"PUT": "UploadPartCopy" if copy else "UploadPart",
                    "POST": "CompleteMultipartUpload",
                    "DELETE": "AbortMultipartUpload"}.get(self.method, "Unknown")
        if "uploads" in self.query:
            return "CreateMultipartUpload" if self.method == "POST" else "ListMultipartUploads"
        if "delete" in self.query:
            return "DeleteObjects"
        if "location" in self.query:
            return "GetBucketLocation"
        if not self.key:
            return "ListObjects" if self.method == "GET" else "HeadBucket"
        return {"GET": "GetObject", "HEAD": "HeadObject", "DELETE": "DeleteObject",
                "PUT": "CopyObject" if copy else "PutObject"}.get(self.method, "Unknown")


@dataclass
class Object:
    body: bytes
    headers: dict
    etag: str
    modified: float = field(default_factory=time.time)


@dataclass
class Fault:
    """Applies to requests that match each of `method` to `parameter` that is not None."""
    status: int = None  # answer so, instead of doing the request; 0 hangs up
    code: str = None  # of the error; by default the usual one for the status
    body: str = None  # in place of the error's XML
    headers: dict = field(default_factory=dict)  # added to the reply
    delay: float = 0  # further seconds before the request is done
    cut_at: int = None  # hang up after this many bytes of the reply's body
    pause_at: int = None  # wait for `seconds` after this many bytes of the reply's body
    seconds: float = 3600  # heal() ends a pause or a delay at once
    method: str = None
    call: str = None  # such as "UploadPart"
    key: str = None  # a regular expression, searched for
    parameter: str = None  # in the query; "X-Amz-Signature" is a presigned request
    skip: int = 0  # let this many matching requests pass first
    times: int = None  # then apply to this many; None is all

    def takes(self, request):
        if (self.times == 0 or self.method not in (None, request.method) or
                self.call not in (None, request.call) or
                self.parameter not in (None, *request.query) or
                not re.search(self.key or "", request.key)):
            return False
        if self.skip > 0:
            self.skip -= 1
            return False
        if self.times is not None:
            self.times -= 1
        return True


def element(name, **fields):
    inner = "".join(f"<{tag}>{escape(str(value))}</{tag}>" for tag, value in fields.items())
    return f"<{name}>{inner}</{name}>"


def error(status, code=None):
    text = element("Error", Code=code or CODES.get(status, "PlannedFault"), Message="From far S3")
    return status, {"content-type": "application/xml"}, text.encode()


def texts(xml, tag):
    return [each.text for each in ElementTree.fromstring(xml).iterfind(f".//{{*}}{tag}")]


def etag_of(body):
    return f'"{hashlib.md5(body).hexdigest()}"'


def iso_time(seconds):
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(seconds))


def kept_headers(request):
    return {name: value for name, value in request.headers.items() if name.startswith(KEPT_HEADERS)}


def payload(request):
    """The body, without the framing of a streamed signature."""
    if not request.headers.get("x-amz-content-sha256", "").startswith("STREAMING"):
        return request.body
    body, pieces, at = request.body, [], 0
    while size := int(body[at:(end := body.index(b"\r\n", at))].split(b";")[0], 16):
        pieces.append(body[end + 2:end + 2 + size])
        at = end + size + 4
    return b"".join(pieces)


class Bucket:
    """S3's calls, by their names. Each returns status, headers and body."""

    def __init__(self):
        self.objects, self.uploads = {}, {}

    def Unknown(self, request):
        return error(501)

    def HeadBucket(self, request):
        return 200, {}, b""

    def GetBucketLocation(self, request):
        return 200, {}, b"<LocationConstraint/>"

    def GetObject(self, request):
        if (found := self.objects.get(request.key)) is None:
            return error(404)
        if request.headers.get("if-match", "*") not in ("*", found.etag):
            return error(412)
        headers = {**found.headers, "etag": found.etag, "accept-ranges": "bytes",
                   "last-modified": formatdate(found.modified, usegmt=True)}
        if request.headers.get("if-none-match") == found.etag:
            return 304, headers, b""
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("range", ""))):
            return 200, headers, found.body
        size = len(found.body)
        first, last = int(span[1]), min(int(span[2] or size), size - 1)
        if first >= size:
            return error(416)
        headers["content-range"] = f"bytes {first}-{last}/{size}"
        return 206, headers, found.body[first:last + 1]

    HeadObject = GetObject

    def PutObject(self, request):
        if request.headers.get("if-none-match") == "*" and request.key in self.objects:
            return error(412)
        body = payload(request)
        stored = self.objects[request.key] = Object(body, kept_headers(request), etag_of(body))
        return 200, {"etag": stored.etag}, b""

    def copy_source(self, request):
        """The key and the object to copy, and the reply that refuses it, if any."""
        key = unquote(request.headers["x-amz-copy-source"]).lstrip("/").partition("/")[2]
        if (source := self.objects.get(key)) is None:
            return key, None, error(404)
        is_changed = request.headers.get("x-amz-copy-source-if-match", source.etag) != source.etag
        return key, source, error(412) if is_changed else None

    def CopyObject(self, request):
        key, source, refusal = self.copy_source(request)
        replaces = request.headers.get("x-amz-metadata-directive") == "REPLACE"
        if refusal or (key == request.key and not replaces):
            return refusal or error(400)
        headers = kept_headers(request) if replaces else source.headers
        copy = self.objects[request.key] = Object(source.body, headers, etag_of(source.body))
        text = element("CopyObjectResult", ETag=copy.etag, LastModified=iso_time(copy.modified))
        return 200, {}, text.encode()

    def DeleteObject(self, request):
        self.objects.pop(request.key, None)
        return 204, {}, b""

    def DeleteObjects(self, request):
        try:
            keys = texts(request.body, "Key")
        except ElementTree.ParseError:
            return error(400, "MalformedXML")
        for key in keys:
            self.objects.pop(key, None)
        return 200, {}, b"<DeleteResult/>"

    def ListObjects(self, request):
        query = request.query
        prefix, most = query.get("prefix", ""), min(int(query.get("max-keys", 1000)), 1000)
        after = (bytes.fromhex(query.get("continuation-token", "")).decode() or
                 query.get("start-after", ""))
        keys = sorted(key for key in self.objects if key.startswith(prefix) and key > after)
        is_encoded, is_truncated = query.get("encoding-type") == "url", len(keys) > most
        text = f"<IsTruncated>{str(is_truncated).lower()}</IsTruncated>"
        if is_encoded:
            text += "<EncodingType>url</EncodingType>"
        if is_truncated:
            token = keys[most - 1].encode().hex()
            text += f"<NextContinuationToken>{token}</NextContinuationToken>"
        for key in keys[:most]:
            found = self.objects[key]
            text += element("Contents", Key=quote_plus(key, "/") if is_encoded else key,
                            Size=len(found.body), ETag=found.etag,
                            LastModified=iso_time(found.modified))
        return 200, {}, f"<ListBucketResult>{text}</ListBucketResult>".encode()

    def CreateMultipartUpload(self, request):
        id = uuid.uuid4().hex
        self.uploads[id] = dict(
            key=request.key, headers=kept_headers(request), parts={}, began=time.time())
        return 200, {}, element("InitiateMultipartUploadResult", UploadId=id).encode()

    def add_part(self, request, body):
        if (upload := self.uploads.get(request.query["uploadId"])) is None:
            return error(404, "NoSuchUpload")
        upload["parts"][request.query["partNumber"]] = body
        return 200, {"etag": etag_of(body)}, b""

    def UploadPart(self, request):
        return self.add_part(request, payload(request))

    def UploadPartCopy(self, request):
        _, source, refusal = self.copy_source(request)
        if refusal:
            return refusal
        span = re.findall(r"\d+", request.headers.get("x-amz-copy-source-range", ""))
        part = source.body[int(span[0]):int(span[1]) + 1] if span else source.body
        status, headers, body = self.add_part(request, part)
        return status, {}, body or element("CopyPartResult", ETag=headers["etag"]).encode()

    def CompleteMultipartUpload(self, request):
        if (upload := self.uploads.get(request.query["uploadId"])) is None:
            return error(404, "NoSuchUpload")
        parts = [upload["parts"].get(number) for number in texts(request.body, "PartNumber")]
        named = [etag.strip('"') for etag in texts(request.body, "ETag")]
        if None in parts or named != [etag_of(part).strip('"') for part in parts]:
            return error(400, "InvalidPart")
        etag = f'{etag_of(bytes.fromhex("".join(named)))[:-1]}-{len(parts)}"'
        self.objects[request.key] = Object(b"".join(parts), upload["headers"], etag)
        del self.uploads[request.query["uploadId"]]
        return 200, {}, element("CompleteMultipartUploadResult", ETag=etag).encode()

    def AbortMultipartUpload(self, request):
        if self.uploads.pop(request.query["uploadId"], None) is None:
            return error(404, "NoSuchUpload")
        return 204, {}, b""

    def ListMultipartUploads(self, request):
        rows = "".join(
            element("Upload", Key=upload["key"], UploadId=id, Initiated=iso_time(upload["began"]))
            for id, upload in self.uploads.items()
            if upload["key"].startswith(request.query.get("prefix", "")))
        text = f"<IsTruncated>false</IsTruncated>{rows}"
        return 200, {}, f"<ListMultipartUploadsResult>{text}</ListMultipartUploadsResult>".encode()


class Control:
    """What a test can ask of the server. FarS3 has each public method under the same name."""

    def __init__(self, delay):
        self.bucket, self.delay, self.faults, self.healed = Bucket(), delay, [], asyncio.Event()
        self.tally, self.seen = collections.Counter(), collections.deque(maxlen=10000)
        self.in_flight, self.rate, self.allowance, self.refilled = 0, None, 0, 0

    def counts(self, reset=False):
        """
        Requests by method ("GET") and by call ("GetObject"), and "requests", "connections",
        "faults", "throttled" and "most_in_flight", since the last reset.
        """
        counts = dict(self.tally)
        if reset:
            self.tally.clear()
            self.seen.clear()
        return counts

    def requests(self):
        """The latest 10,000 since the last reset: method, call, key, query, headers and time."""
        return list(self.seen)

    def fail(self, **fault):
        """Takes the fields of Fault. The first fault that matches a request applies."""
        self.faults.append(Fault(**fault))

    def throttle(self, rate):
        """Answers 503 SlowDown to what exceeds `rate` requests a second."""
        self.rate, self.allowance, self.refilled = rate, rate / 10, time.monotonic()

    def heal(self):
        """Ends every fault, pause and throttle."""
        self.healed.set()
        self.faults, self.rate, self.healed = [], None, asyncio.Event()

    def set_delay(self, milliseconds):
        self.delay = milliseconds / 1000

    def keys(self, prefix=""):
        return sorted(key for key in self.bucket.objects if key.startswith(prefix))

    def size(self):
        """The number of objects."""
        return len(self.bucket.objects)

    def open_uploads(self):
        return [upload["key"] for upload in self.bucket.uploads.values()]

    def age(self, seconds, prefix=""):
        """Moves Last-Modified back."""
        for key in self.keys(prefix):
            self.bucket.objects[key].modified -= seconds

    def expire(self, older_than=0, prefix=""):
        """Loses objects, as a lifecycle rule would, and returns their keys."""
        objects, limit = self.bucket.objects, time.time() - older_than
        keys = [key for key in self.keys(prefix) if objects[key].modified <= limit]
        for key in keys:
            del objects[key]
        return keys

    def _is_throttled(self):
        if self.rate is None:
            return False
        now = time.monotonic()
        earned = self.allowance + (now - self.refilled) * self.rate
        self.allowance, self.refilled = min(earned, max(self.rate / 10, 1)), now
        if self.allowance < 1:
            self.tally["throttled"] += 1
            return True
        self.allowance -= 1
        return False

    def _admit(self, request):
        """Counts a request, and returns the fault that applies to it."""
        self.tally.update(("requests", request.method, request.call))
        self.tally["most_in_flight"] = max(self.tally["most_in_flight"], self.in_flight)
        self.seen.append(dict(method=request.method, call=request.call, key=request.key,
                              query=request.query, headers=request.headers, time=time.time()))
        if self._is_throttled():
            return Fault(status=503)
        for fault in self.faults:
            if fault.takes(request):
                self.tally["faults"] += 1
                return fault
        return Fault()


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


class FarS3:
    """
    The server in a process of its own, with the methods of Control:

        with FarS3() as far:
            stack = make_stack(**far.settings())
            far.fail(status=503, method="GET", times=2)
            far.fail(cut_at=1000, key="/blobs/", times=1)
            assert far.counts()["GET"] == 4
    """

    def __init__(self, milliseconds=25):
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", sys.executable, "-I", __file__, "0",
             str(milliseconds)], stdout=subprocess.PIPE)
        self.port, self.name = int(self.process.stdout.readline()), "far"

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()

    def stop(self):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()

    def settings(self):
        """What points a Larder at this bucket."""
        return dict(S3_BUCKET=self.name, S3_ENDPOINT=f"http://127.0.0.1:{self.port}",
                    S3_ACCESS_KEY_ID="id", S3_SECRET_ACCESS_KEY="secret")

    def send(self, method, target, body=None, headers=None):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 60)) as link:
            link.request(method, target, body, headers or {})
            reply = link.getresponse()
            assert reply.status < 300, f"{method} {target}: {reply.status}"
            return reply.headers, reply.read()

    def control(self, name, **arguments):
        return json.loads(self.send("POST", f"/-/{name}", json.dumps(arguments))[1])

    def __getattr__(self, name):
        code = getattr(Control, name).__code__
        return lambda *values, **named: self.control(
            name, **dict(zip(code.co_varnames[1:code.co_argcount], values)), **named)

    def fail(self, status=None, **fault):
        self.control("fail", **vars(Fault(status, **fault)))

    def counts(self, reset=False):
        return collections.Counter(self.control("counts", reset=reset))

    # These four are not delayed, counted or failed.

    def get(self, key):
        return self.send("GET", f"/+/{quote(key)}")[1]

    def head(self, key):
        return self.send("HEAD", f"/+/{quote(key)}")[0]

    def put(self, key, body, headers=None):
        self.send("PUT", f"/+/{quote(key)}", body, headers)

    def delete(self, key):
        self.send("DELETE", f"/+/{quote(key)}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not all(map(str.isdigit, sys.argv[1:])):
        sys.exit(__doc__)
    asyncio.run(serve(*map(int, sys.argv[1:])))
