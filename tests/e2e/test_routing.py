"""/up, clean, and the errors that come before any protocol, behind every front server."""
import os

from harness import MIB, wait_for
from harness.blobs import KINDS, Blob


def test_up_needs_no_token(any_stack):
    client = any_stack.client(token=None)
    assert client.request("GET", "/up").is_hit(b"UP\n")
    assert client.request("HEAD", "/up").status == 200


def test_an_unknown_route_is_a_json_404(any_stack):
    client = any_stack.client()
    for target in ("/nothing", "/api", "/api/cache/", "/up/more", "/index.html",
                   client.target("cas"), client.target("cas/a/b"), client.target("CAS/a")):
        reply = client.request("GET", target)
        assert reply.is_error(404), target
        assert reply.headers["Cache-Control"] == "no-store"


def test_a_wrong_method_is_told_the_right_ones(any_stack):
    client = any_stack.client()
    for method, target, allowed in [
        ("PUT", client.target("cas/id"), "GET, HEAD, POST, DELETE"),
        ("PATCH", client.target("cas/id"), "GET, HEAD, POST, DELETE"),
        ("POST", client.target("gradle/id"), "GET, HEAD, PUT, DELETE"),
        ("GET", client.target("keyvalue"), "PUT"),
        ("PUT", client.target("module/id"), "GET, HEAD, DELETE"),
        ("GET", client.target("clean"), "DELETE"),
        ("POST", "/up", "GET, HEAD"),
    ]:
        reply = client.request(method, target)
        assert reply.is_error(405), (method, target)
        assert reply.headers.get_all("Allow") == [allowed]


def test_both_handles_are_required(any_stack):
    for query in ("", "account_handle=a", "project_handle=p", "account_handle=a&project_handle="):
        assert any_stack.client().request("GET", f"/api/cache/cas/id?{query}").is_error(400)


def test_a_name_that_could_leave_its_folder_is_refused(any_stack):
    client = any_stack.client()
    for id in ("a/b", "a\\b", "x" * 256):
        assert client.put_cas(id, b"x").is_error(422), id
    for name in (".", "..", "a/b", "a\\b", "a\0b", "a\nb", "x" * 256):
        assert client.put_entry(name, ["x"]).is_error(422), name

        # lighttpd itself refuses a URL with a control character.
        status = 400 if any_stack.front == "lighttpd" and not name.isprintable() else 422
        assert client.get_module("hash", name).is_error(status), name
        assert client.api("GET", "cas/id", project_handle=name).is_error(status), name
    assert any_stack.files(client.project) == []


def test_a_malformed_or_endless_url_is_a_json_error(any_stack):
    client = any_stack.client()
    assert client.request("GET", client.target("cas/id") + "&x=%zz").is_error(400)
    assert client.request("GET", client.target("cas/id", x="y" * 5000)).is_error(414)


def test_a_refusal_reaches_a_client_that_is_still_sending(any_stack):
    for token in (None, "wrong"):
        assert Blob(any_stack.client(token=token)).put(os.urandom(4 * MIB)).is_error(401)


def test_a_cleaned_project_misses_at_once_and_others_do_not(any_stack):
    client = any_stack.client()
    neighbour = Blob(any_stack.client(client.project + "2")).holding(b"kept")
    blobs = [Blob(client, kind).holding(b"old") for kind in KINDS]
    assert client.put_entry("id", ["old"]).status == 204
    assert neighbour.client.put_entry("id", ["kept"]).status == 204

    assert client.clean().status == 204
    assert all(blob.get().is_error(404) for blob in blobs)
    assert client.get_entry("id").is_error(404)
    assert neighbour.get().is_hit(b"kept")
    assert neighbour.client.get_entry("id").status == 200


def test_a_clean_removes_the_old_files_and_spares_what_came_after(any_stack):
    blob = Blob(any_stack.client()).holding(b"old")
    assert blob.client.clean().status == 204
    blob.holding(b"new")
    assert blob.client.put_entry("id", ["new"]).status == 204

    wait_for(lambda: not any(path.name == blob.id for path in any_stack.temp_files()), "the sweep")
    assert blob.get().is_hit(b"new")
    assert blob.client.get_entry("id").status == 200


def test_cleaning_an_unknown_project_is_no_error(any_stack):
    assert any_stack.client().clean().status == 204
