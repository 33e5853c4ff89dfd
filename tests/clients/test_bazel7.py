"""Bazel 7. Each build starts after `bazel clean`."""
import http.server
import os
import re
import threading

import pytest

from harness import MIB, sha256, wait_for
from harness.tools import check_tool, manual_lines

OVER_GRPC, OVER_HTTP = manual_lines("Bazel")
UNNAMED = OVER_GRPC.replace(' --remote_instance_name="$LARDER_PROJECT"', "")
HIT = "2 remote cache hit"

# Debian's own bazelrc causes a warning about host_javabase.
TROUBLE = re.compile("WARNING(?!: Option 'host_javabase').*|ERROR.*|Waiting for.*")

FILES = {"WORKSPACE": "", "input": "one", "rules.bzl": """
def _run(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".out")
    ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], command = ctx.attr.cmd,
                          arguments = [out.path] + [file.path for file in ctx.files.srcs])
    return [DefaultInfo(files = depset([out]))]

run = rule(_run, attrs = {"cmd": attr.string(), "srcs": attr.label_list(allow_files = True)})
""", "BUILD": """
load(":rules.bzl", "run")
run(name = "large", cmd = "seq 2000000 >$1")
run(name = "small", srcs = ["input"], cmd = "cat $2 >$1")
""", ".bazelrc": """
startup --host_jvm_args=-XX:TieredStopAtLevel=1
common --noenable_bzlmod
build --spawn_strategy=local --noshow_progress --color=no
"""}

# The flags that `tuist bazel setup` writes, going by its source.
TUIST_FLAGS = """
build --remote_cache={url} --remote_instance_name={name} --remote_cache_compression
build --remote_header=x-tuist-account-handle={account}
build --credential_helper=127.0.0.1=%workspace%/credentials
build --experimental_remote_downloader={url} --experimental_remote_downloader_local_fallback=true
build --bes_backend={url} --bes_timeout=30s --bes_upload_mode=fully_async
build --bes_header=x-tuist-account-handle={account} --bes_header=x-tuist-project-handle={name}
build --bes_outerr_chunk_size=262144 --build_event_publish_all_actions
"""


@pytest.fixture
def bazel(workspace):
    """Like `workspace`; it also ends Bazel's server."""
    made = []

    def make(*args, **settings):
        made.append(workspace(FILES, *args, **settings))
        return made[-1]
    yield make
    for work in made:
        work.run("bazel shutdown", None)


def afresh(lines, flags=""):
    return f"bazel clean\n{lines.rstrip()} {flags}\n" + """
        cmp input bazel-bin/small.out; seq 2000000 | cmp - bazel-bin/large.out"""


@pytest.mark.parametrize("script", [
    afresh(OVER_GRPC), afresh(OVER_GRPC, "--remote_cache_compression"), afresh(UNNAMED),
    afresh(OVER_HTTP), afresh(OVER_HTTP.replace('/bazel"', '/bazel/"')),
], ids=["grpc", "zstd", "no-instance-name", "http", "http-trailing-slash"])
def test_a_miss_and_then_a_hit(bazel, script):
    assert "1 remote cache hit" in check_tool(bazel(), script, HIT, "input")


def test_a_call_without_an_instance_name_goes_to_the_default_project(bazel):
    work = bazel("acme/app", DEFAULT_PROJECT="acme/app")
    assert HIT not in work.run(afresh(UNNAMED), work.stack.token)
    assert HIT in work.run(afresh(OVER_GRPC), work.stack.token)


def test_a_public_project_is_read_without_a_token(bazel):
    work = bazel("open/app", PUBLIC_READ="open/app")
    work.run(afresh(OVER_GRPC), work.stack.token)
    stored = work.stored()
    work.write("input", "two")
    for lines in OVER_GRPC, OVER_HTTP:
        anonymous = lines.split("--remote_header")[0].rstrip("\\\n ")
        assert "1 remote cache hit" in work.run(afresh(anonymous), None)
    assert work.stored() == stored


