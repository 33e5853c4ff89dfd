"""The health check of gRPC."""
from harness import wait_for
from harness.reapi import API, Code, Reapi, code_of, pb

Serving = pb.CheckResponse


def test_health_needs_no_token_and_knows_its_services(stack):
    api = Reapi(stack.grpc_port, None, "")
    for service in "", API[1:] + "ActionCache", "google.bytestream.ByteStream":
        assert api.call("Check", service=service).status == Serving.SERVING
    for service in API[1:] + "Execution", "api", "google.bytestream":
        assert code_of(api.call, "Check", service=service) == Code.NOT_FOUND
    assert code_of(api.call, "Check", service="x" * 5000) not in (Code.OK, Code.NOT_FOUND)


def test_health_fails_when_up_does(make_stack):
    stack = make_stack(worker=False)
    stack.storage.rename(stack.dir / "elsewhere")
    stack.storage.write_text("no folder")
    wait_for(lambda: not stack.is_up())
    assert Reapi(stack.grpc_port, None, "").call("Check").status == Serving.NOT_SERVING
