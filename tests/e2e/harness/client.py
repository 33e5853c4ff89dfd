"""An HTTP client that sends just what it is told to, and Tuist's API on top of it."""
import http.client
import json
import socket
from dataclasses import dataclass
from urllib.parse import quote, urlencode

from . import MIB


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def __repr__(self):
        return f"<{self.status} {len(self.body)} bytes {self.body[:120]!r}>"

    def json(self):
        assert self.headers.get_content_type() == "application/json", self
        return json.loads(self.body)

    def is_error(self, status):
        """Has this status, and the JSON message that Tuist's clients need."""
        return self.status == status and isinstance(self.json()["message"], str)

    def is_hit(self, body):
        return self.status == 200 and self.body == body


def read_reply(sock, method="POST"):
    response = http.client.HTTPResponse(sock, method=method)
    response.begin()
    return Reply(response.status, response.headers, response.read())


class Client:
    """One token on one project. Each request has a connection of its own."""

    def __init__(self, port, token, project, timeout=60):
        self.port, self.token, self.project, self.timeout = port, token, project, timeout

    def headers(self, extra=None):
        credential = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        return {**credential, **(extra or {})}

    def request(self, method, target, body=None, headers=None):
        """A body that is an iterator is sent chunked, unless the headers give its length."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=self.timeout)
        try:
            connection.request(method, target, body, self.headers(headers))
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())
        finally:
            connection.close()

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=self.timeout)

    def over(self, connection, method, target, body=None):
        """A request on a connection that is kept."""
        connection.request(method, target, body, self.headers())
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())

    def begin(self, method, target, headers):
        """Sends only the head, and returns the socket for the body and for read_reply."""
        sock = socket.create_connection(("127.0.0.1", self.port), self.timeout)
        lines = [f"{method} {target} HTTP/1.1", "Host: 127.0.0.1"]
        lines += [f"{name}: {value}" for name, value in self.headers(headers).items()]
        sock.sendall(("\r\n".join(lines) + "\r\n\r\n").encode())
        return sock

    def target(self, path, **query):
        account, handle = self.project.split("/", 1)
        query = {"account_handle": account, "project_handle": handle, **query}
        return f"/api/cache/{path}?{urlencode(query, quote_via=quote)}"

    def api(self, method, path, body=None, headers=None, **query):
        return self.request(method, self.target(path, **query), body, headers)

    def tool(self, method, path, body=None, headers=None):
        """A request under /cache/ACCOUNT/PROJECT/."""
        return self.request(method, f"/cache/{quote(self.project)}/{path}", body, headers)

    def put_cas(self, id, body, headers=None):
        return self.api("POST", f"cas/{quote(id, safe='')}", body, headers)

    def get_cas(self, id, headers=None):
        return self.api("GET", f"cas/{quote(id, safe='')}", headers=headers)

    def put_entry(self, id, values):
        entries = [{"value": value} for value in values]
        return self.api("PUT", "keyvalue", json.dumps({"cas_id": id, "entries": entries}))

    def get_entry(self, id):
        return self.api("GET", f"keyvalue/{quote(id, safe='')}")

    def start_module(self, hash, name):
        return self.api("POST", "module/start", hash=hash, name=name).json()["upload_id"]

    def put_part(self, upload_id, number, body):
        return self.api("POST", "module/part", body, upload_id=upload_id, part_number=number)

    def complete(self, upload_id, parts, **extra):
        body = json.dumps({"parts": list(parts), **extra})
        return self.api("POST", "module/complete", body, upload_id=upload_id)

    def put_module(self, hash, name, body, part_size=10 * MIB, **extra):
        upload_id = self.start_module(hash, name)
        starts = range(0, max(len(body), 1), part_size)
        for number, start in enumerate(starts, 1):
            assert self.put_part(upload_id, number, body[start:start + part_size]).status == 204
        return self.complete(upload_id, range(1, len(starts) + 1), **extra)

    def get_module(self, hash, name, headers=None, method="GET"):
        return self.api(method, "module/ignored", headers=headers, hash=hash, name=name)

    def clean(self):
        return self.api("DELETE", "clean")
