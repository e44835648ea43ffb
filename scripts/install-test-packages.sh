#!/bin/sh
# Installs the Debian packages that the tests need and this machine lacks. Where
# it cannot, it says so and succeeds: images may do instead, and a test that
# cannot get its server fails.
set -eu

missing=

# need PACKAGES FILE... asks for the packages unless one of the files is a
# command. Name packages that bring a server's binary and start no service.
need() {
	packages=$1
	shift
	for file; do
		if command -v "$file" >/dev/null; then
			return
		fi
	done
	missing="$missing $packages"
}

need "gcc libc6-dev" cc # for the race detector
need postgresql postgres /usr/lib/postgresql/*/bin/postgres
need redis-tools redis-server redis-check-rdb
need mariadb-server-core mariadbd /usr/sbin/mariadbd
need chromium-headless-shell chromium-headless-shell chromium google-chrome
need curl curl
need jq jq
/usr/bin/python3 -c "import psycopg" 2>/dev/null || missing="$missing python3-psycopg"

[ -n "$missing" ] || exit 0

give_up() {
	echo "Not installed:$missing ($1)." >&2
	echo "Tests that need them will fail, unless Docker can pull the servers' images." >&2
	exit 0
}

command -v apt-get >/dev/null || give_up "there is no apt-get"
sudo=
if [ "$(id -u)" != 0 ]; then
	sudo="sudo -n"
	$sudo true 2>/dev/null || give_up "that takes root, or sudo without a password"
fi

# Without a cluster, Debian's PostgreSQL has nothing to start, now or at boot.
no_cluster=/etc/postgresql-common/createcluster.d/tmd-tests.conf
$sudo mkdir -p "${no_cluster%/*}"
trap '$sudo rm -f "$no_cluster"' EXIT
echo "create_main_cluster = false" | $sudo tee "$no_cluster" >/dev/null

echo "Installing:$missing"
$sudo apt-get update -qq || give_up "apt-get update failed"
# shellcheck disable=SC2086 # a list of words
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing ||
	give_up "apt-get install failed"
