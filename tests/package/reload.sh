#!/bin/bash
# Runs in the booted machine: systemctl reloads both services under load, inside their sandbox.
set -euo pipefail
# shellcheck source=tests/package/common.sh
. /check/common.sh
token=$(</check/token) port=8080 patience=300
services=(larder-fcgi larder-worker)

main_pids() {
	systemctl show --value --property MainPID "${services[@]}"
}

has_worker_reloaded() {
	(($(journalctl --unit larder-worker | grep -c 'started, version') == 2))
}

wait_until curl -fsS "http://127.0.0.1:$port/up"
pids=$(main_pids)
load &
loader=$!

echo MAX_ARTIFACT_SIZE=plenty >>/etc/larder/larder.conf
for service in "${services[@]}"; do
	refused systemctl reload "$service"
	systemctl is-active "$service"
done

refused has_limit
sed -i s/plenty/1MiB/ /etc/larder/larder.conf
systemctl reload "${services[@]}"
wait_until has_limit
wait_until has_worker_reloaded
touch /tmp/enough
wait $loader
expect "$pids" main_pids
sed -i /^MAX_ARTIFACT_SIZE/d /etc/larder/larder.conf
systemctl reload larder-fcgi
wait_until eval '! has_limit'
echo reloaded
