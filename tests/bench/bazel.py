"""A real Bazel build of small actions, over gRPC."""
import contextlib
import subprocess
import uuid
from pathlib import Path
from typing import Callable, ContextManager, Iterator

from harness.stack import clean_env
from rig import Rig, Row, seconds_for
from servers import PROJECT, Server

ACTIONS = 2000
FILES = {"WORKSPACE": "", "rules.bzl": f"""
def _many(ctx):
    outs = [ctx.actions.declare_file("%d.out" % n) for n in range({ACTIONS})]
    for out in outs:
        ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], arguments = [out.path],
                              command = 'read salt <salt; printf "%12287s\\\\n" $salt$1 >$1')
    return [DefaultInfo(files = depset(outs))]

many = rule(_many, attrs = {{"srcs": attr.label_list(allow_files = True)}})
""", "BUILD": """
load(":rules.bzl", "many")
many(name = "many", srcs = ["salt"])
""", ".bazelrc": """
startup --max_idle_secs=600
build --spawn_strategy=local --noshow_progress --color=no --show_result=0
"""}


def bazel(work: Path, *arguments: str) -> str:
    done = subprocess.run(["bazel", *arguments], cwd=work, env=clean_env(HOME=work.parent),
                          text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert done.returncode == 0, done.stdout
    return done.stdout


@contextlib.contextmanager
def workspace(rig: Rig) -> Iterator[Callable[[str], ContextManager[Server]]]:
    """One Bazel server, warmed by a build without a cache, serves all runs."""
    work = rig.folder() / "work"
    work.mkdir()
    for name, text in {**FILES, "salt": "warm\n"}.items():
        (work / name).write_text(text)

    @contextlib.contextmanager
    def start(name: str) -> Iterator[Server]:
        with rig.server(name) as server:
            server.work, server.salt = work, None
            yield server

    try:
        bazel(work, "build", "//:many")
        yield start
    finally:
        bazel(work, "shutdown")
        subprocess.run(["chmod", "-R", "u+w", work.parent])


def build(server: Server, outcome: str) -> float:
    said = []
    (server.work / "salt").write_text(f"{server.salt}\n")
    bazel(server.work, "clean")
    took = seconds_for(lambda: said.append(bazel(
        server.work, "build", "//:many", f"--remote_cache=grpc://127.0.0.1:{server.grpc_port}",
        f"--remote_instance_name={PROJECT}",
        f"--remote_header=authorization=Bearer {server.client.token}")))
    assert f"{ACTIONS} {outcome}" in said[0] and "WARNING: Remote" not in said[0], said[0]
    assert "WARNING: Writing" not in said[0], said[0]
    return took


def cold(rig: Rig, server: Server) -> float:
    server.salt = uuid.uuid4()
    return build(server, "local")


def cached(rig: Rig, server: Server) -> float:
    if server.salt is None:
        cold(rig, server)
    return build(server, "remote cache hit")


def rows(keys: int) -> Iterator[Row]:
    title = f"Bazel build of {ACTIONS:,} actions"
    yield Row("bazel-cold", f"{title}, cold with upload", workspace, cold, " s")
    yield Row("bazel-cached", f"{title}, fully cached", workspace, cached, " s")
