"""Tuist's two gRPC clients, played call by call, and the errors that are nginx's own."""
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import zstandard

from harness import KIB, MIB, new_project, wait_for
from harness.reapi import Code, Reapi, code_of, digest, pb
from harness.stack import Stack, children_of


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    stack = Stack(tmp_path_factory.mktemp("tuist"), tls=True, DEFAULT_ACCOUNT="acme").start()
    yield stack
    stack.stop()


@pytest.fixture(params=["clear", "tls"])
def connect(request, node):
    def connect(instance, account=None, **options):
        if request.param == "tls":
            options["certificate"] = node.dir / "tls/cert.pem"
        port = node.tls_port if request.param == "tls" else node.grpc_port
        return Reapi(port, node.token, instance, account, **options)
    return connect


def test_xcode_plugin(node, connect):
    """It names no account and no digest function, and sends batches of any size."""
    project = new_project().split("/")[0]
    api = connect(project, options=[
        ("grpc.keepalive_time_ms", 20000), ("grpc.keepalive_permit_without_calls", 1)])
    action, bodies = digest(b"compile"), [os.urandom(12 * KIB)]
    bodies += [os.urandom(16 * MIB) for _ in range(4)]
    blobs = [digest(body) for body in bodies]

    assert api.get_result(action, inline_output_files=["*"]) is None
    assert api.missing(blobs) == blobs
    api.put(*bodies)
    files = [dict(path=str(len(blobs) - i), digest=blob) for i, blob in enumerate(blobs)]
    api.put_result(action, pb.ActionResult(output_files=files))

    result = api.get_result(action, inline_output_files=["*"])
    assert [file.digest for file in result.output_files] == blobs
    assert result.output_files[0].contents == bodies[0]
    assert api.get(blobs[1:]) == bodies[1:]
    assert len(node.files(f"acme/{project}/blobs")) == len(blobs)


def test_swift_client(connect):
    account, project = new_project().split("/")
    api = connect(project, account)
    assert api.call("GetCapabilities").cache_capabilities.supported_compressors == [1]

    bodies = [b"%d" % i * 40 for i in range(1024)]
    blobs = [digest(body) for body in bodies]
    assert api.missing(blobs, digest_function=1) == blobs

    def upload(at):
        requests = [dict(digest=digest(body), data=zstandard.compress(body), compressor=1)
                    for body in bodies[at:at + 128]]
        return api.update(requests, digest_function=1)

    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(upload, range(0, 1024, 128))) == [[0] * 128] * 8
    assert api.missing(blobs, digest_function=1) == []
    assert api.get(blobs[:128], acceptable_compressors=[1], digest_function=1) == bodies[:128]

    large = os.urandom(9 * MIB)
    packed = zstandard.compress(large)
    assert api.write(digest(large), packed, zstd=True) == len(packed)

    # A download that is dropped after its first megabyte goes on where it stopped.
    got, unpacker = b"", zstandard.ZstdDecompressor().decompressobj()
    for piece in api.read_pieces(digest(large), zstd=True):
        if len(got := got + unpacker.decompress(piece)) >= MIB:
            break
    rest = api.read(digest(large), zstd=True, read_offset=len(got))
    assert len(got) < len(large) and got + zstandard.decompress(rest) == large


def test_tls_port_serves_http_too(node):
    for version in "--http1.1", "--http2":
        assert subprocess.check_output(
            ["curl", "-sS", "--noproxy", "*", version, "--cacert", node.dir / "tls/cert.pem",
             f"https://127.0.0.1:{node.tls_port}/up"]) == b"UP\n"


def test_errors_of_nginx_are_grpc_statuses(make_stack):
    stack = make_stack(worker=False)
    project = new_project()

    def upload():
        return code_of(Reapi(stack.grpc_port, stack.token, project).put, bytes(2 * MIB))

    def reload_with(old, new):
        file, workers = stack.dir / "run/larder-locations.conf", children_of(stack.pid("front"))
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))
        os.kill(stack.pid("front"), signal.SIGHUP)
        wait_for(lambda: not set(workers) & set(children_of(stack.pid("front"))))

    assert upload() == Code.OK
    reload_with("client_max_body_size 0;", "client_max_body_size 1m;")
    assert upload() == Code.RESOURCE_EXHAUSTED
    (stack.dir / "run/fcgi.sock").unlink()
    reload_with("client_max_body_size 1m;", "client_max_body_size 0;")
    assert upload() == Code.UNAVAILABLE
