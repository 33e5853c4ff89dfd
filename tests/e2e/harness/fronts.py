"""Front servers that a test runs by itself, and a FastCGI program that misbehaves on request."""
import contextlib
import os
import re
import signal
import socket
import socketserver
import struct
import subprocess
import threading
from pathlib import Path

from . import TOP, wait_for
from .stack import clean_env

FRONTS = sorted(path.parent.name for path in TOP.glob("deploy/*/stack.sh"))


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def edited(text, changes):
    """With each key of `changes`, which must be there, replaced by its value."""
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, str(new))
    return text


@contextlib.contextmanager
def running(command, port, dir):
    """A server in `dir`, from when it listens on `port`."""
    env = clean_env(PATH=f"{os.environ['PATH']}:/usr/sbin", HOME=dir)
    with open(dir / "server.log", "w") as log:
        server = subprocess.Popen(
            command, cwd=dir, env=env, stdout=log, stderr=log, start_new_session=True)
    try:
        wait_for(lambda: server.poll() is not None or is_listening(port), command[0])
        assert server.poll() is None, (dir / "server.log").read_text()
        yield server
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def running_nginx(site, port, dir):
    """With the distribution's own nginx.conf, changed only to write under `dir`."""
    stock = re.sub(r"(?m)^(user|pid|include) .*", "", Path("/etc/nginx/nginx.conf").read_text())
    temp = "".join(f"{kind}_temp_path {dir}/temp-{kind};"
                   for kind in ("client_body", "fastcgi", "proxy", "scgi", "uwsgi"))
    (dir / "site.conf").write_text(site)
    (dir / "nginx.conf").write_text(
        f"daemon off; pid {dir}/nginx.pid; {'user root;' if os.geteuid() == 0 else ''}\n" +
        edited(stock, {"/var/log/nginx": dir, "include /etc/nginx/conf.d/*.conf;": temp,
                       "/etc/nginx/sites-enabled/*": dir / "site.conf"}))
    return running(["nginx", "-e", "stderr", "-c", dir / "nginx.conf"], port, dir)


class FakePool(socketserver.ThreadingUnixStreamServer):
    """Takes the place of a stack's pool. Answers a request with `output`, and may die after it."""
    daemon_threads = True

    def __init__(self, path, output, dies=False):
        path.unlink()
        folder = os.open(path.parent, os.O_PATH)
        super().__init__(f"/proc/self/fd/{folder}/{path.name}", FakePoolHandler)
        os.close(folder)
        self.output, self.dies = output, dies
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()


class FakePoolHandler(socketserver.StreamRequestHandler):
    END_REQUEST, STDIN, STDOUT = 3, 5, 6

    def send(self, kind, data):
        self.wfile.write(struct.pack("!BBHHBx", 1, kind, 1, len(data), 0) + data)

    def handle(self):
        kind = size = None
        while (kind, size) != (self.STDIN, 0):
            _, kind, _, size, padding = struct.unpack("!BBHHBx", self.rfile.read(8))
            self.rfile.read(size + padding)
        if self.server.output:
            self.send(self.STDOUT, self.server.output)
        if not self.server.dies:
            self.send(self.STDOUT, b"")
            self.send(self.END_REQUEST, bytes(8))
