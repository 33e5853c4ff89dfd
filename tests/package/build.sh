#!/bin/bash
# Runs inside a clean root: the lines of docs/install.md are enough to build the package.
set -euo pipefail
cd '/root/my larder'

sed -n '/^deploy.install-packages/,/make deb$/p' docs/install.md >/tmp/lines
DEB_BUILD_OPTIONS=parallel=$(nproc) bash -e /tmp/lines
ls packages/larder_*.deb
