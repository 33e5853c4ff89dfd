# shellcheck shell=bash disable=SC2034,SC2154
# How larder-stack runs nginx. See larder-stack for what a front server's stack.sh provides.

front_program=nginx
front_stop_signal=QUIT

# From 1.25.1 on, one clear-text port can serve both HTTP/1.1 and HTTP/2.
nginx_shares_ports() {
	[[ $(nginx -v 2>&1) =~ ([0-9]+)\.([0-9]+)\.([0-9]+) ]] &&
		((BASH_REMATCH[1] * 1000000 + BASH_REMATCH[2] * 1000 + BASH_REMATCH[3] >= 1025001))
}

# Settings in a file may be anything, so only the environment can rule it out.
bucket_may_use_tls() {
	[[ ${config[1]} != /dev/null ]] ||
		[[ -n ${S3_BUCKET-}${S3_XCODE_CACHE_BUCKET-} && ${S3_ENDPOINT-} != http://* ]]
}

front_configure() {
	local clear_http2="listen $listen:$((port + 1)) http2 reuseport;" tls_http2=' http2' file
	local authorities=/etc/ssl/certs/ca-certificates.crt

	grpc_port=$((port + 1))
	if nginx_shares_ports; then
		clear_http2='http2 on;' tls_http2=
		grpc_port=$port
	fi
	[[ -e $authorities ]] || authorities=/etc/pki/tls/certs/ca-bundle.crt
	if [[ -n ${S3_CA_CERT_PEM_FILE-} ]]; then
		authorities=$S3_CA_CERT_PEM_FILE
	elif [[ ${S3_CA_CERT_PEM-} == /* ]]; then
		authorities=$S3_CA_CERT_PEM
	elif [[ -n ${S3_CA_CERT_PEM-} ]]; then
		authorities=$here/run/s3-ca.pem
		printf '%b\n' "$S3_CA_CERT_PEM" >run/s3-ca.pem
	elif ! bucket_may_use_tls; then
		# nginx insists on an authority, and reading them all would be most of the stack's start-up.
		sed '/END CERTIFICATE/q' "$authorities" >run/s3-ca.pem
		authorities=$here/run/s3-ca.pem
	fi

	for file in larder-site.conf larder-locations.conf larder-fastcgi.conf; do
		localise "$deploy/nginx/$file" "run/$file" \
			'listen 8080 ' "listen $listen:$port backlog=4096 " \
			'listen 8081 http2 reuseport;' "$clear_http2" \
			'listen 8443 ssl http2' "listen $listen:$tls_port ssl$tls_http2" \
			/etc/nginx/snippets/ "$here/run/" \
			/var/log/nginx/larder.log "$here/log/access.log" \
			/etc/ssl/certs/ca-certificates.crt "\"$authorities\""
	done

	cat >run/nginx.conf <<-END
		$( ((EUID != 0)) || echo 'user root;')
		daemon off;
		pid run/nginx.pid;
		worker_processes auto;
		worker_rlimit_nofile $(ulimit -Hn);
		worker_shutdown_timeout 60s;
		pcre_jit on;
		error_log stderr;
		events {
		    worker_connections 4096;
		}
		http {
		    access_log off;
		    client_body_temp_path run/nginx-body;
		    fastcgi_temp_path run/nginx-fastcgi;
		    proxy_temp_path run/nginx-proxy;
		    scgi_temp_path run/nginx-scgi;
		    uwsgi_temp_path run/nginx-uwsgi;
		    include $here/run/larder-site.conf;
		}
	END
	front_command=(nginx -e stderr -p "$dir/" -c run/nginx.conf)
}
