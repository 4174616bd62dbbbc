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

status=0
if [ $# = 0 ]; then
	for major in 16 17; do
		micromamba create -q -y -p "$work/$major" -c conda-forge "postgresql=$major" &&
			set -- "$@" "$work/$major/bin/pg_config"
	done
	major=$(pg_config --version | sed 's/[^0-9]*\([0-9]*\).*/\1/')
	test/build-server.sh "$major" "$work/assertions" &&
		set -- "$@" "$work/assertions/server/bin/pg_config"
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
