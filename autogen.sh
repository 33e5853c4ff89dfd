#!/bin/sh
# Generates ./configure. Needed in a git clone; a release tarball comes with it.
set -eu
cd "$(dirname "$0")"
exec autoreconf --install
