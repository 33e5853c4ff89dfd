#!/bin/bash
# usage: container.sh build|run ROOT
#
# Builds the image with the clean root as its base; then, with no network but its own, runs the
# Compose example. Podman keeps all that it makes below ROOT, so it needs no registry and leaves
# this machine's images alone.
set -euo pipefail
top=$(cd "$(dirname "$0")/../.." && pwd)
# shellcheck source=tests/package/common.sh
. "$top/tests/package/common.sh"
root=$2 own=$2/podman

mkdir -p "$own"
mount -t tmpfs tmpfs /run
export CONTAINERS_STORAGE_CONF=$own/storage.conf CONTAINERS_CONF=$own/containers.conf
cat >"$CONTAINERS_STORAGE_CONF" <<-END
	[storage]
	driver = "overlay"
	graphroot = "$own/storage"
	runroot = "/run/containers"
END
cat >"$CONTAINERS_CONF" <<-END
	[containers]
	default_ulimits = ["nofile=$(ulimit -Hn):$(ulimit -Hn)", "nproc=4096:4096"]
	[engine]
	events_logger = "none"
	runtime = "runc"
	[network]
	network_config_dir = "$own/networks"
END

if [[ $1 == build ]]; then
	step build
	tar -C "$root" --exclude ./podman --exclude ./check -c . | podman import --quiet - localhost/base
	podman build --format docker --network host --pull-never --build-arg BASE=localhost/base \
		--tag localhost/larder --file "$top/deploy/container/Containerfile" "$top" \
		>"$own/build.log" 2>&1 || { tail -n 50 "$own/build.log" && fail 'podman build'; }
	podman images --format '{{.Repository}} {{.Size}}' --filter dangling=false
	exit
fi

compose() {
	podman-compose --project-name check --file "$top/deploy/container/compose.yaml" "$@" \
		>"$own/compose.log" 2>&1 || { cat "$own/compose.log" && fail "podman-compose $*"; }
}

inside() {
	podman exec "$container" "$@"
}

is_healthy() {
	podman healthcheck run "$container" >/dev/null
}

finish() {
	(($? == 0)) || podman logs "$container" || true
	podman rm --all --force --time 0 >/dev/null
}

ip link set lo up
mount -t tmpfs tmpfs /var/lib/cni -o X-mount.mkdir
container=check_larder_1 port=8080
trap finish EXIT

step the Compose example becomes healthy
compose up --detach --no-build
wait_until is_healthy

step no process is root, and there is one volume
expect 10001 inside sh -c 'stat -c %u /proc/[0-9]* 2>/dev/null | sort -u'
expect '/data ' podman inspect --format '{{range .Mounts}}{{.Destination}} {{end}}' "$container"
refused inside touch /usr/intruder

step store and fetch through the published port
token=$(inside larderctl token add check)
store AAAA
fetch AAAA
expect 401 curl -s -o /dev/null -w '%{http_code}' "http://127.0.0.1:$port/metrics"
expect 2 curl -s -o /dev/null -w '%{http_version}' --http2-prior-knowledge http://127.0.0.1:8081/up
inside larderctl check

step the settings come from the environment
inside larderctl status | grep '20\(\.0\)\? GiB'

step the health check fails while the storage folder is unusable
inside chmod 0 /data/storage
wait_until eval '! is_healthy'
inside chmod 750 /data/storage
wait_until is_healthy

step it stops by itself, and a new container has the artifacts and the tokens
podman stop --time 90 "$container" >/dev/null
expect 0 podman inspect --format '{{.State.ExitCode}}' "$container"
compose down
compose up --detach --no-build
wait_until is_healthy
fetch AAAA
compose down

step "the image alone, with TLS and its own health check"
container=alone
podman run --detach --name "$container" --volume check_data:/data --publish 127.0.0.1:8443:8443 \
	localhost/larder --tls-port 8443 >/dev/null
wait_until is_healthy
curl -fsS --cacert <(inside cat /data/tls/cert.pem) https://localhost:8443/up

step a bad setting stops it with the reason
! podman run --rm --env MAX_ARTIFACT_SIZE=plenty localhost/larder 2>"$own/said" || fail 'it started'
grep 'MAX_ARTIFACT_SIZE must be' "$own/said"
