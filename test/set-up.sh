#!/bin/sh
# Installs the Debian packages that are missing: a compiler, a server with its
# headers, psycopg, and those named as arguments.  No cluster is made or
# started.
set -eu

pg_config=${PG_CONFIG:-pg_config}
no_cluster=/etc/postgresql-common/createcluster.d/mvbt-set-up.conf

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

have_server() {
	[ -x "$("$pg_config" --bindir 2>/dev/null)/postgres" ] &&
		[ -f "$("$pg_config" --includedir-server)/postgres.h" ]
}

not_installed() {
	for package; do
		dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null |
			grep -qx installed || printf '%s ' "$package"
	done
}

# The newest version that the machine has a part of, or else Debian's own.
server_version() {
	{
		find /usr/lib/postgresql -mindepth 1 -maxdepth 1 -printf '%f\n' \
			2>/dev/null | sort -rn | grep -x '1[5-8]' ||
			apt-cache depends postgresql |
			sed -n 's/.*Depends: postgresql-\([0-9]*\)$/\1/p'
	} | head -n 1
}

if [ "$pg_config" != pg_config ] && ! have_server; then
	echo "$pg_config does not name a server with its headers" >&2
	exit 1
fi
# On other systems the packages are the user's to install.
command -v apt-get >/dev/null || exit 0

missing=$(not_installed gcc libc6-dev python3-psycopg "$@")
if [ -z "$missing" ] && have_server; then
	exit 0
fi

as_root apt-get -qq update
if ! have_server; then
	version=$(server_version)
	missing="$missing $(not_installed "postgresql-$version" \
		"postgresql-server-dev-$version")"
fi

echo "Installing $missing"
trap 'as_root rm -f "$no_cluster"' EXIT
trap 'exit 1' HUP INT TERM
as_root mkdir -p "$(dirname "$no_cluster")"
echo 'create_main_cluster = false' | as_root tee "$no_cluster" >/dev/null
# shellcheck disable=SC2086 # one word for each package
as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
	apt-get -qq install --no-install-recommends --no-upgrade $missing >/dev/null
