"""Reaching S3: addresses, TLS, odd keys and credentials."""
import datetime
import http.server
import json
import os
import re
import ssl
import subprocess
import threading
import time
from urllib.parse import parse_qs, unquote

import pytest

from harness import BUILD, TOP, free_ports, new_id, wait_for
from harness.outbound import PROXY_PASSWORD, OutboundProxy
from harness.s3 import KEY_ID, SECRET, FaultProxy
from harness.store import LARGE, cas_key, put, queued

NO_KEYS = dict(S3_ACCESS_KEY_ID=None, S3_SECRET_ACCESS_KEY=None)


def round_trip(stack, client, artifacts):
    """Uploads and evicts, reads from S3, and fetches back."""
    for id, body in artifacts.items():
        assert client.put_cas(id, body).status == 204
    stack.evict_all()
    assert stack.files() == []
    for id, body in artifacts.items():
        assert client.get_cas(id).is_hit(body), id
    stack.once("hydrate")
    assert sorted(path.read_bytes() for path in stack.files()) == sorted(artifacts.values())


def gets(proxy):
    """Of each GET, whether it was nginx's."""
    return ["X-Amz-Signature=" in seen.target for seen in proxy.seen if seen.method == "GET"]


def test_odd_keys_are_the_same_in_s3(s3_stack, bucket, proxy):
    ids = ["0~abc+def==", "a b c d", "%41%2F%", "größe-日本語", "a&b?c#d;e", "<'\">*(!)", "x", "...."]
    stack = s3_stack()
    client = stack.client("ünï code/a+b%20")
    round_trip(stack, client, {id: os.urandom(LARGE) for id in ids})
    assert bucket.keys() == sorted(str(path.relative_to(stack.storage)) for path in stack.files())
    assert gets(proxy) == [True] * len(ids) + [False] * len(ids)

    assert client.clean().status == 204
    stack.once("clean")
    assert bucket.keys() == []


def test_virtual_host_style_puts_the_bucket_in_the_name(s3_stack, bucket, proxy):
    def to_path_style(exchange):
        """The server knows no such names, so botocore checks the signature and makes another."""
        checked.append((exchange.headers["Host"], bucket.is_well_signed(exchange),
                        "X-Amz-Signature=" in exchange.target))
        target = re.sub(r"[?&]X-Amz-[^&]*", "", exchange.target)
        kept = {name: value for name, value in exchange.headers.items()
                if name.lower().startswith(("x-amz-meta", "content-md5"))}
        exchange.target, exchange.headers = bucket.sign(
            exchange.method, f"/{bucket.name}{target}", exchange.body, kept)

    checked, proxy.rule = [], to_path_style
    stack = s3_stack(S3_ENDPOINT=f"http://s3.localhost:{proxy.port}", S3_VIRTUAL_HOST="true")
    client, id = stack.client(), "a+b c=" + new_id()
    round_trip(stack, client, {id: os.urandom(LARGE)})
    assert bucket.keys() == [cas_key(client, id)]
    assert client.clean().status == 204
    stack.once("clean")
    assert bucket.keys() == []
    host = f"{bucket.name}.s3.localhost:{proxy.port}"
    assert set(checked) == {(host, True, is_presigned) for is_presigned in (False, True)}


@pytest.fixture
def tls_proxy(s3_server, tmp_path):
    """With a certificate for localhost, from the authority whose own is in `ca`."""
    def make(name, *options):
        subprocess.run(
            ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
             "-nodes", "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem",
             *options], cwd=tmp_path, check=True, capture_output=True)

    make("ca")
    make("other")
    make("s3", "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=DNS:localhost")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "s3.pem", tmp_path / "s3.key")
    proxy = FaultProxy(s3_server.port, context)
    proxy.ca, proxy.context = tmp_path / "ca.pem", context
    yield proxy
    proxy.stop()


def test_tls_with_a_private_authority(s3_stack, tls_proxy):
    stack = s3_stack(S3_ENDPOINT=None, S3_HOST=f"localhost:{tls_proxy.port}",
                     S3_CA_CERT_PEM=tls_proxy.ca.read_text())
    round_trip(stack, stack.client(), {new_id(): os.urandom(LARGE)})
    assert gets(tls_proxy) == [True, False]


@pytest.mark.parametrize("host, knows_ca", [("localhost", False), ("other.localhost", True)])
def test_a_certificate_that_does_not_hold_is_refused(s3_stack, tls_proxy, host, knows_ca):
    stack = s3_stack(S3_ENDPOINT=f"https://{host}:{tls_proxy.port}",
                     S3_CA_CERT_PEM=tls_proxy.ca.read_text() if knows_ca else None)
    put(stack.client())
    assert "certificate" in stack.once("upload", check=False).stderr
    assert tls_proxy.seen == [] and len(queued(stack)) == 1


