#!/bin/sh
# Runs "make test" on each server whose pg_config is given.  Without any, those
# are PostgreSQL 16 and 17 from conda-forge, which takes micromamba, and
# Debian's own source built with assertions.
set -u
cd "$(dirname "$0")/.." || exit 1

work=$(mktemp -d) || exit 1
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
chmod 755 "$work" # the servers don't run as root

# From the main archive that the machine uses, with no change to its own lists.
fetch_source() {
	mkdir -p "$work/lists/partial"
	# shellcheck disable=SC2016 # apt expands these
	apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) $(COMPONENT)' |
		grep -v -e -security -e -updates | sort -u >"$work/sources.list"
	set -- -qq -o "Dir::Etc::SourceList=$work/sources.list" \
		-o Dir::Etc::SourceParts=- -o "Dir::State::Lists=$work/lists" \
		-o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=
	major=$(pg_config --version | sed 's/[^0-9]*\([0-9]*\).*/\1/')
	apt-get "$@" update && apt-get "$@" source --download-only "postgresql-$major" &&
		tar -xf postgresql-*.orig.tar.* --strip-components=1
}

build_with_assertions() (
	test/set-up.sh bison flex bzip2 || exit
	unset MAKEFLAGS MAKELEVEL
	mkdir "$work/source" && cd "$work/source" && fetch_source &&
		./configure -q --prefix="$work/assertions" --enable-cassert \
			--without-icu --without-readline --without-zlib CFLAGS=-Og &&
		make -s "-j$(nproc)" install-world-bin
)

status=0
if [ $# = 0 ]; then
	for major in 16 17; do
		micromamba create -q -y -p "$work/$major" -c conda-forge "postgresql=$major" &&
			set -- "$@" "$work/$major/bin/pg_config"
	done
	build_with_assertions && set -- "$@" "$work/assertions/bin/pg_config"
	if [ $# != 3 ]; then
		echo "not all servers could be had: name your own in SERVERS" >&2
		status=1
	fi
fi

for config; do
	echo "== $("$config" --version), $config"
	make test PG_CONFIG="$config" || status=1
done
exit $status
