"""The shipped files inside Debian's configuration of each server, with settings for other sites."""
import os
import re
import shutil
from pathlib import Path

import pytest

from harness import MIB, TOP, free_ports, new_project, wait_for
from harness.blobs import Blob, hang_up
from harness.client import Client
from harness.far_s3 import FarS3
from harness.fronts import answer, edited, is_listening, running, running_nginx
from harness.reapi import Reapi, digest
from harness.store import LARGE

pytestmark = pytest.mark.uninstrumented

APACHE_MODULES = ("brotli", "cache", "cache_disk", "expires", "include", "proxy_http", "rewrite")
APACHE_OTHER_SITES = """
    CacheRoot ${APACHE_RUN_DIR}
    CacheEnable disk /
    CacheStorePrivate on
    CacheStoreNoStore on
    CacheIgnoreNoLastMod on
    CacheHeader on
    ExpiresActive on
    ExpiresDefault "access plus 1 day"
    SetOutputFilter INCLUDES;BROTLI_COMPRESS;DEFLATE
    AddDefaultCharset koi8-r
    KeepAlive off
    XSendFileIgnoreEtag on
    ProxyErrorOverride on
    ProxyPass /api !
    RewriteEngine on
    RewriteOptions InheritDown
    RewriteRule ^/api - [F]
    <Location /api>
        Options +Includes
        ForceType text/plain
        LimitRequestBody 1000
        AuthType Basic
        AuthName staff
        Require valid-user
    </Location>
"""
LIGHTTPD_OTHER_SITES = """
    server.modules += ("mod_rewrite", "mod_auth", "mod_authn_file", "mod_proxy", "mod_setenv",
                       "mod_expire", "mod_deflate")
    url.rewrite-once = ("^/api/cache/cas" => "/index.html")
    url.rewrite-if-not-file = ("^/api" => "/index.html")
    url.redirect = ("^/api" => "/")
    auth.backend = "plain"
    auth.backend.plain.userfile = "/dev/null"
    auth.require = ("/api" => ("method" => "basic", "realm" => "staff", "require" => "valid-user"))
    proxy.server = ("/api" => (("socket" => "/nonexistent")))
    setenv.add-response-header = ("X-Inherited" => "1")
    setenv.set-response-header = ("Cache-Control" => "public")
    setenv.set-request-header = ("Authorization" => "")
    expire.url = ("/" => "access plus 1 days")
    deflate.mimetypes = ("application/")
    server.error-intercept = "enable"
    server.max-request-size = 1
"""


@pytest.fixture
def far():
    with FarS3(0) as server:
        yield server


@pytest.fixture
def start(make_stack, far):
    return lambda front: make_stack(front=front, worker=False, **far.settings())


def shipped(name, stack, changes):
    """The servers run in the stack's folder, where the socket has a short name."""
    places = {"/run/larder": "/proc/self/cwd/run", "/var/cache/larder": stack.storage}
    return edited((TOP / "deploy" / name).read_text(), {**places, **changes})


def check_site(stack, port):
    """The stock configurations compress, know types by extension, and hide some names."""
    client, body = Client(port, stack.token, new_project()), os.urandom(2 * MIB)
    for id in ("abcd.html", "abcd.inc", "abcd~", ".htabcd"):
        assert client.put_cas(id, body).status == 204, id
        reply = client.get_cas(id, {"Accept-Encoding": "gzip"})
        assert reply.is_hit(body), id
        assert reply.headers["Content-Type"] == "application/octet-stream"
    for target in ("/index.html", "/icons/", "/server-status", "/cgi-bin/x", "/javascript/"):
        assert client.request("GET", target).is_error(404), target
    assert Blob(Client(port, None, client.project)).get().is_error(401)
    check_same_answers(stack, client)


def check_same_answers(stack, client):
    """As those of the stack's own front server, which has no other site."""
    plain = Client(stack.port, client.token, client.project)
    asked = [{}, {"Accept-Encoding": "gzip, br"}, {"Range": "bytes=5-2999"},
             {"Range": "bytes=0-1,5-6"}, {"Authorization": "Bearer wrong"}]

    def compare(*ids):
        for id in ids:
            for headers in asked:
                assert answer(client.get_cas(id, headers)) == answer(plain.get_cas(id, headers))

    # The second time round, the same names have other bytes.
    for _ in range(2):
        assert client.clean().status == 204
        compare("small", "large")
        text = b"a <!--#echo var='DATE_GMT' --> " + os.urandom(16)
        for id, times in ("small", 100), ("large", 10000), ("large.gz", 9000):
            assert client.put_cas(id, text * times).status == 204
        compare("small", "large", "x")
    stack.evict_all()
    compare("large")


def check_other_site(port):
    reply = Client(port, None, "").request("GET", "/up")
    assert reply.status == 404 and reply.headers.get_content_type() != "application/json"


