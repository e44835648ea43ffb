#!/usr/bin/python3
"""Moves money between two PostgreSQL databases, on this program's own connections.

    transfer.py ACCOUNT AMOUNT

ORDERS_URL and BILLING_URL lead to the databases of the daemon's resources "orders"
and "billing". Each has a table accounts (id, balance). TMD_ADDR (host:port) and
TMD_TOKEN say how to reach the daemon. It needs psycopg 3: python3-psycopg on Debian.
"""

import contextlib
import http.client
import json
import os
import sys
import time

import psycopg


class Aborted(Exception):
    """Nothing was or will be committed."""


class OutcomeUnknown(Exception):
    """The transaction may have committed."""


NO_REPLY = (OSError, ValueError, http.client.HTTPException)


def post(path, body=None):
    """Makes one call, and returns the reply whatever its status."""
    token = os.environ.get("TMD_TOKEN")
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    daemon = http.client.HTTPConnection(os.environ.get("TMD_ADDR", "127.0.0.1:7420"), timeout=60)
    with contextlib.closing(daemon):
        daemon.request("POST", f"/v1/transactions{path}", json.dumps(body or {}), headers)
        return json.load(daemon.getresponse())


def commit(transaction_id):
    """Commit can be repeated, so a lost reply is asked for again."""
    for _ in range(30):
        with contextlib.suppress(*NO_REPLY):
            reply = post(f"/{transaction_id}/commit")
            if reply.get("outcome") == "committed":
                return
            if reply.get("outcome") == "aborted":
                raise Aborted(reply["error"]["message"])
        time.sleep(1)
    raise OutcomeUnknown(f"ask later with: tmd show {transaction_id}")


@contextlib.contextmanager
def transaction(**connections):
    """Makes a block one transaction over idle connections, given by resource."""
    if not all(connection.autocommit for connection in connections.values()):
        raise ValueError("the connections must be in autocommit mode, since tmd's statements begin the transaction")
    started = post("", {"attach": list(connections)})
    if "error" in started:
        raise Aborted(started["error"]["message"])

    def run(resource, step):
        for statement in started["attached"][resource][step]:
            connections[resource].execute(statement)

    try:
        for resource in connections:
            run(resource, "begin")
        yield
        for resource in connections:
            run(resource, "prepare")
    except BaseException:
        for resource, connection in connections.items():
            try:
                run(resource, "rollback")
            except psycopg.Error:
                connection.close()
        # This rolls back what was prepared. If it is lost, the timeout does.
        with contextlib.suppress(*NO_REPLY):
            post(f"/{started['id']}/abort")
        raise
    commit(started["id"])


def add(connection, account, amount):
    changed = connection.execute(
        "update accounts set balance = balance + %(n)s where id = %(id)s and balance + %(n)s >= 0",
        {"n": amount, "id": account},
    )
    if changed.rowcount != 1:
        raise Aborted(f"account {account} is missing, or would be overdrawn")


def main(account, amount):
    with (
        psycopg.connect(os.environ["ORDERS_URL"], autocommit=True) as orders,
        psycopg.connect(os.environ["BILLING_URL"], autocommit=True) as billing,
    ):
        with transaction(orders=orders, billing=billing):
            add(billing, account, amount)
            add(orders, account, -amount)
    print("committed")


if __name__ == "__main__":
    if len(sys.argv) != 3 or not {"ORDERS_URL", "BILLING_URL"} <= os.environ.keys():
        sys.exit(__doc__)
    try:
        main(int(sys.argv[1]), int(sys.argv[2]))
    except Aborted as error:
        sys.exit(f"aborted: {error}")
    except OutcomeUnknown as error:
        sys.exit(f"outcome unknown: {error}")
