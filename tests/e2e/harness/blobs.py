"""The three kinds of artifact in Tuist's API behind one interface."""
import socket

from . import new_id

KINDS = ("cas", "gradle", "module")


class Blob:
    """An artifact with a new id in the client's project."""

    def __init__(self, client, kind="cas"):
        self.client, self.kind, self.id = client, kind, new_id()
        self.method = "PUT" if kind == "gradle" else "POST"
        self.created = 201 if kind == "gradle" else 204
        self.target = (client.target("module/ignored", hash=self.id, name="Kit.zip")
                       if kind == "module" else client.target(f"{kind}/{self.id}"))

    def put(self, body, checksum=None):
        if self.kind == "module":
            declared = {"checksum_sha256": checksum} if checksum else {}
            return self.client.put_module(self.id, "Kit.zip", body, **declared)
        declared = {"tuist-checksum-sha256": checksum} if checksum else {}
        return self.client.request(self.method, self.target, body, declared)

    def holding(self, body):
        assert self.put(body).status == self.created
        return self

    def get(self, headers=None, method="GET"):
        return self.client.request(method, self.target, headers=headers)

    def begin(self, length=None):
        """Sends the head of an upload, which is chunked if it has no length."""
        return self.client.begin(self.method, self.target, framing(length))


def framing(length):
    return {"Transfer-Encoding": "chunked"} if length is None else {"Content-Length": length}


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


def hang_up(sock):
    """Stops sending, and returns what the server says before it closes."""
    with sock:
        sock.shutdown(socket.SHUT_WR)
        try:
            return b"".join(iter(lambda: sock.recv(65536), b""))
        except ConnectionResetError:
            return b""
