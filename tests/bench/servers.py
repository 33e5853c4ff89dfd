"""The three servers that are compared, behind one face."""
import os
import shutil
import subprocess
from functools import cached_property
from pathlib import Path

from harness import MIB, free_ports, wait_for
from harness.client import Client
from harness.far_s3 import FarS3
from harness.fronts import is_listening
from harness.reapi import Reapi
from harness.stack import Stack, clean_env

PROJECT = "bench/app"


class Server:
    """Runs in `dir` until stop(). In `template`, {id} is a blob's SHA-256; see load.lua."""
    name: str
    dir: Path
    template: str
    client: Client
    grpc_port: int
    process: subprocess.Popen

    @cached_property
    def api(self) -> Reapi:
        return Reapi(self.grpc_port, self.client.token, PROJECT)

    def target(self, id: str) -> str:
        return self.template.replace("{id}", id).replace("{shard}", f"{id[:2]}/{id[2:4]}")

    def pids(self) -> list[int]:
        return [self.process.pid]

    def memory(self) -> float:
        """The proportional set size, in MiB."""
        rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in self.pids())
        return sum(int(rollup.split("\nPss:")[1].split()[0]) for rollup in rollups) * 1024 / MIB

    def launch(self, command: list[str | Path], *ports: int) -> None:
        with open(self.dir / "server.log", "w") as log:
            self.process = subprocess.Popen(["setpriv", "--pdeathsig", "TERM", *command],
                                            env=clean_env(), stdout=log, stderr=log)
        wait_for(lambda: self.process.poll() is not None or all(map(is_listening, ports)),
                 self.name, timeout=300)
        assert self.process.poll() is None, (self.dir / "server.log").read_text()

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()


class Larder(Server):
    """As shipped: with tokens, access times, metrics and nginx's access log."""
    name, template = "larder", f"/cache/{PROJECT}/bazel/cas/{{id}}"

    def __init__(self, dir: Path, far: FarS3 | None = None) -> None:
        shipped = dict(STORAGE_MAX_SIZE="60G", S3_LOOKUP_TIMEOUT=None)

        # With the default, a measurement would start with a wait of up to a minute.
        bucket = dict(far.settings(), S3_UPLOAD_INTERVAL="100ms") if far else {}
        self.stack = Stack(dir, **shipped, **bucket).start()
        self.dir, self.grpc_port = dir, self.stack.grpc_port
        self.client = self.stack.client(PROJECT)

    def pids(self) -> list[int]:
        """The pool and the worker."""
        return [self.stack.pid("pool"), *self.stack.pool_pids(), self.stack.pid("worker")]

    def stop(self) -> None:
        if "api" in vars(self):
            self.api.channel.close()
        self.stack.stop()


class Peer(Server):
    """bazel-remote, with no authentication, log, metrics or profiling port."""
    name, template = "peer", "/cas/{id}"

    def __init__(self, program: Path, dir: Path, far: FarS3 | None = None,
                 storage_mode: str = "uncompressed") -> None:
        port = free_ports(2)
        self.dir, self.grpc_port, self.client = dir, port + 1, Client(port, "unused", PROJECT)
        flags = {"dir": dir / "storage", "max_size": 60, "storage_mode": storage_mode,
                 "http_address": f"127.0.0.1:{port}", "grpc_address": f"127.0.0.1:{port + 1}",
                 "access_log_level": "none"}
        if far:
            flags |= {"s3.endpoint": f"127.0.0.1:{far.port}", "s3.bucket": far.name,
                      "s3.disable_ssl": "true", "s3.region": "us-east-1",
                      "s3.auth_method": "access_key", "s3.access_key_id": "id",
                      "s3.secret_access_key": "secret"}
        dir.mkdir(parents=True, exist_ok=True)
        self.launch([program, *(f"--{name}={value}" for name, value in flags.items())],
                    port, port + 1)


class Nginx(Server):
    """With no authentication and no log. It serves `root`, and takes WebDAV PUTs without a sync."""
    name, template = "nginx", "/{shard}/{id}"

    def __init__(self, dir: Path, root: Path) -> None:
        port = free_ports()
        self.dir, self.root, self.client = dir, root, Client(port, "unused", PROJECT)
        temp_paths = "".join(f"{kind}_temp_path {kind};"
                             for kind in ("client_body", "fastcgi", "proxy", "scgi", "uwsgi"))
        (dir / "storage").mkdir(parents=True, exist_ok=True)
        (dir / "nginx.conf").write_text(f"""
            {"user root;" if os.geteuid() == 0 else ""}
            daemon off; pid nginx.pid; worker_processes auto;
            events {{ worker_connections 4096; }}
            http {{
                access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000;
                client_max_body_size 0; client_body_buffer_size 256k; {temp_paths}
                server {{
                    listen 127.0.0.1:{port} backlog=4096 reuseport;
                    root "{root}"; dav_methods PUT; create_full_put_path on;
                }}
            }}""")
        program = shutil.which("nginx") or "/usr/sbin/nginx"
        self.launch([program, "-e", "stderr", "-p", dir, "-c", "nginx.conf"], port)
