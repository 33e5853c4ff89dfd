#!/bin/bash
# usage: package.sh [download]
#
# Runs inside a clean root: the package's life on a machine without systemd. It is run twice, first
# to download what is needed, and then without a network, where the servers may start.
set -euo pipefail
# shellcheck source=tests/package/common.sh
. /check/common.sh

apt() {
	apt-get -qq --yes --no-install-recommends "$@" >/tmp/apt.log 2>&1 || {
		cat /tmp/apt.log
		fail "apt-get $*"
	}
}

as() {
	setpriv --reuid "$1" --regid "$(id -g "$1")" --init-groups "${@:2}"
}

users_of() {
	ps -o user= -C "$1" | sort -u
}

check_modes() {
	expect 'root:larder 640' stat -c '%U:%G %a' /etc/larder/larder.conf
	expect 'larder:www-data 2750' stat -c '%U:%G %a' /var/cache/larder
	expect 'larder:www-data 640' stat -c '%U:%G %a' /var/cache/larder/acme/app/cas/AA/AA/AAAA
	expect 'larder:www-data 660' stat -c '%U:%G %a' /run/larder/fcgi.sock
	expect 'larder:larder 700' stat -c '%U:%G %a' /var/lib/larder
	expect '' find /var/cache/larder /var/lib/larder ! -user larder

	as www-data cmp /var/cache/larder/acme/app/cas/AA/AA/AAAA /tmp/AAAA
	refused as www-data touch /var/cache/larder/intruder
	refused as nobody ls /var/cache/larder
	for secret in /etc/larder/larder.conf /var/lib/larder/{metadata.db,key_value.db,tokens/*}; do
		as larder test -r "$secret" || fail "the service cannot read $secret"
		refused as www-data test -r "$secret"
	done
}

# job_runs JOB
job_runs() {
	curl -fsS "http://127.0.0.1:$port/metrics" | sed -n "s/^larder_job_runs_total{.*\"$1\"} //p"
}

has_run_more_than() {
	(($(job_runs "$1") > $2))
}

if [[ ${1-} == download ]]; then
	apt update
	apt install iproute2
	apt install --download-only /check/larder.deb nginx curl cron
	exit
fi
ip link set lo up
port=8080
allow_services

step install
apt install /check/larder.deb
expect larder users_of larder-fcgi
expect larder users_of larder-worker

step store and fetch through the stock nginx
apt install nginx curl
ln -s ../sites-available/larder /etc/nginx/sites-enabled/
service nginx restart
token=$(larderctl token add check)
store AAAA
fetch AAAA
larderctl check

# Where nginx cannot read a file, it logs that and has Larder send the bytes.
expect '' sed -n '/\[\(error\|crit\|alert\|emerg\)\]/p' /var/log/nginx/error.log

step modes
check_modes

step larder-stack as another user
as nobody larder-stack --dir /tmp/trial --port 9000 >/tmp/banner &
wait_until grep -qsx ready /tmp/banner
(port=9000 token=$(</tmp/trial/token) && store CCCC && fetch CCCC)
(port=9000 token=$(larderctl --dir /tmp/trial token add second) && fetch CCCC)
expect '' find /tmp/trial ! -user nobody
kill "$(pgrep --oldest --euid nobody)"
wait $!

step a bad setting is reported, and stops nothing
pids=$(cat /run/larder-{fcgi,worker}.pid)
load &
loader=$!
echo MAX_ARTIFACT_SIZE=plenty >>/etc/larder/larder.conf
for name in larder-fcgi larder-worker; do
	for action in reload restart; do
		! service $name $action >/tmp/said 2>&1 || fail "$name took the setting in a $action"
		grep -q 'larder.conf:[0-9]*: MAX_ARTIFACT_SIZE must be' /tmp/said
		service $name status
	done
done

step a reload drops no request
refused has_limit
sed -i s/plenty/1MiB/ /etc/larder/larder.conf
service larder-fcgi reload
service larder-worker reload
wait_until has_limit
touch /tmp/enough
wait $loader
expect "$pids" cat /run/larder-{fcgi,worker}.pid
expect larder users_of larder-fcgi
service larder-worker status
sed -i s/=1MiB/=1GiB/ /etc/larder/larder.conf
service larder-fcgi restart
service larder-worker stop
refused service larder-worker reload

step cron takes over from the daemon
runs=$(job_runs evict)
apt install cron
patience=150 wait_until has_run_more_than evict "$runs"
service cron stop

step reinstall
pool=$(</run/larder-fcgi.pid)
apt install --reinstall /check/larder.deb
[[ ! -d /proc/$pool ]] || fail 'the old pool is still running'
fetch AAAA
check_modes

step remove and install again
apt remove larder
refused pgrep larder
apt install /check/larder.deb
fetch AAAA
store BBBB
fetch BBBB
check_modes
grep -qx MAX_ARTIFACT_SIZE=1GiB /etc/larder/larder.conf

step purge
apt purge larder
refused pgrep larder
expect '' find /etc /run /usr /var/cache /var/lib -name '*larder*'
nginx -t
