"""The real S3 server of the tests, and a proxy in front of it that injects faults."""
import contextlib
import http.client
import http.server
import re
import select
import socket
import subprocess
import threading
import uuid
from dataclasses import dataclass, field

import boto3
import botocore.auth
import botocore.awsrequest
import botocore.config
import botocore.credentials

from . import TOP, free_ports

KEY_ID, SECRET = "test:user", "testsecret"


class S3Server:
    def __init__(self, dir):
        self.port = free_ports(4)
        with open(dir / "stderr.log", "w") as log:
            self.process = subprocess.Popen(
                [TOP / "tests/s3-server", dir, str(self.port)], stdout=subprocess.PIPE, stderr=log)
        assert self.process.stdout.readline() == b"ready\n", (dir / "stderr.log").read_text()

    def stop(self):
        self.process.terminate()
        self.process.communicate()


class Bucket:
    """A new bucket, as boto3 sees it."""

    def __init__(self, port):
        self.port, self.name = port, f"b{uuid.uuid4().hex[:16]}"
        self.api = boto3.client(
            "s3", endpoint_url=f"http://127.0.0.1:{port}", region_name="us-east-1",
            aws_access_key_id=KEY_ID, aws_secret_access_key=SECRET,
            config=botocore.config.Config(s3={"addressing_style": "path"}, proxies={}))
        self.api.create_bucket(Bucket=self.name)

    def settings(self, port=None):
        """What points a Larder at this bucket, perhaps through the proxy on `port`."""
        return dict(S3_BUCKET=self.name, S3_ENDPOINT=f"http://127.0.0.1:{port or self.port}",
                    S3_ACCESS_KEY_ID=KEY_ID, S3_SECRET_ACCESS_KEY=SECRET)

    def keys(self, prefix=""):
        pages = self.api.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix)
        return [item["Key"] for page in pages for item in page.get("Contents", [])]

    def get(self, key):
        return self.api.get_object(Bucket=self.name, Key=key)["Body"].read()

    def put(self, key, body, **options):
        self.api.put_object(Bucket=self.name, Key=key, Body=body, **options)

    def delete(self, key):
        self.api.delete_object(Bucket=self.name, Key=key)

    def sign(self, method, target, body=b"", headers=None):
        """The target and the headers with which a request that a proxy has changed is accepted."""
        request = botocore.awsrequest.AWSRequest(
            method, f"http://127.0.0.1:{self.port}{target}", headers, body)
        keys = botocore.credentials.Credentials(KEY_ID, SECRET)
        botocore.auth.S3SigV4Auth(keys, "s3", "us-east-1").add_auth(request)
        return target, request.headers

    def is_well_signed(self, exchange):
        """Does botocore come to the same signature, be it in a header or in the query?"""
        target, _, given = exchange.target.partition("&X-Amz-Signature=")
        proof = exchange.headers.get("Authorization", target).replace("%3B", ";")
        names = re.search("SignedHeaders=([^,&]*)", proof)[1].split(";")
        request = botocore.awsrequest.AWSRequest(
            exchange.method, f"http://{exchange.headers['Host']}{target}",
            {name: exchange.headers[name] for name in names})
        request.context["timestamp"] = (
            exchange.headers["X-Amz-Date"] or re.search("X-Amz-Date=([^&]*)", target)[1])
        kind = botocore.auth.S3SigV4QueryAuth if given else botocore.auth.S3SigV4Auth
        signer = kind(botocore.credentials.Credentials(KEY_ID, SECRET), "s3", "us-east-1")
        text = signer.string_to_sign(request, signer.canonical_request(request))
        return signer.signature(text, request) == (given or proof[-64:])

    def open_uploads(self):
        return self.api.list_multipart_uploads(Bucket=self.name).get("Uploads", [])


@dataclass
class Exchange:
    """A request on its way through the proxy, and then its reply. A rule may change either."""
    method: str
    target: str
    headers: http.client.HTTPMessage
    body: bytes
    peer: tuple
    upstream: int
    connection: socket.socket
    status: int = 0
    reply_headers: list = field(default_factory=list)
    reply: bytes = b""
    cut_at: int = None  # hang up after this many bytes of the reply's body

    def forward(self):
        connection = http.client.HTTPConnection("127.0.0.1", self.upstream, timeout=120)
        with contextlib.closing(connection):
            connection.request(self.method, self.target, self.body or None, dict(self.headers))
            response = connection.getresponse()
            self.status, self.reply = response.status, response.read()
            self.reply_headers = response.getheaders()

    def is_abandoned(self):
        watch = select.poll()
        watch.register(self.connection, select.POLLRDHUP)
        return bool(watch.poll(0))

    def refuse(self, status, code, *headers):
        self.status, self.reply_headers = status, list(headers)
        self.reply = f"<Error><Code>{code}</Code></Error>".encode()


class FaultProxy(http.server.ThreadingHTTPServer):
    """
    Calls `rule(exchange)` for each request, and forwards it unless the rule has answered. A rule
    stalls a request by waiting, for instance with hold().
    """
    daemon_threads = True
    request_queue_size = 512
    is_stopped = False

    def __init__(self, upstream, tls=None):
        super().__init__(("127.0.0.1", free_ports()), ProxyHandler)
        if tls is not None:
            self.socket = tls.wrap_socket(
                self.socket, server_side=True, do_handshake_on_connect=False)
        self.port, self.upstream = self.server_address[1], upstream
        self.rule, self.seen, self.released = None, [], threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def hold(self, exchange=None):
        self.released.wait(120)

    def count(self, method):
        return sum(exchange.method == method for exchange in self.seen)

    def handle_error(self, request, address):
        """Clients that hang up are what this is for."""

    def stop(self):
        self.is_stopped = True
        self.released.set()
        self.shutdown()
        self.server_close()


class ProxyHandler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle_any(self):
        length = int(self.headers.get("Content-Length", 0))
        exchange = Exchange(self.command, self.path, self.headers, self.rfile.read(length),
                            self.client_address, self.server.upstream, self.connection)
        if len(exchange.body) < length:
            raise ConnectionError("the request was cut")
        self.server.seen.append(exchange)
        if rule := self.server.rule:
            rule(exchange)
        if self.server.is_stopped:
            raise ConnectionError("the test is over")
        if not exchange.status:
            exchange.forward()

        headers = {name.lower(): value for name, value in exchange.reply_headers}
        headers.pop("transfer-encoding", None)
        if self.command != "HEAD" or "content-length" not in headers:
            headers["content-length"] = len(exchange.reply)
        self.send_response_only(exchange.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(exchange.reply[:exchange.cut_at])
        self.close_connection |= exchange.cut_at is not None
        exchange.body = exchange.reply = b""  # `seen` would hold them all

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_any

    def log_message(self, *args):
        pass
