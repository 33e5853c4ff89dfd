"""URLs and credentials as people paste them."""
import base64

import pytest

from harness import sha256

BODY = b"body"
KEYS = {"gradle": "abcd", "bazel": f"cas/{sha256(BODY)}", "ccache": "ab/cd", "sccache": "a/b/abc",
        "metro": "abcd", "maven": "v1/a.xml", "files": "a/b", "nx": "v1/cache/1",
        "turbo": "v8/artifacts/abcd"}


@pytest.mark.parametrize("form", [
    "/cache/{project}/{tool}//{key}", "//cache/{project}//{tool}/{key}",
    "/cache/{project}/{tool}%20/{key}"])
def test_extra_slashes_and_blanks_lead_to_the_same_cache(any_stack, form):
    for tool, key in KEYS.items():
        client = any_stack.client()
        pasted = form.format(project=client.project, tool=tool, key=key)
        assert client.request("PUT", pasted, BODY).status // 100 == 2, tool
        assert client.request("GET", pasted).is_hit(BODY), tool
        assert client.tool("GET", f"{tool}/{key}").is_hit(BODY), tool


def test_tuists_routes_and_the_operators_take_extra_slashes(stack):
    client = stack.client()
    assert client.request("POST", "/" + client.target("cas/id"), BODY).status == 204
    assert client.api("GET", "cas/id/").is_hit(BODY)
    assert client.request("GET", "/up/").status == client.request("GET", "//status").status == 200


@pytest.mark.parametrize("evicted", [False, True])
def test_what_was_stored_under_a_doubled_slash_stays_readable(make_stack, bucket, evicted):
    stack = make_stack(worker=False, **bucket.settings())
    client = stack.client()

    # An escaped slash is text, so this makes the keys that the first release did.
    for name in "read", "replaced", "deleted":
        assert client.tool("PUT", f"sccache/%2Fa/{name}", b"old").status == 201
    if evicted:
        stack.evict_all()
    assert client.tool("PUT", "sccache//a/replaced", b"new").status == 201
    assert client.tool("DELETE", "sccache//a/deleted").status == 204

    assert client.tool("GET", "sccache//a/read").is_hit(b"old")
    assert client.tool("PROPFIND", "sccache//a/read").status == 207
    assert client.tool("GET", "sccache//a/replaced").is_hit(b"new")
    assert client.tool("DELETE", "sccache/a/replaced").status == 204
    for name in "replaced", "deleted":
        assert client.tool("GET", f"sccache//a/{name}").status == 404


def test_blanks_around_a_password_are_dropped(stack):
    for password in f"{stack.token} ", f" {stack.token}\r\n":
        basic = "Basic " + base64.b64encode(f"user:{password}".encode()).decode()
        reply = stack.client(token=None).tool("PUT", "maven/a", BODY, {"Authorization": basic})
        assert reply.status == 201


def test_a_url_that_is_nearly_right_is_shown_the_right_form(stack):
    for target, form in [
        ("/cache/acme/gradle/abcd", "/cache/ACCOUNT/PROJECT/gradle/ID"),
        ("/acme/app/ccache/ab/cd", "/cache/ACCOUNT/PROJECT/ccache/PATH"),
        ("/cache/acme/app/Maven/a", "/cache/ACCOUNT/PROJECT/maven/PATH"),
        ("/cache/acme/app/ac/abcd", "/cache/ACCOUNT/PROJECT/bazel/ac/ID"),
        ("/v8/artifacts/abcd", "/cache/ACCOUNT/PROJECT/turbo/v8/artifacts/ID"),
        ("/v1/cache/abcd", "/cache/ACCOUNT/PROJECT/nx/v1/cache/ID"),
        ("/api/metro/cache/abcd", "/cache/ACCOUNT/PROJECT/metro/ID"),
        ("/api/cache/api/cache/cas/abcd", "/api/cache/cas/ID"),
        ("/cache/acme/app/abcd", "/cache/ACCOUNT/PROJECT/TOOL"),
    ]:
        reply = stack.client().request("GET", target)
        assert reply.is_error(404) and reply.json()["message"].endswith(f" {form}"), target
