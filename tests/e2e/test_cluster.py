"""Three nodes on one S3 behind the hashing front, as docs/cluster.md describes them."""
import os
import signal
import socket

import pytest

from harness import MIB, new_id, new_project, sha256, wait_for
from harness.blobs import Blob, chunk, hang_up
from harness.client import Client, read_reply
from harness.cluster import Cluster
from harness.fronts import answer, upload_window
from harness.reapi import PATHS, Code, Reapi, code_of, digest, pb
from harness.s3 import Bucket
from harness.store import LARGE, put


@pytest.fixture(scope="module")
def shared(tmp_path_factory, s3_server):
    with Cluster(tmp_path_factory.mktemp("cluster"), Bucket(s3_server.port)) as cluster:
        yield cluster.start()


@pytest.fixture
def cluster(shared):
    """A test may leave nodes stopped."""
    for node in shared.nodes:
        if node.process is None:
            node.start()
    return shared


def reapi(cluster, client):
    """As Bazel with --remote_header=x-larder-project=ACCOUNT/PROJECT."""
    api = Reapi(cluster.grpc_port, client.token, client.project)
    api.metadata.append(("x-larder-project", client.project))
    return api


def replace(client, name, body):
    """Stores by a protocol in which the last write wins."""
    return client.tool("PUT", f"ccache/{name}", body)


def fetch(client, name):
    return client.tool("GET", f"ccache/{name}")


def value_of(client, id):
    reply = client.get_entry(id)
    return reply.json()["entries"][0]["value"] if reply.status == 200 else reply.status


class Build:
    """What one build leaves in a new project: something of each kind."""

    def __init__(self, cluster):
        self.client = client = cluster.client()
        self.api = reapi(cluster, client)
        self.bodies = {Blob(client, kind): os.urandom(size)
                       for kind, size in (("cas", 100), ("cas", LARGE), ("module", LARGE))}
        for blob, body in self.bodies.items():
            blob.holding(body)
        assert client.put_entry("key", ["value"]).status == 204
        self.output, self.action = os.urandom(1000), digest(os.urandom(8))
        self.result = pb.ActionResult(
            output_files=[dict(path="out", digest=self.api.put(self.output)[0])])
        self.api.put_result(self.action, self.result)

    def hits(self):
        return [*(blob.get().is_hit(body) for blob, body in self.bodies.items()),
                value_of(self.client, "key") == "value",
                self.api.get_result(self.action) == self.result,
                self.api.get([digest(self.output)]) == [self.output]]


def test_projects_are_spread_and_each_has_one_node_in_any_case_and_protocol(cluster):
    holders = set()
    for number in range(40):
        project = f"spread/app-{number}"
        lower, upper, mixed = map(cluster.client, (project, project.upper(), project.title()))
        id, body = put(upper)
        assert lower.get_cas(id).is_hit(body)
        assert mixed.tool("GET", f"gradle/{new_id()}").status == 404
        assert replace(mixed, "abcd", body).status // 100 == 2
        assert fetch(lower, "abcd").is_hit(body)
        api = reapi(cluster, upper)
        api.put(body)
        assert lower.tool("GET", f"bazel/cas/{sha256(body)}").is_hit(body)
        holders.add(cluster.holder(lower))
    assert len(holders) == 3


@pytest.mark.parametrize("account, header", [("acme", "ACME"), ("initech", None)])
def test_grpc_with_no_project_header_meets_http_if_its_account_is_whole(cluster, account, header):
    for number in range(10):
        client, body = cluster.client(f"{account.title()}/app{number}"), os.urandom(100)
        api = Reapi(cluster.grpc_port, client.token, f"app{number}", header)
        digests = api.put(body)
        assert client.tool("GET", f"bazel/cas/{sha256(body)}").is_hit(body)
        assert client.clean().status == 204
        assert api.get(digests) == [None]


def test_otherwise_such_grpc_works_but_may_be_out_of_a_cleans_reach(cluster):
    def survives_a_clean(project):
        client, body = cluster.client(f"apart/{project}"), os.urandom(100)
        api = Reapi(cluster.grpc_port, client.token, project, "apart")
        digests = api.put(body)
        assert api.get(digests) == [body]
        assert client.clean().status == 204
        return api.get(digests) == [body]

    assert any(survives_a_clean(f"app{number}") for number in range(30))


def test_when_a_node_stops_what_had_reached_s3_is_still_a_hit(cluster):
    builds = [Build(cluster) for _ in range(3)]
    cluster.upload()
    client = builds[0].client
    late, _ = put(client)
    stopped = cluster.holder(client)
    stopped.stop()

    assert all(all(build.hits()) for build in builds)
    assert client.get_cas(late).is_error(404)
    id, body = put(client, 2 * MIB)
    assert client.get_cas(id).is_hit(body)

    stopped.start()
    assert client.get_cas(late).status == 200
    assert client.get_cas(id).is_error(404)
    cluster.upload()
    assert client.get_cas(id).is_hit(body)


def test_a_node_with_an_empty_disk_reads_through(cluster):
    build = Build(cluster)
    cluster.upload()
    node = cluster.holder(build.client)
    cluster.replace(node)
    assert node.files() == []
    assert all(build.hits())

    node.once("hydrate")
    from_s3 = node.metric("hits_total", tier="s3")
    assert all(build.hits())
    assert node.metric("hits_total", tier="s3") == from_s3 > 0


