%{!?_unitdir:%global _unitdir /usr/lib/systemd/system}

# Their scriptlets are spelled out, since a Debian that builds this has no macros for them.
%global units larder-fcgi.socket larder-fcgi.service larder-worker.service

Name:           larder
Version:        0.1.0
Release:        1%{?dist}
Summary:        Self-hosted remote build cache
License:        MIT
Packager:       Larder maintainers <maintainers@users.noreply.larder.example>
Source0:        larder-%{version}.tar.gz

BuildRequires:  gcc make protobuf-c-compiler systemd-rpm-macros
BuildRequires:  fcgi-devel >= 2.4.0
BuildRequires:  pkgconfig(expat)
BuildRequires:  pkgconfig(json-c) >= 0.14
BuildRequires:  pkgconfig(libcrypto) >= 3.0
BuildRequires:  pkgconfig(libcurl) >= 7.74
BuildRequires:  pkgconfig(libprotobuf-c) >= 1.3
BuildRequires:  pkgconfig(libzstd) >= 1.4
BuildRequires:  pkgconfig(sqlite3) >= 3.34
Requires:       ca-certificates procps-ng util-linux
Requires(pre):  shadow-utils
Recommends:     spawn-fcgi
Suggests:       nginx
Provides:       user(larder) group(larder) group(larder-front)

%description
Larder stores what build tools produce, so that other machines need not build
it again. It speaks the cache protocols of Tuist, Gradle, Bazel and others,
keeps artifacts on the local disk and optionally in an S3 bucket, and runs as
a FastCGI application behind nginx, Apache, lighttpd or Caddy.

%prep
%setup -q

%build
# Each front server has a user of its own here. Add it to the group larder-front.
%configure --docdir=%{_docdir}/larder --with-systemdsystemunitdir=%{_unitdir} \
    --with-front-group=larder-front
%make_build

%install
%make_install
share=%{buildroot}%{_datadir}/larder
rm -r "$share/init.d"
mv "$share/cron.d" %{buildroot}%{_sysconfdir}/
install -D -m 0644 -t %{buildroot}%{_sysconfdir}/nginx/snippets \
    deploy/nginx/larder-fastcgi.conf deploy/nginx/larder-locations.conf
install -d %{buildroot}%{_localstatedir}/cache/larder %{buildroot}%{_localstatedir}/lib/larder

%pre
getent group larder >/dev/null || groupadd --system larder
getent group larder-front >/dev/null || groupadd --system larder-front
getent passwd larder >/dev/null ||
    useradd --system --gid larder --home-dir %{_localstatedir}/lib/larder --no-create-home \
        --shell /usr/sbin/nologin --comment 'Larder build cache' larder

%post
if [ "$1" = 1 ]; then
    systemctl --no-reload preset %{units} >/dev/null 2>&1 || :
fi

%preun
if [ "$1" = 0 ]; then
    systemctl disable --now %{units} >/dev/null 2>&1 || :
fi

%postun
systemctl daemon-reload >/dev/null 2>&1 || :
if [ "$1" != 0 ]; then
    systemctl try-restart larder-fcgi.service larder-worker.service >/dev/null 2>&1 || :
fi

%files
%license LICENSE
%{_bindir}/larder*
%{_libexecdir}/larder
%{_datadir}/larder
%{_docdir}/larder
%{_mandir}/man?/larder*
%{_unitdir}/larder-*
%dir %{_sysconfdir}/larder
%config(noreplace) %attr(0640, root, larder) %{_sysconfdir}/larder/larder.conf
%config(noreplace) %{_sysconfdir}/cron.d/larder
%dir %{_sysconfdir}/nginx/snippets
%config(noreplace) %{_sysconfdir}/nginx/snippets/larder-*.conf
%dir %attr(2750, larder, larder-front) %{_localstatedir}/cache/larder
%dir %attr(0700, larder, larder) %{_localstatedir}/lib/larder

%changelog
* Sun Dec 20 2026 Larder maintainers <maintainers@users.noreply.larder.example> - 0.1.0-1
- First release.
