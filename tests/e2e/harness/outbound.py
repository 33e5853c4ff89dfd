"""A stand-in for a company's outbound proxy."""
import base64
import select
import socket
import socketserver
import threading
from urllib.parse import urlsplit

from . import free_ports

PROXY_PASSWORD = "open-sesame"
TLS_HANDSHAKE = b"\x16"


class OutboundProxy(socketserver.ThreadingTCPServer):
    """Reaches loopback only, and notes in `hosts` where it was sent."""
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", free_ports()), Handler)
        self.url = f"http://larder:{PROXY_PASSWORD}@127.0.0.1:{self.server_address[1]}"
        self.hosts = set()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class Handler(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        if self.request.recv(1, socket.MSG_PEEK) == TLS_HANDSHAKE:
            self.server.hosts.add("the proxy itself")
            return
        method, target, _ = self.rfile.readline().decode().split()
        headers = b"".join(iter(lambda: self.rfile.readline() or b"\r\n", b"\r\n"))
        if target.startswith("/"):
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\nThis is the proxy's own page.")
            return
        if base64.b64encode(f"larder:{PROXY_PASSWORD}".encode()) not in headers:
            self.wfile.write(b"HTTP/1.0 407 Who are you\r\n\r\n")
            return

        url = urlsplit(f"//{target}" if method == "CONNECT" else target)
        self.server.hosts.add(url.netloc)
        with socket.create_connection(("127.0.0.1", url.port)) as server:
            if method == "CONNECT":
                self.wfile.write(b"HTTP/1.1 200 Connected\r\n\r\n")
            else:
                path = target.split(url.netloc, 1)[1]
                server.sendall(f"{method} {path} HTTP/1.1\r\nConnection: close\r\n".encode()
                               + headers + b"\r\n")
            self.relay(server, closes=method != "CONNECT")

    def relay(self, server, closes):
        """With `closes`, the reply tells the client that the connection is not kept."""
        while True:
            source = select.select([self.request, server], [], [])[0][0]
            if not (data := source.recv(65536)):
                return
            if source is server and closes:
                data, closes = data.replace(b"\r\n", b"\r\nConnection: close\r\n", 1), False
            (server if source is self.request else self.request).sendall(data)
