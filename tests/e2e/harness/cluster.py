"""Three nodes on one bucket, behind deploy/cluster's nginx, whose http block has OTHER_SITES."""
import contextlib
import os
import shutil
import subprocess

from . import TOP, free_ports, new_project
from .client import Client
from .fronts import edited, running_nginx
from .stack import Stack

# Recent versions of nginx hold a host name to RFC 3986. This makes an older one do the same.
STRICT_HOST = r"""if ($http_host ~ "[^\w.~!$&'()*+,;=%-]") { return 400; }"""


class Cluster(contextlib.ExitStack):
    """The nodes have no worker: nothing reaches S3 until upload() is called."""

    def __init__(self, dir, bucket, fronts=("nginx",) * 3):
        super().__init__()
        self.dir, self.bucket, self.port = dir, bucket, free_ports(4)
        self.grpc_port, self.tls_port = self.port + 1, self.port + 2
        self.nodes = [
            Stack(dir / f"node{number}", front, worker=False, KEY_VALUE_SHARED="true",
                  DEFAULT_ACCOUNT="initech", **bucket.settings())
            for number, front in enumerate(fronts)]

    def start(self, changes=()):
        """`changes` are further edits of the shipped file."""
        first = self.nodes[0]
        self.token = first.add_token("cluster")
        shutil.copytree(first.data / "tokens", self.dir / "tokens")
        for node in self.nodes:
            self.callback(node.stop)
            self.start_node(node)

        subprocess.run(
            ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
             "-nodes", "-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1",
             "-keyout", "key.pem", "-out", "cert.pem"],
            cwd=self.dir, capture_output=True, check=True)

        # A node that is back is used at once, so that no test waits out fail_timeout.
        site = edited((TOP / "deploy/cluster/larder-cluster.conf").read_text(), {
            "127.0.0.1:8079": f"127.0.0.1:{self.port + 3}",
            **{f"192.0.2.{number}:8080": f"127.0.0.1:{node.port}"
               for number, node in enumerate(self.nodes, 1)},
            "listen 8080": f"listen 127.0.0.1:{self.port}",
            "listen 8081": f"listen 127.0.0.1:{self.grpc_port}",
            "listen 8443": f"listen 127.0.0.1:{self.tls_port}",
            "add_header X-Folded": STRICT_HOST + "add_header X-Folded",
            "#tls ": "", "#whole ": "", "max_fails=3": "max_fails=0",
            "/etc/larder/tls": self.dir, "/var/log/nginx": self.dir, **dict(changes)})
        self.enter_context(running_nginx(site, self.port, self.dir, inherits=True))
        return self

    def start_node(self, node):
        shutil.copytree(self.dir / "tokens", node.data / "tokens", dirs_exist_ok=True)
        node.start()

    def replace(self, node):
        """With a machine that has the same address and an empty disk."""
        node.stop()
        for folder in node.storage, node.data:
            shutil.rmtree(folder)
        os.remove(node.dir / "token")
        self.start_node(node)

    def client(self, project=None):
        return Client(self.port, self.token, project or new_project())

    def upload(self):
        for node in self.nodes:
            node.once("upload")

    def holder(self, client):
        """The one node that has files of the client's project."""
        (node,) = [node for node in self.nodes if node.files(client.project.lower())]
        return node
