"""/status, in a real browser."""
import os
import re
import shutil
import subprocess

import pytest

from harness import MIB, sha256
from harness.client import Client


def browse(stack, profile, *options):
    """Opens the page as a person would who answers the Basic prompt with the token."""
    command = [
        shutil.which("chromium"), "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
        "--disable-background-networking", "--disable-component-update", "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server",
        f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else []), *options,
        f"http://anyone:{stack.token}@127.0.0.1:{stack.port}/status"]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


def test_only_a_token_with_full_access_sees_it(stack):
    reply = stack.client(token=None).request("GET", "/status")
    assert reply.status == 401 and reply.headers["WWW-Authenticate"].startswith("Basic ")
    for limit in ["--read-only"], ["--account", "acme"]:
        assert stack.client(token=stack.add_token(*limit)).request("GET", "/status").is_error(403)


def test_names_and_hosts_stay_text(make_stack):
    stack = make_stack()
    stack.client("<script>/a&b'").put_cas("A", b"x")
    page = stack.client().request("GET", "/status", headers={"Host": "x\"><i>"}).body.decode()
    assert "&#60;script&#62;/a&#38;b&#39;" in page and "x&#34;&#62;&#60;i&#62;" in page
    assert "<script" not in page and "<i>" not in page


def test_the_urls_that_it_gives_work(any_stack):
    page = any_stack.client().request("GET", "/status").body.decode()
    tools = re.findall(rf"{any_stack.url}(/cache/ACCOUNT/PROJECT/(\w+))", page)
    paths = dict(gradle="abcd", bazel=f"cas/{sha256(b'x')}", ccache="ab", sccache="a/bc",
                 metro="ab", maven="a/b", files="a/b", nx="v1/cache/1", turbo="v8/artifacts/1")
    assert sorted(tool for _, tool in tools) == sorted(paths)
    client = Client(any_stack.port, any_stack.token, None)
    for base, tool in tools:
        client.request("PUT", f"{base}/{paths[tool]}", b"x")
        assert client.request("GET", f"{base}/{paths[tool]}").is_hit(b"x")


@pytest.mark.uninstrumented
def test_page_in_chromium(make_stack, bucket, tmp_path):
    stack = make_stack(worker=False, STORAGE_MAX_SIZE="4M", **bucket.settings())
    client = stack.client("acme/app")
    client.put_cas("A", bytes(MIB))
    assert [client.get_cas(id).status for id in "AAAB"] == [200, 200, 200, 404]
    stack.once("evict")

    dom = browse(stack, tmp_path / "profile", "--dump-dom")
    section = dict(re.findall(r'<section id="(\w+)"(.*?)</section>', dom, re.S))
    assert "75.0%" in section["hits"] and '<rect class="hits"' in section["hits"]
    assert "3.0 MiB" in section["traffic"] and '<rect class="received"' in section["traffic"]
    used = 100 * stack.metric("disk_used_bytes") / (4 * MIB)
    assert "1.0 MiB of 4.0 MiB" in section["disk"] and f'width="{used:.2f}%"' in section["disk"]
    assert "<td>To upload</td><td>1</td>" in section["s3"]
    assert "<td>acme/app</td><td>1</td>" in section["projects"]
    assert re.search("<td>evict</td><td>[^<]* ago</td><td>done", section["jobs"])
    assert re.findall(r'(?:src|href)="([^"]*)"|url\(', dom) == ["data:,"]
