"""An issuer of OIDC tokens on loopback, with claims like those that GitHub Actions documents."""
import functools
import http.server
import json
import ssl
import subprocess
import threading
import time
import uuid

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from . import free_ports

DISCOVERY = "/.well-known/openid-configuration"
EXCHANGE = "/auth/exchange"


@functools.cache
def rsa_key(name, bits=2048):
    return rsa.generate_private_key(65537, bits)


def ec_key():
    return ec.generate_private_key(ec.SECP256R1())


def algorithm_of(key):
    return "RS256" if isinstance(key, rsa.RSAPrivateKey) else "ES256"


def jwk(id, key):
    algorithm = jwt.algorithms.get_default_algorithms()[algorithm_of(key)]
    return {**json.loads(algorithm.to_jwk(key.public_key())), "kid": id, "use": "sig"}


class Issuer(http.server.ThreadingHTTPServer):
    """
    Publishes `keys`, and notes in `calls` each path that is asked for. `answer(path)`, if set,
    comes first, and may return (status, JSON or bytes). With `tls_dir` it speaks HTTPS, and its
    certificate is cert.pem there.
    """
    daemon_threads = True

    def __init__(self, tls_dir=None):
        super().__init__(("127.0.0.1", free_ports()), Handler)
        self.url = f"{'https' if tls_dir else 'http'}://127.0.0.1:{self.server_address[1]}"
        self.keys, self.calls, self.answer = {"rsa": rsa_key("first"), "ec": ec_key()}, [], None
        self.rules = []  # (stack, name): they go with it, since a stack may be shared
        if tls_dir:
            self.use_tls(tls_dir)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def use_tls(self, dir):
        subprocess.run(
            ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
             "-nodes", "-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1",
             "-keyout", "key.pem", "-out", "cert.pem"], cwd=dir, capture_output=True, check=True)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(dir / "cert.pem", dir / "key.pem")
        self.socket = context.wrap_socket(self.socket, server_side=True)

    def claims(self, repository, ref="refs/heads/main", life=3600, **others):
        """A claim that is None is left out."""
        now = int(time.time())
        claims = {"iss": self.url, "aud": "larder", "sub": f"repo:{repository}:ref:{ref}",
                  "repository": repository, "ref": ref, "jti": str(uuid.uuid4()), "iat": now,
                  "nbf": now - 600, "exp": now + life, **others}
        return {name: value for name, value in claims.items() if value is not None}

    def token(self, repository, kid="rsa", key=None, **claims):
        key = key or self.keys[kid]
        return jwt.encode(
            self.claims(repository, **claims), key, algorithm_of(key), kid and {"kid": kid})

    def trust(self, stack, repository, *options, name=None, scope=None):
        """Adds a rule, by default for the project named like the repository. Returns its name."""
        name = name or uuid.uuid4().hex[:12]
        stack.ctl("trust", "add", name, "--issuer", self.url, "--audience", "larder", "--claim",
                  f"repository={repository}", *(scope or ["--project", repository]), *options)
        self.rules.append((stack, name))
        return name

    def usual_answer(self, path):
        if path == DISCOVERY:
            return 200, {"issuer": self.url, "jwks_uri": f"{self.url}/keys"}
        if path == "/keys":
            return 200, {"keys": [jwk(id, key) for id, key in self.keys.items()]}
        return 404, {}

    def handle_error(self, request, address):
        """Larder hangs up on a reply that is too long."""

    def __exit__(self, *error):
        for stack, name in self.rules:
            stack.ctl("trust", "remove", name, check=False)
        self.shutdown()
        self.server_close()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.calls.append(self.path)
        answer = self.server.answer
        status, reply = answer and answer(self.path) or self.server.usual_answer(self.path)
        reply = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(status)
        if status // 100 == 3:
            self.send_header("Location", f"{self.server.url}/elsewhere")
        self.send_header("Content-Length", len(reply))
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *args):
        pass


def exchange(stack, token, query="", headers=None):
    return stack.client(token=token).request("POST", EXCHANGE + query, b"", headers)


def job_token(stack, token, query=""):
    reply = exchange(stack, token, query)
    assert reply.status == 200, reply
    return reply.json()["token"]


def rights(stack, token, project):
    """"rwd" or less: reading, writing and deleting. Or the one status that all three get."""
    client = stack.client(project, token)
    statuses = [client.tool(method, "ccache/probe", body).status
                for method, body in (("GET", None), ("PUT", b"x"), ("DELETE", None))]
    allowed = "".join(letter for letter, status, good in zip(
        "rwd", statuses, ((200, 404), (201,), (204,))) if status in good)
    refusals = set(statuses[len(allowed):])
    assert refusals <= {403} if allowed else len(refusals) == 1, statuses
    return allowed or refusals.pop()
