"""gRPC behind the front servers other than nginx. FastCGI has no trailers, so it is up to them."""
import os

import pytest

from harness import MIB
from harness.cluster import Cluster
from harness.reapi import Code, Reapi, code_of, digest, grpc


def check_calls(api):
    small, large = os.urandom(100), os.urandom(8 * MIB)
    assert api.get(api.put(small)) == [small]
    assert api.write(digest(large), large) == len(large)
    assert api.read(digest(large)) == large
    assert api.read(digest(b"")) == b""
    assert api.get_result(digest(b"absent")) is None
    api.metadata.clear()
    with pytest.raises(grpc.RpcError) as refusal:
        api.put(small)
    assert refusal.value.code() == Code.UNAUTHENTICATED
    assert refusal.value.details() == "Missing Authorization header"


def test_caddy_serves_grpc_on_its_http_ports(make_stack):
    stack = make_stack(front="caddy", tls=True)
    check_calls(Reapi(stack.port, stack.token, "me/clear"))
    check_calls(Reapi(stack.tls_port, stack.token, "me/s", certificate=stack.dir / "tls/cert.pem"))

    (stack.dir / "run/fcgi.sock").unlink()
    assert code_of(Reapi(stack.port, stack.token, "me/clear").put, b"x") == Code.UNAVAILABLE


@pytest.mark.parametrize("front", ["apache", "lighttpd"])
def test_where_there_are_no_trailers_a_call_fails(make_stack, front):
    stack = make_stack(front=front, tls=True)
    api = Reapi(stack.tls_port, stack.token, "me/demo", certificate=stack.dir / "tls/cert.pem")
    assert stack.grpc_port is None
    with api.channel:
        assert code_of(api.call, "GetCapabilities") == Code.UNKNOWN


def test_the_clusters_front_brings_grpc_to_any_node(tmp_path, bucket):
    with Cluster(tmp_path, bucket, ("apache", "lighttpd", "caddy")) as cluster:
        cluster.start()
        untried = set(cluster.nodes)
        for number in range(100):
            client = cluster.client(f"me/app{number}")
            api = Reapi(cluster.grpc_port, client.token, client.project)
            api.metadata.append(("x-larder-project", client.project))
            api.put(b"where?")
            if (node := cluster.holder(client)) in untried:
                check_calls(api)
                untried.remove(node)
            if not untried:
                break
        assert not untried


def test_behind_caddy_a_read_that_breaks_off_is_short_as_the_manual_warns(s3_stack, proxy):
    stack, body = s3_stack(front="caddy", S3_LOOKUP_TIMEOUT="5s"), os.urandom(MIB)
    api = Reapi.of(stack, stack.client())
    (blob,) = api.put(body)
    stack.evict_all()
    cuts = iter([MIB // 2])
    proxy.rule = lambda seen: seen.method == "GET" and setattr(seen, "cut_at", next(cuts, 0))
    assert api.read(blob) == body[:MIB // 2]