@pytest.mark.uninstrumented
def test_the_systems_authorities_are_read_as_needed_and_not_all_at_once(s3_stack, tls_proxy):
    """A copy of the whole bundle for each connection would take the worker past 30 MiB."""
    subprocess.run(["openssl", "rehash", tls_proxy.ca.parent], check=True)
    stack = s3_stack(S3_ENDPOINT=f"https://localhost:{tls_proxy.port}",
                     SSL_CERT_DIR=tls_proxy.ca.parent)
    put(stack.client())
    trace = subprocess.run(
        ["strace", "-fe", "%file", BUILD / "larder-worker", "--config", os.devnull, "--once"],
        env=stack.env(), capture_output=True, text=True).stderr
    assert re.search(r"/[0-9a-f]{8}\.0", trace) and "ca-certificates.crt" not in trace
    assert queued(stack) == []


@pytest.mark.parametrize("name", ["SSL_CERT_FILE", "AWS_CA_BUNDLE"])
def test_an_authority_may_be_named_as_for_curl_or_the_aws_tools(s3_stack, tls_proxy, name):
    stack = s3_stack(S3_ENDPOINT=f"https://localhost:{tls_proxy.port}", **{name: tls_proxy.ca})
    round_trip(stack, stack.client(), {new_id(): os.urandom(LARGE)})
    stack.ctl("check")


@pytest.mark.uninstrumented
def test_an_authority_that_is_only_in_the_systems_bundle_is_trusted(s3_stack, tls_proxy):
    stack = s3_stack(S3_ENDPOINT=f"https://localhost:{tls_proxy.port}")
    put(stack.client())
    script = 'mount --bind "$0" /etc/ssl/certs/ca-certificates.crt && exec "$@"'
    subprocess.run(
        ["unshare", "--mount", "--map-root-user", "sh", "-c", script, tls_proxy.ca,
         BUILD / "larder-worker", "--config", os.devnull, "--once", "upload"],
        env=stack.env(), check=True)
    assert queued(stack) == []


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_the_stacks_nginx_reads_the_systems_authorities_only_for_tls(s3_stack, proxy, scheme):
    stack = s3_stack(S3_ENDPOINT=f"{scheme}://localhost:{proxy.port}")
    locations = (stack.dir / "run/larder-locations.conf").read_text()
    assert ("/etc/ssl/certs/ca-certificates.crt" in locations) == (scheme == "https")
    assert "proxy_ssl_verify on;" in locations


@pytest.fixture
def outbound():
    proxy = OutboundProxy()
    yield proxy
    proxy.stop()


@pytest.mark.parametrize("name", ["http_proxy", "HTTPS_PROXY", "all_proxy"])
def test_behind_an_outbound_proxy_nginx_is_not_redirected(
        s3_stack, proxy, tls_proxy, outbound, name):
    s3, scheme = (tls_proxy, "https") if name == "HTTPS_PROXY" else (proxy, "http")
    stack = s3_stack(S3_ENDPOINT=f"{scheme}://localhost:{s3.port}", S3_CA_CERT_PEM=tls_proxy.ca,
                     **{name: outbound.url})
    round_trip(stack, stack.client(), {new_id(): os.urandom(LARGE)})
    assert outbound.hosts == {f"localhost:{s3.port}"} and gets(s3) == [False, False]
    assert PROXY_PASSWORD not in stack.log() + stack.ctl("check").stdout


def test_a_bucket_in_no_proxy_is_reached_directly_and_by_nginx(s3_stack, proxy, outbound, tuist):
    stack = s3_stack(S3_ENDPOINT=f"http://localhost:{proxy.port}", SERVER_URL=tuist.url,
                     http_proxy=outbound.url, NO_PROXY="example.com,localhost")
    round_trip(stack, stack.client(), {new_id(): os.urandom(LARGE)})
    assert outbound.hosts == set() and gets(proxy) == [True, False]

    tuist.projects["theirs"] = ["acme/app"]
    assert stack.client("acme/app", "theirs").put_cas(new_id(), b"body").status == 204
    assert outbound.hosts == {tuist.url.removeprefix("http://")}


