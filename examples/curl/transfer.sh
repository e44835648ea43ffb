#!/bin/sh
# Moves money in the page store of a daemon started by a plain "tmd serve".
# It needs curl and jq, and reads TMD_ADDR (host:port) and TMD_TOKEN.
set -eu

# call PATH BODY prints the reply. The token goes by standard input, to stay out of the process list.
call() {
	printf 'Authorization: Bearer %s\n' "${TMD_TOKEN:-none}" |
		curl --silent --show-error --noproxy '*' --header @- --data "$2" "http://${TMD_ADDR:-127.0.0.1:7420}/v1/transactions$1"
}

# expect OUTCOME PATH BODY is call, and fails on another outcome. Programs branch on that, not on the status.
expect() {
	reply=$(call "$2" "$3")
	if [ "$(printf %s "$reply" | jq -r .outcome)" != "$1" ]; then
		printf 'expected the outcome %s, and got %s\n' "$1" "$reply" >&2
		exit 1
	fi
}

field() { printf %s "$reply" | jq -r "$1"; }

# A whole transaction in one request.
expect committed "" '{"commit": true, "ops": [
	{"resource": "store", "op": "put", "table": "accounts", "key": "alice", "value": "100"},
	{"resource": "store", "op": "put", "table": "accounts", "key": "bob", "value": "100"}]}'

# Step by step: Start, operations, Commit.
expect undecided "" '{"timeout": "60s", "label": "alice pays bob"}'
id=$(field .id)
expect undecided "/$id/ops" '{"ops": [{"resource": "store", "op": "add", "table": "accounts", "key": "alice", "delta": -30, "min": 0}]}'
expect undecided "/$id/ops" '{"ops": [{"resource": "store", "op": "add", "table": "accounts", "key": "bob", "delta": 30}]}'
expect committed "/$id/commit" ""
echo "alice pays bob 30: $(field .outcome)"

# The second operation fails, which undoes the first.
expect aborted "" '{"commit": true, "ops": [
	{"resource": "store", "op": "add", "table": "accounts", "key": "bob", "delta": 500},
	{"resource": "store", "op": "add", "table": "accounts", "key": "alice", "delta": -500, "min": 0}]}'
echo "alice pays bob 500: $(field .outcome), $(field .error.code)"

expect committed "" '{"commit": true, "ops": [{"resource": "store", "op": "scan", "table": "accounts"}]}'
field '.results[0].items[] | "\(.key) has \(.value)"'