def test_a_node_whose_pool_is_down_is_passed_over(tmp_path, bucket):
    with Cluster(tmp_path, bucket) as cluster:
        build = Build(cluster.start({"max_fails=3": "max_fails=3"}))
        cluster.upload()
        node = cluster.holder(build.client)
        (node.dir / "run/fcgi.sock").unlink()
        for pid in node.pool_pids():
            os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not node.is_up(), "the pool to be gone")

        # A download is repeated elsewhere. A body is not kept, so calls fail until the third.
        blob, body = next(iter(build.bodies.items()))
        assert blob.get().is_hit(body)
        codes = [code_of(build.api.get_result, build.action) for _ in range(3)]
        assert set(codes) <= {Code.UNAVAILABLE, Code.OK} and codes[-1] == Code.OK
        assert all(build.hits())


def test_an_overwrite_does_not_reach_a_node_that_has_its_own_copy(cluster):
    client = cluster.client()

    def write(text):
        assert replace(client, "abcd", text.encode()).status // 100 == 2
        assert client.put_entry("key", [text]).status == 204
        cluster.upload()

    def read():
        return fetch(client, "abcd").body.decode(), value_of(client, "key")

    write("old")
    owner = cluster.holder(client)
    owner.stop()
    write("new")
    assert read() == ("new", "new")
    owner.start()
    assert read() == ("old", "old")
    cluster.replace(owner)
    assert read() == ("new", "new")


def test_a_clean_empties_one_node_and_the_bucket_but_no_other_disk(cluster):
    build = Build(cluster)
    cluster.upload()
    owner = cluster.holder(build.client)
    owner.stop()
    assert build.client.clean().status == 204
    assert not any(build.hits())
    for node in cluster.nodes:
        node.once("clean")
    assert cluster.bucket.keys(build.client.project) == []

    owner.start()
    assert all(build.hits())
    assert Client(owner.port, cluster.token, build.client.project).clean().status == 204
    assert not any(build.hits())


def test_with_no_node_left_the_errors_are_json_and_unavailable(cluster):
    client = cluster.client()
    for node in cluster.nodes:
        node.stop()
    assert client.get_cas(new_id()).is_error(502)
    assert client.put_cas(new_id(), b"x").is_error(502)
    assert code_of(reapi(cluster, client).put, b"x") == Code.UNAVAILABLE


def test_errors_pass_through_and_the_fronts_own_are_json(cluster):
    client, outsider = cluster.client(), Client(cluster.port, "wrong", new_project().upper())
    assert outsider.put_cas(new_id(), bytes(4 * MIB)).is_error(401)
    assert code_of(reapi(cluster, outsider).put, b"x") == Code.UNAUTHENTICATED
    assert code_of(reapi(cluster, client).read, digest(b"absent")) == Code.NOT_FOUND
    assert client.request("GET", "/up").status == 200
    for target in ("/nothing", "/.larder/fold", "/.larder/error/502"):
        assert client.request("GET", target).is_error(404)
    for project in ("A..B/C", "A:B/C.", "A B/É"):
        assert cluster.client(project).get_cas(new_id()).is_error(404)
    with socket.create_connection(("127.0.0.1", cluster.port)) as sock:
        sock.sendall(b"GET /up HTTP/1.1\r\n\r\n")
        assert read_reply(sock).is_error(400)


def test_a_front_on_loopback_does_not_open_the_metrics(cluster):
    client = Client(cluster.port, None, new_project())
    for target in ("/metrics", "/%6detrics", "//metrics", "/status"):
        assert client.request("GET", target).is_error(404)


def test_nor_would_a_node_if_the_front_let_the_request_through(tmp_path, bucket):
    # Caddy is the hard case: it replaces X-Forwarded-For with the front's address.
    with Cluster(tmp_path, bucket, ["caddy"] * 3) as cluster:
        cluster.start({"(metrics|status)": "status"})
        assert Client(cluster.port, None, "").request("GET", "/metrics").is_error(401)
        assert cluster.client().request("GET", "/metrics").status == 200


def test_an_upload_streams_to_its_node_and_a_cut_one_stores_nothing(cluster):
    blob = Blob(cluster.client(new_project().upper()))
    sock = blob.begin()
    sock.sendall(chunk(os.urandom(2 * MIB)))

    def arriving():
        return [path for node in cluster.nodes for path in node.files(".larder/tmp")]

    wait_for(lambda: any(path.stat().st_size > MIB for path in arriving()), "a MiB")
    hang_up(sock)
    wait_for(lambda: not arriving(), "the node to give up")
    assert blob.get().is_error(404)


def test_large_grpc_streams_pass_over_tls(cluster):
    api = Reapi(cluster.tls_port, cluster.token, new_project(),
                certificate=cluster.dir / "cert.pem")
    body = os.urandom(8 * MIB)
    assert api.write(digest(body), body) == len(body)
    assert api.read(digest(body)) == body


def test_an_upload_over_http2_may_have_two_mib_in_flight(cluster):
    assert upload_window(cluster.grpc_port, PATHS["Write"]) == 2 * MIB


def test_the_front_adds_nothing_from_its_http_block(cluster):
    client, body = cluster.client(), b"a <!--# echo var='uri' --> " * 100
    blob = Blob(client).holding(body)
    direct = Client(cluster.holder(client).port, client.token, client.project)
    assert answer(blob.get()) == answer(direct.request("GET", blob.target))
