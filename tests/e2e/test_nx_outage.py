"""Nx fails its build on an error, so the front server answers for a pool that is away."""
import contextlib

import pytest

from harness.blobs import Blob
from harness.cluster import Cluster
from harness.fronts import pool_replaced

NX = "nx/v1/cache/12345"


def check_only_nx_is_spared(client):
    for method in "GET", "HEAD":
        reply = client.tool(method, NX)
        assert (reply.status, reply.headers["Cache-Control"]) == (404, "no-store")
    assert client.tool("PUT", NX, b"new").status == 403
    assert Blob(client).get().status in (502, 503)
    assert client.tool("GET", f"files/{NX}").status in (502, 503)


@pytest.mark.parametrize("front", ["nginx", "apache", "caddy"])
def test_a_read_misses_and_a_write_is_refused(make_stack, front):
    stack = make_stack(front=front, worker=False)
    with pool_replaced(stack):
        check_only_nx_is_spared(stack.client())
    with pool_replaced(stack, b"", dies=True):
        assert stack.client().tool("GET", NX).status == 404


def test_a_cluster_tries_the_other_nodes_before_it_misses(tmp_path, bucket):
    with Cluster(tmp_path, bucket) as cluster, contextlib.ExitStack() as outages:
        client = cluster.start().client()
        assert client.tool("PUT", NX, b"kept").status == 200
        holder = cluster.holder(client)
        holder.once("upload")
        outages.enter_context(pool_replaced(holder))
        assert client.tool("GET", NX).is_hit(b"kept")
        for node in set(cluster.nodes) - {holder}:
            outages.enter_context(pool_replaced(node))
        check_only_nx_is_spared(client)
