"""Tuist's key-value entries, behind every front server."""
import base64
import json
import os

from harness import MIB, new_id


def entries(*values):
    return {"entries": [{"value": value} for value in values]}


def test_values_come_back_in_order(any_stack):
    client, values = any_stack.client(), ["z", "a", "a", "", "b64+/==", 'é "\\\n\0😀']
    assert client.get_entry("id").is_error(404)
    assert client.put_entry("id", values).status == 204
    assert client.get_entry("id").json() == entries(*values)


def test_the_last_write_wins(any_stack):
    client = any_stack.client()
    for values in (["one", "two"], ["three"], []):
        assert client.put_entry("id", values).status == 204
        reply = client.get_entry("id")
        assert reply.json() == entries(*values)
        assert reply.headers["Cache-Control"] == "private, no-cache"


def test_padding_in_an_id_may_be_escaped_once(any_stack):
    client, id = any_stack.client(), "0~" + base64.urlsafe_b64encode(os.urandom(65)).decode()
    assert client.put_entry(id, ["value"]).status == 204
    for spelling in (id, id.replace("=", "%3D"), id.replace("=", "%3d")):
        assert client.api("GET", f"keyvalue/{spelling}").json() == entries("value")
    assert client.api("GET", f"keyvalue/{id.replace('=', '%253D')}").is_error(404)


def test_any_spelling_of_the_json_will_do(any_stack):
    client = any_stack.client()
    body = json.dumps({"new": [1], "entries": [{"value": "v", "new": 2}], "cas_id": "id"}, indent=2)
    assert client.api("PUT", "keyvalue", iter([b" ", body.encode(), b"\r\n"])).status == 204
    assert client.get_entry("id").json() == entries("v")


def test_a_malformed_entry_changes_nothing(any_stack):
    client = any_stack.client()
    assert client.put_entry("id", ["kept"]).status == 204
    for body in [
        b"", b"{", b"[]", b"null", b'{"cas_id":"id"}', b'{"entries":[]}',
        b'{"cas_id":"","entries":[]}', b'{"cas_id":7,"entries":[]}',
        b'{"cas_id":"id","entries":{}}', b'{"cas_id":"id","entries":["v"]}',
        b'{"cas_id":"id","entries":[null]}', b'{"cas_id":"id","entries":[{"value":7}]}',
        b'{"cas_id":"id","entries":[{"value":"\xff"}]}', b'{"cas_id":"id","entries":[]}{}',
        b'{"cas_id":"id","entries":[]}\0', b'{"cas_id":"id","entries":[],"x":' + b"[" * 10000,
    ]:
        assert client.api("PUT", "keyvalue", body).is_error(400), body[:60]
    assert client.get_entry("id").json() == entries("kept")


def test_json_is_limited_in_depth_and_size(any_stack):
    client = any_stack.client()

    def put(extra, size=0):
        body = b'{"cas_id":"id","entries":[],"x":%s}' % extra
        return client.api("PUT", "keyvalue", body.ljust(size))

    assert put(b"[" * 14 + b"1" + b"]" * 14).status == 204
    assert put(b"[" * 15 + b"1" + b"]" * 15).is_error(400)
    assert put(b"1", MIB).status == 204
    assert put(b"1", MIB + 1).is_error(413)


def test_an_entry_may_name_a_blob_that_is_not_uploaded_yet(any_stack):
    client, blob = any_stack.client(), new_id()
    assert client.put_entry("id", [blob]).status == 204
    assert client.get_entry("id").json() == entries(blob)
