"""Real Bazel, over gRPC and HTTP, set up as the manual says."""
import pytest

from harness import MIB, new_project, sha256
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
        assert stack.files() == []

        assert "2 remote cache hit" in build(OVER_HTTP)
        assert "3 remote cache hit" in build(OVER_GRPC)

        assert stack.client(work.project).clean().status == 204
        assert "remote cache hit" not in build(OVER_GRPC) and outputs() != first
    finally:
        work.run("bazel shutdown; chmod -R u+w ~", reader)
