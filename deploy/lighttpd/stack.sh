# shellcheck shell=bash disable=SC2034,SC2154
# How larder-stack runs lighttpd. See larder-stack for what a front server's stack.sh provides.

front_program=lighttpd
front_stop_signal=INT

front_configure() {
	cp "$deploy/lighttpd/site.conf" "$deploy"/lighttpd/error* run/
	localise "$deploy/lighttpd/larder.conf" run/larder.conf \
		'":8080"' "\"$listen:$port\"" '":8443"' "\"$listen:$tls_port\"" \
		/usr/share/larder/deploy/lighttpd "$here/run" \
		/var/log/lighttpd/larder.log "$here/log/access.log"

	mkdir -p run/lighttpd-empty run/lighttpd-uploads
	cat >run/lighttpd.conf <<-END
		server.bind = "$listen"
		server.port = $port
		server.listen-backlog = 4096
		server.document-root = "$here/run/lighttpd-empty"
		server.upload-dirs = ("$here/run/lighttpd-uploads")
		server.feature-flags = ("server.graceful-shutdown-timeout" => 60)
		include "$here/run/larder.conf"
	END
	front_command=(lighttpd -D -f run/lighttpd.conf)
}
