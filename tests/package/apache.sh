#!/bin/bash
# usage: apache.sh [download]
#
# Runs inside a clean root: the commands of docs/apache-and-cron.md, as they stand. It is run twice,
# first to download what they install, and then without a network, where the servers may start.
set -euo pipefail
# shellcheck source=tests/package/common.sh
. /check/common.sh
cd /check

commands() {
	# shellcheck disable=SC2016
	sed -n '/^```sh$/,/^```$/ { /^```/!p }' apache-and-cron.md
}

status_says() {
	larderctl status >/tmp/status && grep -q "$1" /tmp/status
}

if [[ ${1-} == download ]]; then
	echo 'APT::Get::Assume-Yes "true";' >/etc/apt/apt.conf.d/50yes
	apt-get -qq update
	apt-get -qq --no-install-recommends install iproute2 >/dev/null
	commands | sed -n 's/^apt install/apt-get -qq --download-only install/p' | bash -e
	exit
fi
ip link set lo up
echo 127.0.0.1 cache.example.com >>/etc/hosts
allow_services

step the page
bash -e <(commands) 2>&1 | tee /tmp/said
grep -qx hello /tmp/said || fail 'the artifact did not come back'
refused grep -E '^(FAILED|warning)' /tmp/said

step what it left
refused test -e /usr/sbin/nginx
refused test -e /run/systemd/system
refused service larder-worker status
expect '' find /etc/rc?.d -name 'S*larder-worker'
expect 'root 600' stat -c '%U %a' /etc/larder/tls/key.pem
status_says 'of 50.* GiB used' || fail 'the limit does not apply'

step cron runs the jobs
patience=90 wait_until status_says 'last run with --once'
refused status_says '^\(WARNING\|PROBLEM\)'