def test_a_bare_fastcgi_configuration_is_enough(s3_stack):
    stack, port, body = s3_stack(), free_ports(), os.urandom(LARGE)
    socket_name = "unix:/proc/self/cwd/run/fcgi.sock"
    site = f"""server {{
        listen 127.0.0.1:{port};
        location / {{ include /etc/nginx/fastcgi_params; fastcgi_pass {socket_name}; }}
    }}"""
    client = Client(port, stack.token, new_project())
    with running_nginx(site, port, stack.dir):
        blob, cut = Blob(client), Blob(client)
        assert client.request("POST", blob.target, iter([body[:9], body[9:]])).status == 204
        sock = cut.begin(len(body))
        sock.sendall(body[:-1])
        hang_up(sock)

        for tier in ("disk", "s3"):
            assert blob.get().is_hit(body)
            assert blob.get({"Range": "bytes=7-"}).body == body[7:]
            assert cut.get().is_error(404)
            assert stack.metric("hits_total", tier=tier) == 2
            stack.evict_all()
        assert Blob(Client(port, None, client.project)).get().is_error(401)


def test_nginx(start, far):
    stack, port = start("nginx"), free_ports(2)
    snippets = {"/etc/nginx/snippets": stack.dir}
    shutil.copy(TOP / "deploy/nginx/larder-fastcgi.conf", stack.dir)
    (stack.dir / "larder-locations.conf").write_text(edited(
        (TOP / "deploy/nginx/larder-locations.conf").read_text(),
        {**snippets, "/var/cache/larder": stack.storage}))
    site = edited((TOP / "deploy/nginx/larder-site.conf").read_text(), {
        "listen 8080": f"listen 127.0.0.1:{port}", "listen 8081": f"listen 127.0.0.1:{port + 1}",
        "/run/larder": "/proc/self/cwd/run", "/var/log/nginx": stack.dir, **snippets})
    far.fail(headers={"Alt-Svc": "clear"})
    with running_nginx(site, port, stack.dir, inherits=True):
        check_site(stack, port)
        api, body = Reapi(port + 1, stack.token, new_project()), os.urandom(LARGE)
        assert api.write(digest(body), body) == len(body) and api.read(digest(body)) == body


def test_apache(start):
    stack, port = start("apache"), free_ports(2)
    etc = Path(shutil.copytree("/etc/apache2", stack.dir / "apache2"))
    (etc / "ports.conf").write_text(f"Listen 127.0.0.1:{port + 1}\n")
    site = shipped("apache/larder.conf", stack, {
        "Listen 8080": f"Listen 127.0.0.1:{port}", "*:8080": f"*:{port}",
        "/var/log/apache2": stack.dir})
    (etc / "sites-enabled/larder.conf").write_text(site)
    (etc / "conf-enabled/other-sites.conf").write_text(APACHE_OTHER_SITES)
    for module in *re.search(r"a2enmod (.*?)  ", site)[1].split(), *APACHE_MODULES:
        for file in etc.glob(f"mods-available/{module}.*"):
            shutil.copy(file, etc / "mods-enabled")

    # As in deploy/apache/stack.sh, since it will not serve as root.
    as_user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups",
               "--inh-caps=+dac_override", "--ambient-caps=+dac_override"]
    command = ["env", "APACHE_RUN_USER=nobody", "APACHE_RUN_GROUP=nogroup",
               f"APACHE_RUN_DIR={etc}", f"APACHE_LOG_DIR={etc}", f"APACHE_PID_FILE={etc}/pid",
               "apache2", "-D", "FOREGROUND", "-C", "ServerName localhost", "-d", etc]
    with running(as_user + command if os.geteuid() == 0 else command, port, stack.dir):
        check_site(stack, port)
        check_other_site(port + 1)


def test_lighttpd(start):
    stack, port = start("lighttpd"), free_ports(2)
    (stack.dir / "larder.conf").write_text(shipped("lighttpd/larder.conf", stack, {
        '":8080"': f'"127.0.0.1:{port}"', "/usr/share/larder": TOP,
        "/var/log/lighttpd": stack.dir}))
    stock = re.sub(r"(?m)^(server\.(username|groupname|errorlog|pid-file|port)|.*use-ipv6).*", "",
                   Path("/etc/lighttpd/lighttpd.conf").read_text())
    (stack.dir / "lighttpd.conf").write_text(
        f'server.bind = "127.0.0.1"\nserver.port = {port + 1}\n' + edited(stock, {
            'include "/etc/lighttpd/conf-enabled/*.conf"':
                f'{LIGHTTPD_OTHER_SITES}include "{stack.dir}/larder.conf"',
            "/var/cache/lighttpd/uploads": stack.dir}))
    with running(["lighttpd", "-D", "-f", "lighttpd.conf"], port, stack.dir):
        check_site(stack, port)
        check_other_site(port + 1)
    assert len((stack.dir / "server.log").read_text().splitlines()) == 1


def test_caddy(start):
    stack, port = start("caddy"), free_ports(2)
    (stack.dir / "larder.caddy").write_text(shipped("caddy/larder.caddy", stack, {
        "admin off": "admin off\ndefault_bind 127.0.0.1\nservers {\ntimeouts {\nwrite 1ns\n}\n}",
        "servers :8080": f"servers 127.0.0.1:{port}", ":8080": f":{port}",
        "servers :8443": f"servers 127.0.0.1:{port + 1}",
        "/var/log/caddy": stack.dir}))
    (stack.dir / "Caddyfile").write_text("import larder.caddy\n" + edited(
        Path("/etc/caddy/Caddyfile").read_text(),
        {":80 {": f":{port + 1} {{\nencode gzip\nheader X-Inherited 1"}))
    with running(["caddy", "run"], port, stack.dir):
        check_site(stack, port)
        wait_for(lambda: is_listening(port + 1), "the other site")
        check_other_site(port + 1)
