"""The log: a line for each event, with its request's id and no secret."""
import re

from harness import SMALL, wait_for
from harness.blobs import Blob

LINE = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ larder-(fcgi|worker)\[\d+\] (error|warning|info|debug): .+"


def lines_of(stack, reply):
    tag = re.escape(reply.headers["X-Request-Id"])
    return wait_for(lambda: re.findall(rf"^.* request={tag} .*$", stack.log(), re.M), "the line")


def test_a_write_and_a_refusal_each_have_one_line(stack):
    client = stack.client()
    [line] = lines_of(stack, client.put_cas("id", b"12345"))
    assert re.fullmatch(LINE, line)
    assert f"POST /api/cache/cas/id status=204 project={client.project} received=5 " in line
    [line] = lines_of(stack, stack.client(token=None).get_cas("id"))
    assert "status=401" in line and line.endswith(": Missing Authorization header")


def test_the_clients_request_id_comes_back(any_stack):
    for size in (1, SMALL + 1):
        reply = Blob(any_stack.client()).holding(bytes(size)).get({"X-Request-Id": "build-7"})
        assert reply.headers.get_all("X-Request-Id") == ["build-7"]


def test_a_missing_or_unfit_request_id_is_replaced(stack):
    given = [{}, {}, {"X-Request-Id": "a status=200"}, {"X-Request-Id": "x" * 65}]
    tags = {stack.client().get_cas("id", headers).headers["X-Request-Id"] for headers in given}
    assert len(tags) == 4 and all(re.fullmatch("[0-9a-f]{16}", tag) for tag in tags)


def test_hits_are_logged_only_for_debugging(make_stack):
    stack = make_stack()
    blob = Blob(stack.client()).holding(b"x")
    assert blob.get({"X-Request-Id": "quiet"}).status == 200
    stack.restart(LOG_LEVEL="debug")
    assert "request=quiet" not in stack.log()
    assert " debug: " in lines_of(stack, blob.get())[0]


def test_no_secret_and_no_forged_line_gets_in(make_stack, tuist):
    stack = make_stack(
        LOG_LEVEL="debug", SERVER_URL=tuist.url, GUARDIAN_SECRET_KEY="s3cr3t-guardian",
        OAUTH_CLIENT_ID="node", OAUTH_CLIENT_SECRET="s3cr3t-oauth",
        TUIST_CACHE_API_KEY="s3cr3t-api")
    tuist.answer = lambda call: (500, {"message": f"{call.headers} {call.body}"})
    refused = stack.client(token="s3cr3t-token").api("GET", "cas/id", token="s3cr3t-query")
    assert Blob(stack.client()).holding(b"s3cr3t-body").get().status == 200
    assert stack.client().put_cas("a\nforged", b"x").is_error(422)
    assert stack.client("a\nforged/app").get_cas("id").is_error(422)
    stack.stop()

    assert "the auth server answered 500" in lines_of(stack, refused)[0]
    assert "s3cr3t" not in stack.log() and stack.token not in stack.log()
    assert [line for line in stack.log().splitlines() if not re.fullmatch(LINE, line)] == []
