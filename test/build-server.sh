#!/bin/sh
# Usage: build-server.sh MAJOR DIRECTORY
#
# Fetches Debian's source of that PostgreSQL into DIRECTORY/source, builds it
# there with assertions, and installs it in DIRECTORY/server.  Exits with 77 if
# the source can't be had.
set -u
major=$1
mkdir -p "$2/lists/partial" "$2/source" && work=$(cd "$2" && pwd) || exit 1
set_up=$(cd "$(dirname "$0")" && pwd)/set-up.sh

# From a suite of the archive that the machine uses, with no change to the
# machine's own lists.
fetch_from() {
	apt-get indextargets --format "deb-src \$(REPO_URI) $1 main" 'Label: Debian' |
		grep -v -e -updates | sort -u >"$work/sources.list"
	set -- -qq -o "Dir::Etc::SourceList=$work/sources.list" \
		-o Dir::Etc::SourceParts=- -o "Dir::State::Lists=$work/lists" \
		-o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=
	apt-get "$@" update && apt-get "$@" source --download-only "postgresql-$major"
}

# A release of Debian has one major version, and its unstable suite a later one.
cd "$work/source" || exit 1
# shellcheck disable=SC2016 # apt expands it
fetch_from '$(RELEASE)' || fetch_from sid || exit 77

unset MAKEFLAGS MAKELEVEL
"$set_up" bison flex bzip2 &&
	tar -xf postgresql-*.orig.tar.* --strip-components=1 &&
	./configure -q --prefix="$work/server" --enable-cassert \
		--without-icu --without-readline --without-zlib CFLAGS="${CFLAGS:--Og}" &&
	make -s "-j$(nproc)" install-world-bin &&
	make -s -C src/test/regress
