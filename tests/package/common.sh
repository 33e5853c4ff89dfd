# shellcheck shell=bash
# What the scripts that run inside a clean root share.

step() {
	echo "== $*"
}

fail() {
	echo "FAILED: $*" >&2
	exit 1
}

# expect WANTED COMMAND...: the command succeeds and prints just that.
expect() {
	local got
	got=$("${@:2}") || fail "${*:2}"
	[[ $got == "$1" ]] || fail "${*:2} printed \"$got\", not \"$1\""
}

refused() {
	! "$@" &>/dev/null || fail "$* succeeded"
}

# wait_until COMMAND...: for up to $patience seconds.
wait_until() {
	local deadline=$((SECONDS + ${patience:-60}))
	until "$@"; do
		((SECONDS < deadline)) || fail "timed out waiting for $*"
		sleep 0.2
	done
}

# Without an init, Debian starts no service unless this file allows it.
allow_services() {
	printf '#!/bin/sh\nexit 0\n' >/usr/sbin/policy-rc.d
	chmod +x /usr/sbin/policy-rc.d
}

# cas ID [CURL_ARGUMENT...]: a request for an artifact, with $token, to $port.
cas() {
	curl --silent --show-error --fail --max-time 60 -H "Authorization: Bearer ${token:?}" "${@:2}" \
		"http://127.0.0.1:${port:?}/api/cache/cas/$1?account_handle=acme&project_handle=app"
}

# Large enough that the front server reads the file itself.
store() {
	head -c 1M /dev/urandom >"/tmp/$1"
	expect 204 cas "$1" --data-binary "@/tmp/$1" --write-out '%{http_code}'
}

fetch() {
	cas "$1" | cmp - "/tmp/$1" || fail "$1 did not come back as it was stored"
}

# Until /tmp/enough is there. The first failure ends it.
load() {
	local count=0
	until [[ -e /tmp/enough ]]; do
		store "DDDD$((++count))"
		fetch "DDDD$count"
		rm "/tmp/DDDD$count"
	done
}

# Is MAX_ARTIFACT_SIZE below 2 MiB?
has_limit() {
	[[ $(head -c 2M /dev/zero | cas "EEEE$RANDOM" --data-binary @- -w '%{http_code}' 2>&1) == *413 ]]
}
