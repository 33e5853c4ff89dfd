"""A real request for every route, with the right that it must need and its status on success."""
import json
import os
import re
import subprocess
from dataclasses import dataclass
from typing import Callable

from . import BUILD, sha256
from .client import Reply
from .reapi import PATHS, Code, Reapi, grpc, pb

TUIST, TOOL = "/api/cache", "/cache/:account/:project"
STATUSES = {Code.INVALID_ARGUMENT: 400, Code.UNAUTHENTICATED: 401, Code.PERMISSION_DENIED: 403,
            Code.NOT_FOUND: 404}


def served_routes():
    """Each route that larder-fcgi has, as its method and pattern."""
    rows = subprocess.check_output([BUILD / "larder-fcgi", "--routes"], text=True).splitlines()
    return [f"{method} {row.split()[-1]}" for row in rows for method in row.split()[0].split(",")]


def new_values(project):
    """What a request is made from. Each but `body` is a field that a client chooses."""
    body = os.urandom(20).hex().encode()
    account, handle = project.split("/")
    return dict(account=account, project=handle, id=sha256(body), hash=sha256(body), name="Kit.zip",
                cache_category="builds", upload_id="none", part_number="1", body=body)


@dataclass
class Route:
    access: str
    success: int
    send: Callable  # (stack, token, values) -> Reply
    fields: list
    free: tuple  # the fields that are hashed or ignored, and so need not be refused
    after: tuple  # the routes that must have run for this one to succeed


ROUTES = {}


def escape(text):
    return re.sub(r"[^\w]", lambda match: f"%{ord(match[0]):02X}", text)


def http(methods, pattern, access, success, query=(), body=None, inner=(), free=(), after=()):
    """`inner` are the fields that are in the body."""
    in_path = re.findall(r":(\w+)", pattern.replace("*", ":id"))
    handles = ["account", "project"] if pattern.startswith(TUIST) else []

    def sender(method):
        def send(stack, token, values):
            path = re.sub(r":(\w+)", lambda at: escape(values[at[1]]), pattern.replace("*", ":id"))
            pairs = [f"{field}_handle={escape(values[field])}" for field in handles]
            pairs += [f"{field}={escape(values[field])}" for field in query]
            return stack.client(token=token).request(
                method, f"{path}?{'&'.join(pairs)}", body and body(values))
        return send

    for method in methods.split():
        ROUTES[f"{method} {pattern}"] = Route(
            "delete" if method == "DELETE" else access, success, sender(method),
            [*handles, *in_path, *query, *inner], free, after)


def stored(pattern, write, success, free=()):
    """The routes of something that is uploaded, fetched and deleted under one path."""
    after = [f"{write} {pattern}"]
    http(write, pattern, "write", success, body=lambda values: values["body"], free=free)
    http("GET HEAD", pattern, "read", 200, free=free, after=after)
    http("DELETE", pattern, "write", 204, free=free, after=after)


def call(name, access, make, after=None, fields=("account", "project", "id")):
    """`make(api, digest, body)` makes the call."""
    def send(stack, token, values):
        api = Reapi(stack.grpc_port, token, f"{values['account']}/{values['project']}")
        with api.channel:
            try:
                digest = pb.Digest(hash=values["id"], size_bytes=len(values["body"]))
                return Reply(200, {}, repr(make(api, digest, values["body"])).encode())
            except grpc.RpcError as error:
                return Reply(STATUSES.get(error.code(), 500), {}, error.details().encode())

    ROUTES[f"POST {PATHS[name]}"] = Route(
        access, 200, send, fields, ("id",),
        [f"POST {PATHS[after]}"] if after else [])


MODULE = ("hash", "name", "cache_category")
START, PART, COMPLETE = (f"POST {TUIST}/module/{step}" for step in ("start", "part", "complete"))

stored(f"{TUIST}/cas/:id", "POST", 204)
stored(f"{TUIST}/gradle/:id", "PUT", 201)
http("PUT", f"{TUIST}/keyvalue", "write", 204, inner=["id"], body=lambda values: json.dumps(
    {"cas_id": values["id"], "entries": [{"value": values["body"].decode()}]}))
http("GET HEAD", f"{TUIST}/keyvalue/:id", "read", 200, after=[f"PUT {TUIST}/keyvalue"])
http("DELETE", f"{TUIST}/keyvalue/:id", "write", 204, after=[f"PUT {TUIST}/keyvalue"])
http("POST", f"{TUIST}/module/start", "write", 200, MODULE)
http("POST", f"{TUIST}/module/part", "write", 204, ("upload_id", "part_number"),
     lambda values: values["body"], after=[START])