def test_a_blob_over_the_limit_does_not_fail_the_build(bazel):
    work = bazel(MAX_ARTIFACT_SIZE=MIB)
    assert "Error while uploading" in work.run(afresh(OVER_GRPC), work.stack.token)
    assert work.stack.log().count("status=413") == 1, "Bazel should not try again"
    assert "1 remote cache hit" in work.run(afresh(OVER_GRPC), work.stack.token)


def builds(work):
    return work.stack.ctl("builds", work.project).stdout


@pytest.mark.parametrize("access", [[], ["--read-only"]], ids=["writer", "reader"])
def test_build_events_are_taken_and_the_build_is_listed(bazel, access):
    work = bazel()
    (lines,) = manual_lines("Build events")
    token = work.stack.add_token("--project", work.project, *access)
    assert not TROUBLE.findall(work.run(afresh(lines), token))
    assert "build" in builds(work)
    work.run(afresh(lines.replace(' --bes_instance_name="$LARDER_PROJECT"', "")), token)


def test_the_flags_of_tuist_bazel_setup(bazel, tuist, origin):
    work = bazel("acme/app", SERVER_URL=tuist.url, ASSET_HOSTS=origin.host)
    tuist.projects["a-token-of-the-server"] = [work.project]
    work.write("credentials", manual_lines("siso")[0])
    (work.dir / "credentials").chmod(0o755)
    work.write(".bazelrc", FILES[".bazelrc"] + TUIST_FLAGS.format(
        url=f"grpc://127.0.0.1:{work.stack.grpc_port}", account="acme", name="app"))

    # Events go out after a command has ended, and it is the next one that tells of trouble.
    outputs = [work.run(afresh("bazel build //...") + "; bazel info release",
                        "a-token-of-the-server") for _ in range(2)]
    assert [HIT in output for output in outputs] == [False, True]
    assert not TROUBLE.findall("".join(outputs))
    wait_for(lambda: len(builds(work).splitlines()) == 3, "two builds under a heading")

    download(work, origin, "bazel build //... --noexperimental_remote_downloader_local_fallback")


@pytest.fixture
def origin():
    """A web server with one file. `agents` has the User-Agent of each request."""
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.agents.append(self.headers.get("User-Agent", ""))
            self.send_response(200)
            self.send_header("Content-Length", len(server.body))
            self.end_headers()
            self.wfile.write(server.body)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.agents = os.urandom(MIB), []
        server.host = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def download(work, origin, lines):
    """Builds with a file from the origin, and with no download kept from an earlier build."""
    work.write("fetch.bzl", f"""
def _fetch(ctx):
    ctx.download("http://{origin.host}/file", "file", sha256 = "{sha256(origin.body)}")
    ctx.file("BUILD", "exports_files(['file'])")

fetch = repository_rule(_fetch)
""")
    work.write("WORKSPACE", 'load(":fetch.bzl", "fetch")\nfetch(name = "far")')
    work.write("BUILD", """
load(":rules.bzl", "run")
run(name = "copy", srcs = ["@far//:file"], cmd = "cat $2 >$1")
""")
    work.run(f"bazel clean --expunge\n{lines.rstrip()} --repository_cache=", work.stack.token)
    assert (work.dir / "bazel-bin/copy.out").read_bytes() == origin.body


def test_the_remote_downloader_fetches_once_from_a_listed_host(bazel, origin):
    work = bazel(ASSET_HOSTS=origin.host)
    (lines,) = manual_lines("Remote downloader")
    for _ in range(2):
        download(work, origin, lines.replace("--experimental_remote_downloader_local_fallback", ""))
    (agent,) = origin.agents
    assert "bazel" not in agent.lower()


def test_bazel_downloads_from_a_host_that_is_not_listed(bazel, origin):
    download(bazel(), origin, manual_lines("Remote downloader")[0])
    (agent,) = origin.agents
    assert "bazel" in agent.lower()