def test_a_stalled_resolver_does_not_outlast_a_time_out(s3_stack, tmp_path):
    shim = tmp_path / "stalled_dns.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, TOP / "tests/e2e/harness/stalled_dns.c"],
                   check=True)
    stack = s3_stack(
        S3_ENDPOINT="http://s3.invalid", S3_LOOKUP_TIMEOUT="200ms",
        SERVER_URL="http://tuist.invalid", LD_PRELOAD=shim,
        ASAN_OPTIONS=os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0")
    resolver_gives_up = time.monotonic() + 60
    assert stack.client().get_cas(new_id()).is_error(404)
    assert stack.client(token="unknown").get_cas(new_id()).is_error(503)
    assert time.monotonic() < resolver_gives_up
    assert "Resolving timed out" in stack.log()


def test_cas_artifacts_can_have_a_bucket_of_their_own(s3_stack, bucket):
    xcode = type(bucket)(bucket.port)
    stack = s3_stack(S3_XCODE_CACHE_BUCKET=xcode.name)
    client = stack.client()
    id, body = put(client)
    assert client.put_module("abcd", "A.zip", b"module").status == 204
    stack.evict_all()
    assert xcode.keys() == [cas_key(client, id)]
    assert bucket.keys() == [f"{client.project}/module/builds/ab/cd/abcd/A.zip"]
    assert client.get_cas(id).is_hit(body) and client.get_module("abcd", "A.zip").is_hit(b"module")
    assert client.clean().status == 204
    stack.once("clean")
    assert bucket.keys() == xcode.keys() == []


def session_token(exchange):
    in_query = re.search("X-Amz-Security-Token=([^&]*)", exchange.target)
    return unquote(in_query[1]) if in_query else exchange.headers["X-Amz-Security-Token"]


def test_aws_names_and_a_session_token_are_used(s3_stack, proxy):
    stack = s3_stack(**NO_KEYS, AWS_ACCESS_KEY_ID=KEY_ID, AWS_SECRET_ACCESS_KEY=SECRET,
                     AWS_SESSION_TOKEN="a/b+c==")
    round_trip(stack, stack.client(), {new_id(): bytes(LARGE)})
    assert gets(proxy) == [True, False]
    assert {session_token(exchange) for exchange in proxy.seen} == {"a/b+c=="}


class Roles(http.server.ThreadingHTTPServer):
    """Stands in for STS, the container agent and the instance metadata service."""
    daemon_threads = True

    def __init__(self, token_file, tls=None):
        super().__init__(("127.0.0.1", free_ports()), RoleHandler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        if tls is not None:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
            self.url = f"https://localhost:{self.server_address[1]}"
        self.token_file, self.life, self.session, self.is_down = token_file, 3600, "first", False
        self.paths, self.zone = [], datetime.timezone.utc
        token_file.write_text("identity+1\n")
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def settings(self, kind=None):
        """Whatever the kind, no endpoint is left at its default."""
        return {
            "AWS_ENDPOINT_URL_STS": self.url, "AWS_EC2_METADATA_SERVICE_ENDPOINT": self.url,
            **({} if kind is None else NO_KEYS), **{
                None: {},
                "web identity": dict(AWS_WEB_IDENTITY_TOKEN_FILE=self.token_file,
                                     AWS_ROLE_ARN="arn:aws:iam::1:role/cache"),
                "container": dict(AWS_CONTAINER_CREDENTIALS_FULL_URI=f"{self.url}/container",
                                  AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE=self.token_file),
                "instance": dict(S3_INSTANCE_ROLE="true")}[kind]}

    def answer(self, method, path, headers, form):
        end = datetime.datetime.now(self.zone) + datetime.timedelta(seconds=self.life)
        keys = dict(AccessKeyId=KEY_ID, SecretAccessKey=SECRET,
                    Expiration=end.isoformat().replace("+00:00", "Z"))
        identity = self.token_file.read_text().strip()
        if (method, path) == ("POST", "/") and form == dict(
                Action=["AssumeRoleWithWebIdentity"], Version=["2011-06-15"],
                RoleSessionName=["larder"], RoleArn=["arn:aws:iam::1:role/cache"],
                WebIdentityToken=[identity]):
            fields = {**keys, "SessionToken": self.session}.items()
            return f"<Credentials>{''.join(f'<{n}>{v}</{n}>' for n, v in fields)}</Credentials>"
        if (method, path) == ("PUT", "/latest/api/token"):
            return headers["X-aws-ec2-metadata-token-ttl-seconds"] and "imds"
        roles = "/latest/meta-data/iam/security-credentials/"
        has_session = headers["X-aws-ec2-metadata-token"] == "imds"
        if path == roles and has_session:
            return "cache"
        if (path == roles + "cache" and has_session
                or path == "/container" and headers["Authorization"] == identity):
            return json.dumps({**keys, "Token": self.session})


class RoleHandler(http.server.BaseHTTPRequestHandler):
    def handle_any(self):
        form = parse_qs(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode())
        self.server.paths.append(self.path)
        reply = self.server.answer(self.command, self.path, self.headers, form)
        self.send_response(500 if self.server.is_down else 200 if reply else 401)
        self.end_headers()
        self.wfile.write((reply or "").encode())

    do_GET = do_PUT = do_POST = handle_any

    def log_message(self, *args):
        pass


@pytest.fixture
def roles(tmp_path):
    server = Roles(tmp_path / "token")
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("kind", ["web identity", "container", "instance"])
def test_a_roles_credentials_are_renewed_without_a_restart(s3_stack, roles, proxy, kind):
    def signs_with(session):
        proxy.seen.clear()
        id, _ = put(client)
        client.get_cas(new_id())
        wait_for(lambda: cas_key(client, id) not in queued(stack), "the upload")
        return {(seen.method, session_token(seen)) for seen in proxy.seen} == {
            ("PUT", session), ("GET", session)}

    roles.life = 3
    stack = s3_stack(worker=True, S3_UPLOAD_INTERVAL="100ms", **roles.settings(kind))
    client = stack.client()
    wait_for(lambda: signs_with("first"))
    roles.token_file.write_text("identity+2\n")
    roles.session = "second"
    wait_for(lambda: signs_with("second"))
    assert SECRET not in stack.log() and "identity+" not in stack.log()


def test_a_role_is_asked_once_and_again_when_s3_refuses_its_keys(s3_stack, roles, proxy):
    stack = s3_stack(FCGI_PROCESSES=1, **roles.settings("container"))
    client = stack.client()
    id, body = put(client, LARGE)
    stack.evict_all()
    roles.paths.clear()
    assert all(client.get_cas(id).is_hit(body) for _ in range(3)) and len(roles.paths) == 1

    roles.session = "second"
    proxy.rule = lambda seen: session_token(seen) == "first" and seen.refuse(400, "ExpiredToken")
    wait_for(lambda: client.get_cas(id).is_hit(body), "new keys")


def test_uploads_wait_while_the_role_gives_no_keys(s3_stack, roles, bucket):
    stack = s3_stack(**roles.settings("instance"))
    put(stack.client())
    roles.is_down = True
    assert "cannot get S3 credentials" in stack.once("upload", check=False).stderr
    roles.is_down = False
    stack.once("upload")
    assert len(bucket.keys()) == 1


@pytest.mark.parametrize("hours, life", [(-8, 600), (5.5, -600)])
def test_an_expiry_may_have_an_offset(s3_stack, roles, bucket, hours, life):
    roles.zone, roles.life = datetime.timezone(datetime.timedelta(hours=hours)), life
    stack = s3_stack(**roles.settings("container"))
    put(stack.client())
    stack.once("upload", check=False)
    assert len(bucket.keys()) == (life > 0)


def test_an_instances_keys_outlast_a_metadata_outage(s3_stack, roles):
    roles.life = -60
    stack = s3_stack(FCGI_PROCESSES=1, **roles.settings("instance"))
    client = stack.client()
    id, body = put(client, LARGE)
    stack.evict_all()
    assert client.get_cas(id).is_hit(body)

    def hits_until_the_role_is_asked():
        assert client.get_cas(id).is_hit(body)
        return roles.paths

    roles.is_down, roles.paths = True, []
    wait_for(hits_until_the_role_is_asked)
    assert client.get_cas(id).is_hit(body)


@pytest.mark.parametrize("is_private", [True, False])
def test_sts_may_have_the_buckets_authority_or_a_public_one(
        s3_stack, bucket, tls_proxy, tmp_path, is_private):
    trust = dict(S3_CA_CERT_PEM=tls_proxy.ca) if is_private else dict(
        S3_CA_CERT_PEM=tmp_path / "other.pem", SSL_CERT_FILE=tls_proxy.ca)
    with Roles(tmp_path / "token", tls_proxy.context) as sts:
        stack = s3_stack(**sts.settings("web identity"), **trust)
        put(stack.client())
        done = stack.once("upload", check=False)
        sts.shutdown()
    assert len(bucket.keys()) == 1, done.stderr


def test_a_role_is_not_asked_through_the_proxy(s3_stack, roles, outbound):
    stack = s3_stack(http_proxy=outbound.url, **roles.settings("instance"))
    put(stack.client())
    stack.once("upload")
    assert roles.paths and roles.url.removeprefix("http://") not in outbound.hosts


def test_no_role_is_looked_up_unasked(s3_stack, roles):
    stack = s3_stack(**roles.settings())
    round_trip(stack, stack.client(), {new_id(): b"body"})
    refused = stack.once("upload", check=False, **NO_KEYS)
    assert refused.returncode != 0 and "needs S3_ACCESS_KEY_ID" in refused.stderr
    assert roles.paths == []
