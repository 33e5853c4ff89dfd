"""
Every protocol behind one interface. put() returns once the cache has acknowledged; get() gives
the body, or None for a miss. Both raise Refused for any other answer.
"""
import contextlib
import random

import grpc

from . import KIB, sha256
from .model import Key, body_of
from .reapi import Code, Reapi, digest, pb


class Refused(Exception):
    """Its argument is the status."""


def expect(reply, *statuses):
    """Without a pool, the front server tells Nx 403 or 404 where the others hear 502."""
    if reply.status != 200 and b"The cache is not answering" in reply.body:
        raise Refused(502)
    if reply.status not in statuses:
        raise Refused(reply.status)
    return reply


def body_or_miss(reply, hit=200):
    return reply.body if expect(reply, hit, 404).status == hit else None


def id_of(key):
    return sha256(f"{key.protocol} {key.name}".encode())


class Protocol:
    """Made for one read or change. A kept channel of grpcio may never get over a killed nginx."""
    overwrites = names_blob = False
    deletes = False  # in the first release too

    def __init__(self, key, stack, dice, token=""):
        self.key, self.dice, self.http = key, dice, stack.client(key.project, token)
        self.api = Reapi.of(stack, self.http)

    def close(self):
        self.api.channel.close()

    def label(self):
        """The tool and the key, as larderctl has them."""
        return self.tool, id_of(self.key)


class Cas(Protocol):
    tool = "xcode/cas"

    def put(self, body):
        declared = self.dice.choice([{}, {"tuist-checksum-sha256": sha256(body)}])
        expect(self.http.put_cas(id_of(self.key), body, declared), 204)

    def get(self):
        if self.dice.random() < 0.7:
            return body_or_miss(self.http.get_cas(id_of(self.key)))
        halves = [body_or_miss(self.http.get_cas(id_of(self.key), {"Range": f"bytes={half}"}), 206)
                  for half in ("0-9", "10-")]
        return None if None in halves else b"".join(halves)

    def delete(self):
        expect(self.http.api("DELETE", f"cas/{id_of(self.key)}"), 204)


class Module(Protocol):
    def put(self, body):
        started = self.http.api("POST", "module/start", hash=id_of(self.key), name="A.zip")
        if session := expect(started, 200).json()["upload_id"]:
            for number, part in (2, body[10:]), (1, body[:10]):
                expect(self.http.put_part(session, number, part), 204)
            expect(self.http.complete(session, [1, 2], checksum_sha256=sha256(body)), 204)

    def get(self):
        return body_or_miss(self.http.get_module(id_of(self.key), "A.zip"))

    def delete(self):
        expect(self.http.get_module(id_of(self.key), "A.zip", method="DELETE"), 204)

    def label(self):
        return "module", f"builds/{id_of(self.key)}/A.zip"


class Tool(Protocol):
    def path(self):
        return f"{self.route}/{self.within}{id_of(self.key)}"

    def put(self, body):
        chunked = (body[at:at + 64 * KIB] for at in range(0, len(body), 64 * KIB))
        expect(self.http.tool("PUT", self.path(), self.dice.choice([body, chunked])), *self.stored)

    def get(self):
        return body_or_miss(self.http.tool("GET", self.path()))

    def delete(self):
        expect(self.http.tool("DELETE", self.path()), 204)

    def label(self):
        return self.tool, f"{self.within}{id_of(self.key)}"


def tool(name, route, *stored, within="", **traits):
    """`within` is what comes before the id in the tool's own key."""
    return type(name, (Tool,), dict(
        tool=name, route=route, within=within, stored=stored, **traits))


class Blob(Tool):
    """One store, with three ways in and three ways out."""
    stored = 200,

    def path(self):
        return f"bazel/cas/{sha256(body_of(self.key, 0))}"

    def label(self):
        return "bazel/cas", sha256(body_of(self.key, 0))

    def put(self, body):
        way = self.dice.randrange(3)
        if way == 0:
            super().put(body)
        elif way == 1:
            self.api.write(digest(body), body)
        elif code := self.api.update([dict(digest=digest(body), data=body)])[0]:
            raise Refused(next(each for each in Code if each.value[0] == code))

    def get(self):
        way, wanted = self.dice.randrange(3), digest(body_of(self.key, 0))
        if way == 0:
            return super().get()
        if way == 1:
            [reply] = self.api.call("BatchReadBlobs", digests=[wanted]).responses
            return reply.data if reply.status.code == 0 else None
        try:
            return None if self.api.missing([wanted]) else self.api.read(wanted)
        except grpc.RpcError as error:
            if error.code() != Code.NOT_FOUND:
                raise


class Entry(Protocol):
    """The body is a blob, which the entry names."""
    overwrites = names_blob = True

    def put(self, body):
        expect(self.http.put_cas(sha256(body), body), 204)
        expect(self.http.put_entry(self.key.name, [sha256(body)]), 204)

    def get(self):
        reply = expect(self.http.get_entry(self.key.name), 200, 404)
        if reply.status == 200:
            return body_or_miss(self.http.get_cas(reply.json()["entries"][0]["value"]))

    def delete(self):
        expect(self.http.api("DELETE", f"keyvalue/{self.key.name}"), 204)

    def label(self):
        return "xcode/keyvalue", self.key.name


class Action(Protocol):
    overwrites = names_blob = True

    def put(self, body):
        self.api.write(digest(body), body)
        result = pb.ActionResult(output_files=[dict(path="out", digest=digest(body))])
        self.api.put_result(digest(self.key.name.encode()), result)

    def get(self):
        if result := self.api.get_result(digest(self.key.name.encode())):
            return body_or_miss(
                self.http.tool("GET", f"bazel/cas/{result.output_files[0].digest.hash}"))

    def delete(self):
        expect(self.http.tool("DELETE", "/".join(self.label())), 204)

    def label(self):
        return "bazel/ac", sha256(self.key.name.encode())


PROTOCOLS = dict(
    cas=Cas, module=Module, blob=Blob, entry=Entry, action=Action,
    gradle=tool("gradle", "gradle", 200, 201), nx=tool("nx", "nx/v1/cache", 200, 409),
    ccache=tool("ccache", "ccache", 201, overwrites=True, deletes=True),
    sccache=tool("sccache", "sccache", 201, within="a/b/", overwrites=True, deletes=True),
    bazel=tool("bazel/ac", "bazel/ac", 200, overwrites=True, deletes=True),
    maven=tool("maven", "maven", 201, within="v1/", overwrites=True),
    metro=tool("metro", "metro", 201, overwrites=True),
    turbo=tool("turbo", "turbo/v8/artifacts", 202, overwrites=True))


def ask(stack, key, verb, *args, dice=random, token=""):
    """Calls put, get, delete or label for the key, in its protocol."""
    with contextlib.closing(PROTOCOLS[key.protocol](key, stack, dice, token)) as protocol:
        return getattr(protocol, verb)(*args)


def write_all(stack, project, name, token=""):
    """Stores one key in each protocol."""
    keys = [Key(project, protocol, name) for protocol in PROTOCOLS]
    for key in keys:
        ask(stack, key, "put", body_of(key, 0), token=token)
    return keys


def hits(stack, keys):
    return [key for key in keys if ask(stack, key, "get") is not None]
