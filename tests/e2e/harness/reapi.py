"""A client of the Remote Execution API, on grpcio."""
import os
import subprocess
import types
import uuid
from pathlib import Path

# Its fork handlers slow every subprocess down, and no child here uses gRPC.
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"

import grpc  # noqa: E402
from google.protobuf import descriptor_pb2, message_factory  # noqa: E402

from . import MIB, sha256  # noqa: E402

Code = grpc.StatusCode
API = "/build.bazel.remote.execution.v2."
SERVICES = {
    API + "Capabilities": ["GetCapabilities"],
    API + "ActionCache": ["GetActionResult", "UpdateActionResult"],
    API + "ContentAddressableStorage": [
        "FindMissingBlobs", "BatchReadBlobs", "BatchUpdateBlobs", "GetTree"],
    "/google.bytestream.ByteStream": ["Read", "Write", "QueryWriteStatus"],
    "/build.bazel.remote.asset.v1.Fetch": ["FetchBlob", "FetchDirectory"],
    "/build.bazel.remote.asset.v1.Push": ["PushBlob", "PushDirectory"],
    "/google.devtools.build.v1.PublishBuildEvent": [
        "PublishLifecycleEvent", "PublishBuildToolEventStream"],
    "/grpc.health.v1.Health": ["Check"],
}
PATHS = {call: f"{service}/{call}" for service, calls in SERVICES.items() for call in calls}


def load_messages():
    compiled = subprocess.check_output(
        ["protoc", "--descriptor_set_out=/dev/stdout", "reapi.proto"], cwd=Path(__file__).parent)
    files = descriptor_pb2.FileDescriptorSet.FromString(compiled).file
    return types.SimpleNamespace(**message_factory.GetMessages(files))


pb = load_messages()
STREAM = pb.StreamId(build_id="build", invocation_id="invocation", component=3)


def digest(data):
    return pb.Digest(hash=sha256(data), size_bytes=len(data))


def frame(message):
    """A message as it is in the body of a call."""
    return b"\0" + message.ByteSize().to_bytes(4, "big") + message.SerializeToString()


def code_of(call, *args, **options):
    """The status that call(...) ends in."""
    try:
        call(*args, **options)
    except grpc.RpcError as error:
        return error.code()
    return Code.OK


class Reapi:
    """One token on one instance. With `certificate`, over TLS."""

    def __init__(self, port, token, instance, account=None, certificate=None, options=()):
        options = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0),
                   ("grpc.use_local_subchannel_pool", 1), ("grpc.max_reconnect_backoff_ms", 200),
                   ("grpc.initial_reconnect_backoff_ms", 100), *options]
        if certificate is None:
            self.channel = grpc.insecure_channel(f"127.0.0.1:{port}", options)
        else:
            trust = grpc.ssl_channel_credentials(certificate.read_bytes())
            self.channel = grpc.secure_channel(f"127.0.0.1:{port}", trust, options)
        self.instance, self.timeout = instance, 120
        self.metadata = [("authorization", f"Bearer {token}")] if token else []
        self.metadata += [("x-tuist-account-handle", account)] if account else []

    @classmethod
    def of(cls, stack, client):
        """With the token and the project of an HTTP client."""
        return cls(stack.grpc_port, client.token, client.project)

    def raw(self, path, messages):
        """Sends a stream of serialised messages, and returns the stream of replies."""
        return self.channel.stream_stream(PATHS.get(path, path))(
            iter(messages), metadata=self.metadata, timeout=self.timeout)

    def call(self, name, **fields):
        """A call of one message each way; GetTree gives the list of its pages."""
        request = getattr(pb, f"{name}Request")(**fields)
        if hasattr(request, "instance_name"):
            request.instance_name = self.instance
        reply = pb.ActionResult if "ActionResult" in name else getattr(pb, f"{name}Response")
        if name == "GetTree":
            return list(map(reply.FromString, self.raw(name, [request.SerializeToString()])))
        return reply.FromString(self.channel.unary_unary(PATHS[name])(
            request.SerializeToString(), metadata=self.metadata, timeout=self.timeout))

    def missing(self, digests, **fields):
        reply = self.call("FindMissingBlobs", blob_digests=digests, **fields)
        return list(reply.missing_blob_digests)

    def update(self, requests, **fields):
        """The status code of each, which must be explicit."""
        responses = self.call("BatchUpdateBlobs", requests=requests, **fields).responses
        assert [each.digest for each in responses] == [each["digest"] for each in requests]
        assert all(each.HasField("status") for each in responses)
        return [each.status.code for each in responses]

    def put(self, *blobs):
        requests = [dict(digest=digest(blob), data=blob) for blob in blobs]
        assert self.update(requests) == [0] * len(blobs)
        return [request["digest"] for request in requests]

    def get(self, digests, **fields):
        """The bytes of each, or None for NOT_FOUND."""
        responses = self.call("BatchReadBlobs", digests=digests, **fields).responses
        assert [each.digest for each in responses] == list(digests)
        assert all(each.HasField("status") and each.status.code in (0, 5) for each in responses)
        return [None if each.status.code else each.data for each in responses]

    def put_result(self, action, result):
        return self.call("UpdateActionResult", action_digest=action, action_result=result)

    def get_result(self, action, **fields):
        """None for NOT_FOUND."""
        try:
            return self.call("GetActionResult", action_digest=action, **fields)
        except grpc.RpcError as error:
            if error.code() != Code.NOT_FOUND:
                raise

    def publish(self, events, first=1):
        """Begins a stream of Bazel's events, and returns the stream of serialised replies."""
        return self.raw("PublishBuildToolEventStream", (
            pb.PublishBuildToolEventStreamRequest(
                project_id=self.instance, ordered_build_event=dict(
                    stream_id=STREAM, sequence_number=number,
                    event=dict(bazel_event=dict(value=event)))).SerializeToString()
            for number, event in enumerate(events, first)))

    def name(self, of, zstd=False, upload=False):
        middle = f"uploads/{uuid.uuid4()}/" if upload else ""
        kind = "compressed-blobs/zstd" if zstd else "blobs"
        start = self.instance and f"{self.instance}/"
        return f"{start}{middle}{kind}/{of.hash}/{of.size_bytes}"

    def write_messages(self, messages):
        stream = (pb.WriteRequest(**fields).SerializeToString() for fields in messages)
        (reply,) = self.raw("Write", stream)
        return pb.WriteResponse.FromString(reply).committed_size

    def write(self, of, data, zstd=False):
        """As Tuist's Swift client does: messages of 1 MiB that each repeat the name."""
        name = self.name(of, zstd, upload=True)
        return self.write_messages(
            dict(resource_name=name, write_offset=at, data=data[at:at + MIB],
                 finish_write=at + MIB >= len(data)) for at in range(0, max(len(data), 1), MIB))

    def read_pieces(self, of, zstd=False, **fields):
        request = pb.ReadRequest(resource_name=self.name(of, zstd), **fields)
        for reply in self.raw("Read", [request.SerializeToString()]):
            yield pb.ReadResponse.FromString(reply).data

    def read(self, of, zstd=False, **fields):
        return b"".join(self.read_pieces(of, zstd, **fields))