http("POST", f"{TUIST}/module/complete", "write", 204, ("upload_id",),
     lambda values: b'{"parts":[1]}', after=[START, PART])
for method, status in (("HEAD", 204), ("GET", 200), ("DELETE", 204)):
    http(method, f"{TUIST}/module/:id", "read", status, MODULE, free=("id",),
         after=[START, PART, COMPLETE])
http("DELETE", f"{TUIST}/clean", "write", 204, after=[f"POST {TUIST}/cas/:id"])

call("GetCapabilities", "read", lambda api, digest, body: api.call("GetCapabilities"))
call("UpdateActionResult", "write",
     lambda api, digest, body: api.put_result(digest, pb.ActionResult(stdout_raw=body)))
call("GetActionResult", "read",
     lambda api, digest, body: api.call("GetActionResult", action_digest=digest),
     "UpdateActionResult")
call("BatchUpdateBlobs", "write", lambda api, digest, body: api.call(
    "BatchUpdateBlobs", requests=[dict(digest=digest, data=body)]))
call("BatchReadBlobs", "read",
     lambda api, digest, body: api.call("BatchReadBlobs", digests=[digest]), "Write")
call("FindMissingBlobs", "read", lambda api, digest, body: api.missing([digest]), "Write")
call("GetTree", "read", lambda api, digest, body: api.call(
    "GetTree", root_digest=pb.Digest(hash=digest.hash.replace(sha256(body), sha256(b"")))))
call("Write", "write", lambda api, digest, body: api.write(digest, body))
call("Read", "read", lambda api, digest, body: api.read(digest), "Write")
call("QueryWriteStatus", "read", lambda api, digest, body: api.call(
    "QueryWriteStatus", resource_name=api.name(digest, upload=True)), "Write")
call("PublishLifecycleEvent", "read", lambda api, digest, body: api.call(
    "PublishLifecycleEvent", project_id=api.instance), fields=("account", "project"))
call("PublishBuildToolEventStream", "read", lambda api, digest, body: list(api.publish([{}])),
     fields=("account", "project"))
for kind in "Blob", "Directory":
    call(f"Push{kind}", "write", lambda api, digest, body, kind=kind: api.call(
        f"Push{kind}", uris=[digest.hash], digest=pb.Digest(hash=sha256(b""))))
    call(f"Fetch{kind}", "read", lambda api, digest, body, kind=kind: api.call(
        f"Fetch{kind}", uris=[digest.hash]), f"Push{kind}")

stored(f"{TOOL}/gradle/:id", "PUT", 201)
stored(f"{TOOL}/bazel/cas/:id", "PUT", 200)
stored(f"{TOOL}/bazel/ac/:id", "PUT", 200)
stored(f"{TOOL}/ccache/*", "PUT", 201, free=("id",))
stored(f"{TOOL}/sccache/*", "PUT", 201, free=("id",))
http("PROPFIND", f"{TOOL}/sccache/*", "read", 207, free=("id",), after=[f"PUT {TOOL}/sccache/*"])
http("MKCOL", f"{TOOL}/sccache/*", "write", 201, free=("id",))
stored(f"{TOOL}/metro/:id", "PUT", 201, free=("id",))
stored(f"{TOOL}/maven/*", "PUT", 201, free=("id",))
stored(f"{TOOL}/files/*", "PUT", 201, free=("id",))
stored(f"{TOOL}/nx/v1/cache/:id", "PUT", 200, free=("id",))
stored(f"{TOOL}/turbo/v8/artifacts/:id", "PUT", 202, free=("id",))
http("GET HEAD", f"{TOOL}/turbo/v8/artifacts/status", "read", 200)
http("POST", f"{TOOL}/turbo/v8/artifacts/events", "read", 200, body=lambda values: b"[]")
http("POST", f"{TOOL}/turbo/v8/artifacts", "read", 200, inner=["id"], free=("id",),
     body=lambda values: json.dumps({"hashes": [values["id"]]}))

call("Check", "open", lambda api, digest, body: api.call("Check"), fields=())
http("POST", "/auth/exchange", "oidc", 200, body=lambda values: b"")
http("GET HEAD", "/up", "open", 200)
http("GET HEAD", "/metrics", "open", 200)  # on loopback; test_metrics.py has the other case
http("GET HEAD", "/status", "admin", 200)
