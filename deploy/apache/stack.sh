# shellcheck shell=bash disable=SC2034,SC2154
# How larder-stack runs Apache. See larder-stack for what a front server's stack.sh provides.

front_program=apache2 apache_modules=/usr/lib/apache2/modules
front_stop_signal=WINCH
[[ ! -d /etc/httpd/modules ]] || front_program=httpd apache_modules=/etc/httpd/modules

apache_load() {
	local module
	for module; do
		[[ -e $apache_modules/mod_$module.so ]] || "$front_program" -l | grep -q "mod_$module.c" ||
			die "Apache's mod_$module is not installed"
		echo "<IfModule !${module}_module>"
		echo "    LoadModule ${module}_module $apache_modules/mod_$module.so"
		echo "</IfModule>"
	done
}

front_configure() {
	cp "$deploy"/apache/*.asis run/
	localise "$deploy/apache/larder.conf" run/larder.conf \
		'Listen 8080' "Listen $listen:$port" '*:8080' "*:$port" \
		'Listen 8443' "Listen $listen:$tls_port" '*:8443' "*:$tls_port" \
		/usr/share/larder/deploy/apache "$here/run" \
		/var/log/apache2/larder.log "$here/log/access.log"

	{
		apache_load mpm_event unixd log_config authz_core env headers macro proxy proxy_fcgi xsendfile
		apache_load alias asis
		[[ -z $tls_port ]] || apache_load socache_shmcb ssl http2
		cat <<-END
			ServerName localhost
			ServerTokens Prod
			DefaultRuntimeDir $here/run
			DocumentRoot $here/run
			PidFile $here/run/apache.pid
			ErrorLog "|$(command -v cat)"
			LogLevel error
			ListenBacklog 4096
			GracefulShutdownTimeout 60
			StartServers 1
			ThreadsPerChild 64
			MinSpareThreads 16
			MaxRequestWorkers 1024
			Include $here/run/larder.conf
		END
	} >run/apache.conf
	front_command=("$front_program" -D FOREGROUND -d / -f "$here/run/apache.conf")

	# Apache will not serve as root. It runs as nobody, with the right to reach root's files.
	((EUID != 0)) || front_command=(setpriv --reuid 65534 --regid 65534 --clear-groups
		--inh-caps "+dac_override,+net_bind_service" --ambient-caps "+dac_override,+net_bind_service"
		--pdeathsig keep "${front_command[@]}")
}
