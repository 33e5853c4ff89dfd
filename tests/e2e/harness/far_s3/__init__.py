"""
An S3 stand-in on 127.0.0.1 that answers after a delay (25 ms by default), as a distant bucket does,
counts requests, and fails on demand. It keeps objects in memory, takes path-style requests for any
bucket, and checks no signature.
"""
import collections
import contextlib
import http.client
import json
import subprocess
import sys
from urllib.parse import quote

from .. import TOP
from .control import Control, Fault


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
            ["setpriv", "--pdeathsig", "KILL", sys.executable, "-EsBm", f"{__name__}.server", "0",
             str(milliseconds)], cwd=TOP / "tests/e2e", stdout=subprocess.PIPE)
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
