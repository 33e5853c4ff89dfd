"""Which project a gRPC call is for when it names none, or only half of one."""
import os

import pytest

from harness import jwts
from harness.jwts import claims, es256
from harness.reapi import Code, Reapi, code_of, digest, pb

MOON = "moon-outputs"


def project_of(stack, token, instance, account=None):
    """Where a batch and a stream land, or the status that refuses them."""
    api, bodies = Reapi(stack.grpc_port, token, instance, account), [os.urandom(9), os.urandom(9)]
    codes = {code_of(api.put, bodies[0]), code_of(api.write, digest(bodies[1]), bodies[1])}
    places = ["/".join(path.relative_to(stack.storage).parts[:2])
              for path in stack.files() if path.read_bytes() in bodies]
    assert len(codes) == 1 and (places == [] or places == places[:1] * 2)
    return places[0] if places else codes.pop()


def test_a_token_for_one_project_or_account_names_it(make_stack):
    stack = make_stack(worker=False, **jwts.SETTINGS)
    for token in stack.add_token("--project", "acme/app"), es256(claims(write=["Acme/App"])):
        for instance in "", "app", MOON, "acme/app/", "/acme/app":
            assert project_of(stack, token, instance) == "acme/app", instance
        assert project_of(stack, token, "", "acme") == "acme/app"
        assert project_of(stack, token, "other") == Code.PERMISSION_DENIED
    for token in (stack.add_token("--account", "acme"),
                  es256(claims(read=["acme/lib"], write=["acme/app", f"acme/{MOON}"]))):
        assert project_of(stack, token, "app") == "acme/app"
        assert project_of(stack, token, MOON) == f"acme/{MOON}"
        assert project_of(stack, token, "") == Code.INVALID_ARGUMENT
    for token in stack.token, es256(claims(write=["acme/app", "other/app"])):
        assert project_of(stack, token, "app") == Code.INVALID_ARGUMENT
    assert project_of(stack, "larder_" + "0" * 48, "") == Code.UNAUTHENTICATED


def test_the_settings_come_after_the_token(make_stack):
    stack = make_stack(worker=False, DEFAULT_PROJECT="Usual/App", PUBLIC_READ="usual/app")
    assert [project_of(stack, stack.token, instance) for instance in ("", MOON, "lib")] == [
        "usual/app", "usual/app", "usual/lib"]
    assert project_of(stack, stack.add_token("--project", "acme/lib"), "") == "acme/lib"
    assert project_of(stack, stack.add_token("--account", "acme"), "") == "acme/app"

    (blob,) = Reapi(stack.grpc_port, stack.token, "usual/app").put(b"public")
    assert Reapi(stack.grpc_port, None, "").read(blob) == b"public"


def test_calls_that_default_account_served_keep_their_project(make_stack):
    stack = make_stack(worker=False, DEFAULT_ACCOUNT="acme", DEFAULT_PROJECT="usual/app")
    for token in stack.token, stack.add_token("--account", "acme"):
        assert project_of(stack, token, MOON) == f"acme/{MOON}"
        assert project_of(stack, token, "lib") == "acme/lib"
    assert project_of(stack, stack.token, "") == "usual/app"
    assert project_of(stack, stack.token, MOON, "other") == f"other/{MOON}"


@pytest.mark.parametrize("name", ["other/app", "x" * 2000, "a\0b"])
def test_a_name_that_is_not_understood_is_not_taken_for_none(stack, name):
    project = stack.client().project
    api = Reapi(stack.grpc_port, stack.add_token("--project", project), "")
    parts = [pb.BatchUpdateBlobsRequest(instance_name=name),
             pb.BatchUpdateBlobsRequest(requests=[dict(digest=digest(b"x"), data=b"x")])]
    message = b"".join(part.SerializeToString() for part in reversed(parts))
    assert code_of(lambda: list(api.raw("BatchUpdateBlobs", [message]))) == Code.INVALID_ARGUMENT
    assert stack.files(project) == []
