"""siso, BuildStream and Nix. Each build starts with an empty local cache."""
import os
import re

import pytest

from harness import MIB, sha256
from harness.tools import check_tool, manual_lines

SISO_HELPER, SISO = manual_lines("siso")
SISO_FILES = {"a": "a", "b": "b" * 5 * MIB, "larder-credentials": SISO_HELPER, "build.ninja": """
rule copy
  command = cp $in $out && touch $out.ran
build a.out: copy a
build b.out: copy b
build all: phony a.out b.out
default all
""", "build/config/siso/main.star": """
load("@builtin//encoding.star", "json")
load("@builtin//struct.star", "module")

def init(ctx):
    steps = {"platforms": {"default": {"container-image": "none"}},
             "rules": [{"name": "copy", "action": "copy", "remote": True}]}
    return module("config", step_config = json.encode(steps), filegroups = {}, handlers = {})
"""}


def over_tls(work):
    return {"LARDER_GRPC": f"grpcs://localhost:{work.stack.tls_port}",
            "SSL_CERT_FILE": work.stack.dir / "tls/cert.pem"}


def test_siso(workspace):
    work = workspace(SISO_FILES)
    script = "chmod +x larder-credentials; rm -rf .siso* *.out *.ran ~/.cache\n" + SISO + """
        cmp a a.out; cmp b b.out; echo "ran: [$(find * -name '*.ran' | sort | xargs)]" """
    assert "ran: [a.out.ran]" in check_tool(work, script, "ran: []", "a", **over_tls(work))


def buildstream_files():
    files = {"project.conf": "name: app\nmin-version: 2.0\n",
             "a/input": "a", "b/sub/input": os.urandom(3 * MIB).hex()}
    for name in "ab":
        files[f"{name}.bst"] = f"kind: import\nsources:\n- kind: local\n  path: {name}\n"
    return files


def buildstream_script(work):
    trust = f"      server-cert: {work.stack.dir}/tls/cert.pem\nEND\n"
    return "rm -rf ~/.cache ~/.config out\n" + manual_lines("BuildStream")[0].replace(
        "\nEND\n", "\n" + trust) + """
        bst --no-colors build a.bst b.bst 2>&1 | tr -s ' '; test ${PIPESTATUS[0]} = 0
        bst artifact checkout --deps none b.bst --directory out; diff -r b out"""


@pytest.mark.parametrize("instance", [{}, {"LARDER_PROJECT": "''"}], ids=["named", "unnamed"])
def test_buildstream(workspace, instance):
    work = workspace(buildstream_files())
    writer = work.stack.add_token("--project", work.project)
    reader = work.stack.add_token("--project", work.project, "--read-only")

    def pulled(token, push):
        script = buildstream_script(work).replace("push: true", f"push: {push}")
        output = work.run(script, token, **over_tls(work), **instance)
        return sum(map(int, re.findall(r"Pull Queue: processed (\d+)", output)))

    assert [pulled(writer, "true"), pulled(writer, "true")] == [0, 2]
    stored = work.stored()
    work.write("a/input", "changed")
    assert pulled(reader, "false") == 1

    # As the manual warns, it does without a server that will not let it push.
    assert pulled(reader, "true") == 0 and work.stored() == stored


NIX_LOGIN, NIX_COPY, NIX_BUILD = manual_lines("Nix")
NIX_FILES = {"input": "one", "default.nix": """
    derivation {
      name = "app"; system = builtins.currentSystem; builder = "/bin/sh";
      args = ["-c" "/bin/head -c 3000000 /dev/urandom >$out; echo ${./input} >>$out"];
    }"""}


def nix(work, script, token):
    """In a new store. The output is random, so the same one can only have come from the cache."""
    work.run(f"""
        test -f nix.key || nix-store --generate-binary-cache-key larder nix.key nix.pub
        rm -rf ../nix result ~/.cache
        {NIX_LOGIN.replace("cache.example.com", "127.0.0.1") if token else ": >~/.larder-netrc"}
        {script}""", token, NIX_STORE_DIR=work.dir.parent / "nix/store",
             NIX_STATE_DIR=work.dir.parent / "nix/state", NIX_LOG_DIR=work.dir.parent / "nix/log",
             NIX_CONFIG="experimental-features = nix-command\nbuild-users-group =\nsandbox = false")
    return sha256((work.dir / "result").read_bytes())


def test_nix(workspace):
    work = workspace(NIX_FILES)
    writer = work.stack.add_token("--project", work.project)
    reader = work.stack.add_token("--project", work.project, "--read-only")
    built = nix(work, NIX_BUILD + NIX_COPY, writer)
    assert nix(work, NIX_BUILD, writer) == nix(work, NIX_BUILD, reader) == built

    stored = work.stored()
    work.write("input", "two")
    assert nix(work, NIX_BUILD + NIX_COPY, reader) != built and work.stored() == stored


def test_nix_reads_a_public_project_without_a_token(workspace):
    work = workspace(NIX_FILES, "open/app", PUBLIC_READ="open/app")
    built = nix(work, NIX_BUILD + NIX_COPY, work.stack.token)
    assert nix(work, NIX_BUILD, None) == built
