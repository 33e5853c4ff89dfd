"""What `make install` and setup leave on a machine."""
import re
import subprocess

import pytest

from harness.disks import AS_ROOT

pytestmark = pytest.mark.uninstrumented


def test_installed_files_name_the_configured_paths(workshop):
    prefix = workshop.installed()
    deploy = prefix / "share/larder/deploy"
    for name in ("nginx/larder-locations.conf", "apache/larder.conf", "lighttpd/larder.conf",
                 "caddy/larder.caddy"):
        assert f"{prefix}/var/cache/larder" in (deploy / name).read_text(), name
    assert f'"{deploy}/lighttpd"' in (deploy / "lighttpd/larder.conf").read_text()
    for path in *deploy.glob("*/*"), *prefix.glob("share/man/*/*"):
        text = path.read_text().replace(str(prefix) + "/", "")
        assert not re.search("/(var/cache|var/lib|etc|usr/share)/larder", text), path


def on_a_machine(workshop, tmp_path, script):
    """As root, with /etc and the prefix on overlays that nothing else sees. Returns the output."""
    prepare = """
        mount -t tmpfs -o mode=755 none "$TOP"
        for folder in /etc "$PREFIX"; do
            layer=$(mktemp -d "$TOP/layer-XXXXXX") && mkdir "$layer/upper" "$layer/work"
            mount -t overlay -o "lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work" \\
                none "$folder"
        done
        mount -t tmpfs none /run && mount -t tmpfs none /var/log && mount -t tmpfs none /srv
        chmod 755 /srv && mkdir -p /etc/systemd/system
        conf=$PREFIX/etc/larder/larder.conf setup=$PREFIX/libexec/larder/setup
        chown 0:0 "$conf"
    """
    prefix = workshop.installed()
    done = subprocess.run(
        [*AS_ROOT, "env", "-i", f"PATH={prefix}/bin:/usr/bin:/usr/sbin:/bin:/sbin",
         f"TOP={tmp_path}", f"PREFIX={prefix}", "unshare", "--mount", "sh", "-ec",
         prepare + script],
        stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


def test_setup_follows_the_settings(workshop, tmp_path):
    said = on_a_machine(workshop, tmp_path, """
        printf 'export STORAGE_DIR = "/srv/a/cache" # moved\\nDATA_DIR=/srv/data\\n' >"$conf"
        "$setup"
        stat -c '%n %U:%G %a' /srv/a/cache /srv/data
        cat /etc/systemd/system/larder-worker.service.d/*
        larderctl check
        : >"$conf" && "$setup" && ! ls /etc/systemd/system/larder-*/* 2>/dev/null
    """)
    for line in ("/srv/a/cache larder:www-data 2750", "/srv/data larder:larder 700",
                 'ReadWritePaths="-/srv/a/cache" "-/srv/data"', "must name /srv/a/cache",
                 "checking as larder", "0 failed"):
        assert line in said
    assert "cannot read artifacts" not in said


def test_setup_gives_away_no_folder_that_has_other_files(workshop, tmp_path):
    said = on_a_machine(workshop, tmp_path, """
        touch /srv/other && cd /srv
        for line in STORAGE_DIR=/srv 'STORAGE_DIR=~/cache' FCGI_PROCESSES=many; do
            echo "$line" >"$conf" && "$setup"
        done
        stat -c '%n %U %a' /srv && echo holds /srv/*
    """)
    for line in ("/srv is root's and is not empty", "~/cache is not a full path",
                 "correct the settings", "/srv root 755", "holds /srv/other\n"):
        assert line in said


def test_the_advice_of_check_makes_folders_that_the_front_server_can_read(workshop, tmp_path):
    missing, advised, closed, mended = on_a_machine(workshop, tmp_path, """
        follow() {
            larderctl check | sed -n 's/, or correct.*//; s/^ *-> \\(as root: \\)*//p' |
                grep -E '^(install|chgrp)' | sh
        }
        "$setup" && printf 'STORAGE_DIR=/srv/cache\\nDATA_DIR=/srv/data\\n' >"$conf"
        ! larderctl check && echo ---
        follow && larderctl check && stat -c '%U:%G %a' /srv/cache && echo ---
        chgrp larder /srv/cache && larderctl check && echo ---
        follow && larderctl check
    """).split("---\n")
    assert "checking as larder, who runs the services" in missing and "2 failed" in missing
    assert "larder:www-data 2750" in advised
    assert ["cannot read artifacts" in text for text in (advised, closed, mended)] == [
        False, True, False]
