#!/bin/bash
# Runs inside a clean root: makes a machine of it that boots with systemd and serves Larder.
set -euo pipefail

printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
chmod +x /usr/sbin/policy-rc.d
{
	apt-get update
	apt-get --yes --no-install-recommends install linux-image-cloud-amd64 systemd-sysv udev \
		curl e2fsprogs nginx /check/larder.deb
} >/tmp/apt.log 2>&1 || { cat /tmp/apt.log && exit 1; }

printf '[Match]\nName=e*\n[Network]\nAddress=10.0.2.15/24\n' >/etc/systemd/network/only.network
systemctl enable systemd-networkd
ln -s ../sites-available/larder /etc/nginx/sites-enabled/
larderctl token add check >/check/token

# Once, in the first boot. boot.py reads the outcome from /srv/unsynced/reload.
cat >/etc/systemd/system/check-reload.service <<'END'
[Unit]
After=larder-fcgi.service larder-worker.service nginx.service
ConditionPathExists=!/srv/unsynced/reload
[Service]
ExecStart=/bin/sh -c '/check/reload.sh >/srv/said 2>&1; sync; mv /srv/said /srv/unsynced/reload; sync'
[Install]
WantedBy=multi-user.target
END
systemctl enable check-reload

# A store that does not sync, to show that a power cut here does lose things.
install -d -o www-data /srv/unsynced
cat >/etc/nginx/sites-enabled/unsynced <<'END'
server {
    listen 8090;
    root /srv/unsynced;
    dav_methods PUT;
}
END
