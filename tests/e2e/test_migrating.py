"""Moving from a Tuist cache node, as docs/migrating.md tells it."""
import os
import subprocess

from harness import BUILD, MIB, new_id, wait_for
from harness.stack import clean_env

# The names are those that Tuist's cache/config/runtime.exs and docker-compose.yml read.
SHARED = """\
PUBLIC_HOST=cache.example.com
SERVER_URL=https://tuist.example.com
GUARDIAN_SECRET_KEY="s3cret/guardian+key=="
TUIST_CACHE_API_KEY=s3cret-api-key
S3_BUCKET=tuist-cache
S3_XCODE_CACHE_BUCKET=
S3_HOST=s3.example.com
S3_REGION=eu-central-1
S3_VIRTUAL_HOST=false
S3_ACCESS_KEY_ID=s3cret-id
S3_SECRET_ACCESS_KEY=s3cret/key
DISK_HIGH_WATERMARK_PERCENT=85.0
DISK_TARGET_PERCENT=70.0
KEY_VALUE_MAX_DB_SIZE_BYTES=26843545600
"""
FOREIGN = """SECRET_KEY_BASE PHX_SERVER PHX_SOCKET_PATH PHX_SOCKET_LINK PORT POOL_SIZE DEPLOY_ENV
S3_PROTOCOL S3_REGISTRY_BUCKET REGISTRY_GITHUB_TOKEN REGISTRY_SYNC_ALLOWLIST SENTRY_DSN_CACHE
SENTRY_ENV OBAN_WEB_USERNAME OBAN_WEB_PASSWORD OTEL_EXPORTER_OTLP_ENDPOINT KEY_VALUE_MODE
KEY_VALUE_DATABASE_PATH KEY_VALUE_POOL_SIZE KEY_VALUE_READ_BUSY_TIMEOUT_MS
KEY_VALUE_MAINTENANCE_BUSY_TIMEOUT_MS KEY_VALUE_EVICTION_MIN_RETENTION_DAYS
DISTRIBUTED_KV_DATABASE_URL""".split()


def test_a_tuist_env_starts_the_pool_with_one_notice(tmp_path):
    """No request is made, so the hosts in it are never looked up."""
    env_file, log = tmp_path / ".env", tmp_path / "log"
    env_file.write_text(f"STORAGE_DIR={tmp_path}/storage\nDATA_DIR={tmp_path}/data\n" + SHARED
                        + "".join(f"{name}=s3cret\n" for name in FOREIGN))
    command = ["spawn-fcgi", "-n", "-s", "fcgi.sock", "--", BUILD / "larder-fcgi", "--config=.env"]
    with open(log, "w") as to, subprocess.Popen(
            command, cwd=tmp_path, env=clean_env(), stderr=to) as pool:
        try:
            wait_for(lambda: "started" in log.read_text() or pool.poll() is not None)
        finally:
            pool.terminate()
    notice, started = log.read_text().splitlines()[:2]
    assert notice.endswith("mean nothing here: " + ", ".join(FOREIGN))
    assert "bucket tuist-cache" in started
    assert log.read_text().count("mean nothing here") == 1 and "s3cret" not in log.read_text()


def test_a_tuist_folder_and_bucket_are_served_as_they_are(make_stack, bucket):
    on_disk, in_bucket, body = new_id(), new_id(), os.urandom(MIB)

    def key(project, folder, id):
        return f"{project}/{folder}/{id[:2]}/{id[2:4]}/{id}"

    # The package starts the services, and so makes an index, before the folder is moved in.
    stack = make_stack(worker=False, CAS_DIRECTORY="xcode", **bucket.settings())
    stack.once()
    stack.stop()

    files = [stack.storage / path for path in (
        key("acme/app", "xcode", on_disk),
        key("acme/app", "gradle", on_disk),
        key("acme/app", "module/builds", on_disk) + "/App.zip",
        key("Acme/Upper", "xcode", on_disk),
        "registry/swift/apple/swift-nio/2.0.0/source_archive.zip")]
    for file in files:
        file.parent.mkdir(parents=True)
        file.write_bytes(body)
        os.utime(file, (1e9, 1e9))
    bucket.put(key("acme/app", "xcode", in_bucket), body)

    stack.ctl("adopt")
    client = stack.start().client("acme/app")
    assert client.get_cas(on_disk).is_hit(body)

    # The worker would delete what had been left out.
    stack.once()
    stack.once()
    assert all(file.exists() for file in files)
    assert client.api("GET", f"gradle/{on_disk}").is_hit(body)
    assert client.get_module(on_disk, "App.zip").is_hit(body)
    assert client.get_cas(in_bucket).is_hit(body)
    assert stack.client("Acme/Upper").get_cas(on_disk).status == 404
