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

from . import TOP, sha256, wait_for
from .stack import children_of, clean_env

FRONTS = sorted(path.parent.name for path in TOP.glob("deploy/*/stack.sh"))

# What an nginx's http block may hold for its other sites.
OTHER_SITES = """
    open_file_cache max=1000; open_file_cache_valid 1h; open_file_cache_errors on;
    disable_symlinks on; max_ranges 0; slice 1k; chunked_transfer_encoding off;
    gzip_types *; gzip_proxied any; gzip_static always; gunzip on;
    ssi on; ssi_types *; sub_filter a b; sub_filter_types *; charset koi8-r; charset_types *;
    add_before_body /up; add_after_body /up; addition_types *;
    expires 1d; add_header X-Inherited 1 always;
    auth_basic staff; auth_basic_user_file /dev/null; auth_request /login;
    error_page 401 404 422 /error.html; recursive_error_pages on;
    client_max_body_size 1k; client_body_in_file_only clean; keepalive_timeout 0;
""" + "".join(f"""
    {kind}_cache_path {kind}-cache keys_zone={kind}:1m; {kind}_cache {kind};
    {kind}_cache_key $uri; {kind}_cache_valid any 1h; {kind}_intercept_errors on;
    {kind}_ignore_headers Cache-Control Expires X-Accel-Redirect; {kind}_force_ranges on;
    {kind}_hide_header ETag; {kind}_pass_header Alt-Svc; {kind}_pass_header Status;
    {kind}_pass_request_headers off; {kind}_pass_request_body off; {kind}_buffering off;
    {kind}_buffer_size 128k; {kind}_buffers 4 256k; {kind}_busy_buffers_size 256k;
    {kind}_connect_timeout 1ms; {kind}_send_timeout 1ms; {kind}_read_timeout 1ms;
""" for kind in ("fastcgi", "proxy"))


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


def running_nginx(site, port, dir, inherits=False):
    """With the distribution's nginx.conf, changed to write under `dir`; perhaps OTHER_SITES."""
    stock = re.sub(r"(?m)^(user|pid|include) .*", "", Path("/etc/nginx/nginx.conf").read_text())
    temp = "".join(f"{kind}_temp_path {dir}/temp-{kind};"
                   for kind in ("client_body", "fastcgi", "proxy", "scgi", "uwsgi"))
    (dir / "site.conf").write_text(OTHER_SITES + site if inherits else site)
    (dir / "nginx.conf").write_text(
        f"daemon off; pid {dir}/nginx.pid; {'user root;' if os.geteuid() == 0 else ''}\n" +
        edited(stock, {"/var/log/nginx": dir, "include /etc/nginx/conf.d/*.conf;": temp,
                       "/etc/nginx/sites-enabled/*": dir / "site.conf"}))
    return running(["nginx", "-e", "stderr", "-p", dir, "-c", "nginx.conf"], port, dir)


def answer(reply):
    """All of a reply that is the same each time."""
    headers = sorted((name.lower(), value) for name, value in reply.headers.items())
    varying = ("date", "server", "x-request-id", "connection", "keep-alive")
    return reply.status, [each for each in headers if each[0] not in varying], sha256(reply.body)


def upload_window(port, path):
    """How many bytes of a body of unknown length an HTTP/2 server will take before it answers."""
    def frame(kind, flags, stream, payload=b""):
        return len(payload).to_bytes(3, "big") + struct.pack("!BBI", kind, flags, stream) + payload

    HEADERS, SETTINGS, WINDOW_UPDATE, INITIAL_WINDOW_SIZE = 1, 4, 8, 4
    fields = {":method": "POST", ":scheme": "http", ":authority": "cache", ":path": path,
              "content-type": "application/grpc"}
    block = "".join(f"\0{chr(len(name))}{name}{chr(len(value))}{value}"
                    for name, value in fields.items())
    with socket.create_connection(("127.0.0.1", port), 30) as sock, sock.makefile("rb") as replies:
        sock.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0) +
                     frame(SETTINGS, 1, 0) + frame(HEADERS, 4, 1, block.encode()))
        window = 65535
        while True:
            size, kind, _, stream = struct.unpack("!IBBI", b"\0" + replies.read(9))
            payload = replies.read(size)
            if kind == SETTINGS:
                window = dict(struct.iter_unpack("!HI", payload)).get(INITIAL_WINDOW_SIZE, window)
            elif (kind, stream) == (WINDOW_UPDATE, 1):
                return window + int.from_bytes(payload, "big")


class FakePool(socketserver.ThreadingUnixStreamServer):
    """
    Takes the place of a stack's pool. Answers a request with `output`, or with the next item if
    that is a list, and may die after it.
    """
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
        output = self.server.output
        if output := output.pop(0) if isinstance(output, list) else output:
            self.send(self.STDOUT, output)
        if not self.server.dies:
            self.send(self.STDOUT, b"")
            self.send(self.END_REQUEST, bytes(8))


def drop_kept_connections(stack):
    """A reload replaces nginx's workers."""
    old = children_of(stack.pid("front"))
    os.kill(stack.pid("front"), signal.SIGHUP)
    wait_for(lambda: not set(old) & set(children_of(stack.pid("front"))), "new workers")


@contextlib.contextmanager
def pool_replaced(stack, output=None, **options):
    """By a FakePool, or without `output` by nothing."""
    path, aside = stack.dir / "run/fcgi.sock", stack.dir / "run/aside.sock"
    if stack.front == "nginx":
        drop_kept_connections(stack)
    os.link(path, aside)
    try:
        if output is None:
            path.unlink()
        with contextlib.nullcontext() if output is None else FakePool(path, output, **options):
            yield
    finally:
        aside.replace(path)
        if stack.front == "lighttpd":
            wait_for(stack.is_up, "its next look at the pool, which is once a second")
