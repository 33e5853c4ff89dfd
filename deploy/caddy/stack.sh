# shellcheck shell=bash disable=SC2034,SC2154
# How larder-stack runs Caddy. See larder-stack for what a front server's stack.sh provides.

front_program=caddy
front_stop_signal=TERM

front_configure() {
	grpc_port=$port
	localise "$deploy/caddy/larder.caddy" run/Caddyfile \
		'admin off' $'admin off\n\tdefault_bind '"$listen"$'\n\tlog {\n\t\tlevel error\n\t}' \
		'servers :8080' "servers $listen:$port" //:8080 "//:$port" \
		'servers :8443' "servers $listen:${tls_port:-0}" //:8443 "//:$tls_port" \
		/var/log/caddy/larder.log "$here/log/access.log"

	front_command=(env "HOME=$here/run" "XDG_CONFIG_HOME=$here/run" "XDG_DATA_HOME=$here/run"
		caddy run --adapter caddyfile --config run/Caddyfile)
}
