"""The compiler caches: ccache, sccache and recc. Each build starts with an empty local cache."""
import re

import pytest

from harness.tools import check_tool, manual_lines

SOURCES = {"a.c": "int a;\n", "b.c": "int b;\n"}

CCACHE = manual_lines("ccache")[0] + """
    rm -rf ~/.cache *.o; ccache gcc -c a.c; ccache gcc -c b.c; test -s a.o; ccache --print-stats"""

SCCACHE_BUILD = """
    rm -rf ~/.cache *.o; trap 'sccache --stop-server | tr -s " "' EXIT
    sccache gcc -c a.c; sccache gcc -c b.c; test -s a.o"""
SCCACHE = manual_lines("sccache")[0] + SCCACHE_BUILD

RECC = manual_lines("recc")[0] + """
    export RECC_VERBOSE=1; rm -f *.o
    for name in a b; do recc /usr/bin/gcc -c $name.c -o $name.o; done 2>&1 | tee log
    test -s a.o; test -s b.o; echo "$(grep -c 'Action Cache hit' log) hits"
    """


def test_ccache(workspace):
    output = check_tool(workspace(SOURCES), CCACHE, "remote_storage_hit\t2", "a.c")
    assert "remote_storage_hit\t1" in output


def test_ccache_with_a_trailing_slash_shares_the_cache(workspace):
    work = workspace(SOURCES)
    work.run(CCACHE.replace("/ccache|", "/ccache/|"), work.stack.token)
    assert "remote_storage_hit\t2" in work.run(CCACHE, work.stack.token)


def test_ccache_reads_a_public_project_without_a_token(workspace):
    work = workspace(SOURCES, "open/app", PUBLIC_READ="open/app")
    work.run(CCACHE, work.stack.token)
    stored = work.stored()
    work.write("b.c", "int changed;\n")
    assert "remote_storage_hit\t1" in work.run(re.sub(r"\|bearer[^\"]*", "", CCACHE), None)
    assert work.stored() == stored


def test_ccache_fails_on_https_without_a_helper_as_the_manual_warns(workspace):
    work = workspace(SOURCES)
    output = work.run(manual_lines("ccache")[0] + "! ccache gcc -c a.c", work.stack.token,
                      LARDER=f"https://localhost:{work.stack.tls_port}/cache/{work.project}")
    assert "https" in output and not (work.dir / "a.o").exists()


def test_sccache(workspace):
    assert "Cache hits 1\n" in check_tool(workspace(SOURCES), SCCACHE, "Cache hits 2\n", "a.c")


@pytest.mark.parametrize("first, second", [("/", ""), ("", "/")])
def test_sccache_with_a_trailing_slash_shares_the_cache(workspace, first, second):
    work = workspace(SOURCES)
    for end, hits in (first, 0), (second, 2):
        script = SCCACHE.replace('/sccache"', f'/sccache{end}"')
        assert f"Cache hits {hits}\n" in work.run(script, work.stack.token)


def test_sccache_reads_a_public_project_without_a_token(workspace):
    work = workspace(SOURCES, "open/app", PUBLIC_READ="open")
    work.run(SCCACHE, work.stack.token)
    stored = work.stored()
    work.write("a.c", "int changed;\n")
    script = manual_lines("sccache")[0] + "unset SCCACHE_WEBDAV_TOKEN" + SCCACHE_BUILD
    assert "Cache hits 1\n" in work.run(script, None) and work.stored() == stored


def test_sccache_starts_and_compiles_while_tokens_cannot_be_checked(workspace, tuist):
    tuist.answer = lambda call: (500, {})
    work = workspace(SOURCES, SERVER_URL=tuist.url)
    assert "Cache misses 2\n" in work.run(SCCACHE, "a-token-of-the-server")
    assert tuist.calls and not work.stored()


@pytest.mark.parametrize("instance", [{}, {"LARDER_PROJECT": ""}], ids=["named", "unnamed"])
def test_recc(workspace, instance):
    work = workspace(SOURCES)
    output = check_tool(
        work, RECC, "\n2 hits", "a.c", LARDER_GRPC=f"grpcs://localhost:{work.stack.tls_port}",
        RECC_SERVER_CERT=work.stack.dir / "tls/cert.pem", **instance)
    assert "\n1 hits" in output


def test_recc_reads_a_public_project_in_clear_text(workspace):
    work = workspace(SOURCES, "open/app", PUBLIC_READ="open/app")
    work.run(RECC, work.stack.token, LARDER_GRPC=f"grpcs://localhost:{work.stack.tls_port}",
             RECC_SERVER_CERT=work.stack.dir / "tls/cert.pem")
    anonymous = re.sub(r" RECC_ACCESS_TOKEN_PATH=\S+", "", RECC.replace("https:", "http:"))
    assert "\n2 hits" in work.run(anonymous, None)
