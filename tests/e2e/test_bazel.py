"""Real Bazel, over gRPC and HTTP, set up as the manual says."""
import json
import os
import signal

import pytest

from harness import MIB, new_project, sha256, wait_for
from harness.origin import Origin
from harness.stack import children_of
from harness.tools import Workspace, manual_lines

OVER_GRPC, OVER_HTTP = manual_lines("Bazel")

FILES = {"WORKSPACE": "", "input": "one", "rules.bzl": """
def _run(ctx):
    make = ctx.actions.declare_directory if ctx.attr.folder else ctx.actions.declare_file
    out = make(ctx.label.name + ".out")
    ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], command = ctx.attr.cmd,
                          arguments = [out.path])
    return [DefaultInfo(files = depset([out]))]

run = rule(_run, attrs = {
    "cmd": attr.string(), "folder": attr.bool(), "srcs": attr.label_list(allow_files = True)})
""", "BUILD": """
load(":rules.bzl", "run")
run(name = "large", cmd = "head -c 52428800 /dev/urandom >$1")
run(name = "folder", folder = True,
    cmd = "mkdir -p $1/sub; head -c 99 /dev/urandom >$1/sub/leaf; touch $1/empty; echo said")
run(name = "small", srcs = ["input"], cmd = "cat input >$1")
""", ".bazelrc": """
startup --max_idle_secs=120 --host_jvm_args=-XX:TieredStopAtLevel=1
build --spawn_strategy=local --noshow_progress --color=no
"""}


@pytest.mark.uninstrumented
def test_bazel_hits_from_disk_and_from_s3_over_both_protocols(make_stack, bucket, tmp_path):
    stack = make_stack(worker=False, **bucket.settings())
    work = Workspace(tmp_path / "work", stack, new_project(), FILES)
    reader = stack.add_token("--read-only")

    def build(lines, token=stack.token):
        return work.run("bazel clean\n" + lines, token)

    def outputs():
        """They are random, so the same ones can only have come from the cache."""
        large = (work.dir / "bazel-bin/large.out").read_bytes()
        assert len(large) == 50 * MIB and (work.dir / "bazel-bin/folder.out/empty").exists()
        return sha256(large), (work.dir / "bazel-bin/folder.out/sub/leaf").read_bytes()

    try:
        assert "remote cache hit" not in build(OVER_GRPC)
        first = outputs()
        for lines in OVER_GRPC, OVER_HTTP:
            assert "3 remote cache hit" in build(lines) and outputs() == first

        stack.evict_all()
        assert stack.files() == []
        for lines in OVER_GRPC, OVER_HTTP:
            assert "3 remote cache hit" in build(lines, reader) and outputs() == first

        work.write("input", "two")
        for lines in OVER_GRPC, OVER_HTTP:
            assert "2 remote cache hit" in build(lines, reader)
        assert stack.metric("queue_depth", task="upload") == 0

        assert "2 remote cache hit" in build(OVER_HTTP)
        assert "3 remote cache hit" in build(OVER_GRPC)

        assert stack.client(work.project).clean().status == 204
        assert "remote cache hit" not in build(OVER_GRPC) and outputs() != first
    finally:
        work.run("bazel shutdown; chmod -R u+w ~", reader)


def sign_build_events(stack, token):
    """Bazel 4 cannot send a header with its events, so nginx adds it."""
    file, workers = stack.dir / "run/larder-locations.conf", children_of(stack.pid("front"))
    line = "client_body_timeout 6h;"
    header = f'fastcgi_param HTTP_AUTHORIZATION "Bearer {token}";'
    file.write_text(file.read_text().replace(line, line + header))
    os.kill(stack.pid("front"), signal.SIGHUP)
    wait_for(lambda: not set(workers) & set(children_of(stack.pid("front"))))


@pytest.mark.uninstrumented
def test_bazel_needs_no_instance_name_reports_its_builds_and_downloads(make_stack, tmp_path):
    with Origin() as origin:
        stack = make_stack(worker=False, PUBLIC_READ="acme/app", ASSET_HOSTS=origin.host)
        token = stack.add_token("--project", "acme/app")
        sign_build_events(stack, token)
        work = Workspace(tmp_path / "work", stack, "acme/app", {**FILES, "WORKSPACE": f"""
load(":fetch.bzl", "fetch")
fetch(name = "found", url = "{origin.add(b'downloaded')}", sum = "{sha256(b'downloaded')}")
fetch(name = "absent", url = "{origin.add(None)}", sum = "{sha256(b'absent')}")
""", "fetch.bzl": """
def _fetch(ctx):
    ctx.download(ctx.attr.url, "file", ctx.attr.sum)
    ctx.file("BUILD", 'exports_files(["file"])')

fetch = repository_rule(_fetch, attrs = {"url": attr.string(), "sum": attr.string()})
"""})

        # Bazel 4 would send any other kind of header twice with a download, which nginx refuses.
        flags = ('--remote_cache="$LARDER_GRPC" --experimental_remote_downloader="$LARDER_GRPC"'
                 ' --remote_cache_header="authorization=Bearer $LARDER_TOKEN"'
                 ' --bes_backend="$LARDER_GRPC" --project_id=acme/app')
        try:
            work.run(f"bazel build //:small @found//:file {flags}", token)
            assert "1 remote cache hit" in work.run(
                f"bazel clean; bazel build //:small {flags}", token)
            work.run(f"bazel build @absent//:file {flags} || test $? = 1", token)
        finally:
            work.run("bazel shutdown; chmod -R u+w ~", token)

    assert all(each["User-Agent"].startswith("larder/") for each in origin.seen)
    assert stack.client("acme/app").tool("GET", f"bazel/cas/{sha256(b'downloaded')}").status == 200
    failed, *good = json.loads(stack.ctl("builds", "--json").stdout)
    assert failed["outcome"] not in ("SUCCESS", "unknown") and len(good) == 2
    for build in good:
        assert (build["command"], build["outcome"]) == ("build", "SUCCESS")
        assert build["actions"] > 0 and build["duration_ms"] > 0
