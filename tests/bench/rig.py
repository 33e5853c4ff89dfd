"""What the benchmark measures with: a Larder as shipped, a bare nginx, and wrk."""
import contextlib
import os
import random
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Callable, Iterator

from harness import MIB, free_ports, wait_for
from harness.client import Client
from harness.stack import Stack

CONNECTIONS = 32
SAMPLES = 20
SCRIPT = Path(__file__).parent / "load.lua"


def object_id(number: int) -> str:
    return f"{number * 2654435761 % 2 ** 32:08X}" * 8


def fill(template: str, number: int) -> str:
    id = object_id(number)
    return template.replace("{id}", id).replace("{shard}", f"{id[:2]}/{id[2:4]}")


@dataclass
class Figure:
    rate: float
    p99_ms: float = 0
    count: int = 0


@dataclass
class Options:
    seconds: int
    rounds: int
    scratch: Path


def alternate(rounds: int, **runs: Callable[[], Figure]) -> dict[str, Figure]:
    """Runs each in turn, round after round, and returns the medians."""
    figures = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return {name: Figure(median(each[name].rate for each in figures),
                         median(each[name].p99_ms for each in figures)) for name in runs}


def wrk(client: Client, method: str, template: str, objects: range, seconds: int, body: bytes = b"",
        order: str = "random", all_miss: bool = False, connections: int = CONNECTIONS,
        reply_size: int = 0) -> Figure:
    """Fails unless every request was answered, with a success unless `all_miss`."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(body)
        file.flush()
        output = subprocess.check_output(
            ["wrk", "-t1", f"-c{connections}", f"-d{seconds}", "--timeout", "30s",
             "-H", f"Authorization: Bearer {client.token}", "-s", SCRIPT,
             f"http://127.0.0.1:{client.port}", "--", method, template, str(objects.start),
             str(len(objects)), order, file.name], text=True)
    count, us, size, refused, broken, p99_us = map(int, output.split("result ")[1].split())
    assert count > 0 and broken == 0 and refused == (count if all_miss else 0), output
    assert size >= count * reply_size, output
    return Figure(count / us * 1e6, p99_us / 1000, count)


def read_load(client: Client, template: str, objects: range, seconds: int,
              expected: Callable[[int], bytes] | None) -> Figure:
    """GETs at random, and then checks a sample of the bodies. None expects misses."""
    figure = wrk(client, "GET", template, objects, seconds, all_miss=expected is None,
                 reply_size=len(expected(objects[0])) if expected else 0)
    for number in random.choices(objects, k=SAMPLES):
        reply = client.request("GET", fill(template, number))
        assert reply.is_hit(expected(number)) if expected else reply.status == 404, reply
    return figure


def store(client: Client, method: str, template: str, objects: range, body: bytes) -> None:
    """Stores the same body for each object, as fast as it will go."""
    def put(number: int) -> int:
        text = body.replace(b"{id}", object_id(number).encode())
        return client.request(method, fill(template, number), text).status // 100

    # wrk makes its first request only to look at it, and drops those in flight when it stops.
    unsure, seconds = [], 1
    while len(objects) > 1000:
        figure = wrk(client, method, template, objects, seconds, body, "in turn", connections=400)
        unsure += [objects[0], *objects[:figure.count][-1200:]]
        objects = objects[figure.count:]
        seconds = max(1, min(60, int(len(objects) / figure.rate)))
    with ThreadPoolExecutor(16) as threads:
        assert set(threads.map(put, [*unsure, *objects])) == {2}


def cas(client: Client) -> str:
    return client.target("cas/{id}")


def memory(stack: Stack) -> float:
    """The proportional set size of the pool and the worker, in MiB."""
    pids = [stack.pid("pool"), *stack.pool_pids(), stack.pid("worker")]
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(rollup.split("\nPss:")[1].split()[0]) for rollup in rollups) * 1024 / MIB


@contextlib.contextmanager
def processors_awake() -> Iterator[None]:
    """Spins on each at the lowest priority, so that no wake-up has to go through a hypervisor."""
    spin = "import os\nwhile True: os.sched_yield()"
    spinners = [subprocess.Popen(["setpriv", "--pdeathsig", "KILL", "taskset", "-c", str(cpu),
                                  "chrt", "--idle", "0", "sh", "-c",
                                  'echo 19 2>/dev/null >/proc/self/autogroup; exec "$0" -c "$1"',
                                  sys.executable, spin], start_new_session=True)
                for cpu in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


@contextlib.contextmanager
def larder(options: Options, **settings: object) -> Iterator[Stack]:
    shipped = dict(STORAGE_MAX_SIZE="40G", S3_LOOKUP_TIMEOUT=None)
    stack = Stack(tempfile.mkdtemp(dir=options.scratch), **{**shipped, **settings})
    try:
        yield stack.start()
    finally:
        stack.stop()


@contextlib.contextmanager
def bare_nginx(options: Options, root: Path) -> Iterator[Client]:
    """Serves `root` with no authentication and no log, and takes WebDAV PUTs under /dav/."""
    folder, port = Path(tempfile.mkdtemp(dir=options.scratch)), free_ports()
    temp_paths = "".join(f"{kind}_temp_path {kind};"
                         for kind in ("client_body", "fastcgi", "proxy", "scgi", "uwsgi"))
    (folder / "nginx.conf").write_text(f"""
        {"user root;" if os.geteuid() == 0 else ""}
        daemon off; pid nginx.pid; worker_processes auto;
        events {{ worker_connections 4096; }}
        http {{
            access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000;
            client_max_body_size 0; client_body_buffer_size 256k; {temp_paths}
            server {{
                listen 127.0.0.1:{port} backlog=4096 reuseport;
                root "{root}";
                location /dav/ {{ root "{folder}"; dav_methods PUT; create_full_put_path on; }}
            }}
        }}""")
    program = shutil.which("nginx") or "/usr/sbin/nginx"
    process = subprocess.Popen([program, "-e", "error.log", "-p", folder, "-c", "nginx.conf"])
    client = Client(port, "unused", "bare/nginx")
    client.folder = folder
    try:
        wait_for((folder / "nginx.pid").exists)
        yield client
    finally:
        process.terminate()
        process.wait()
