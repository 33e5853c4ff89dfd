#!/bin/bash
# Runs inside a clean root: the README's two commands need nothing that they do not install.
set -euo pipefail
# shellcheck source=tests/package/common.sh
. /check/common.sh
cd '/root/my larder'

is_ready() {
	[[ -d /proc/$stack ]] || fail 'deploy/quickstart ended'
	grep -qsx ready /tmp/banner
}

step deploy/quickstart
refused command -v gcc make nginx curl
port=$((32100 + RANDOM % 300 * 2))
deploy/quickstart --port "$port" >/tmp/banner &
stack=$!
patience=3600 wait_until is_ready
token=$(<larder-data/token)
store AAAA
fetch AAAA
kill "$stack"
wait "$stack"

step tests/run "$@"
tests/run "$@"
