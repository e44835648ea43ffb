openapi: 3.1.0
info:
  title: tmd
  version: "1"
  summary: Atomic commit across data stores and nodes.
  description: |
    Every reply about a transaction, failures too, has `outcome`. Branch on that, not on the status code.

    Later releases may add members to any reply, and values to any `x-extensible-enum`. A request with an unknown or
    duplicate member is refused. A body is read as JSON whatever its `Content-Type`. Integers have up to 64 bits.

    Every GET also takes HEAD. An unknown path gets 404 and a wrong method 405, each with a `Failure`.
servers:
  - url: /
# A node that has no token asks for none.
security: [{token: []}, {}]
tags:
  - {name: transactions, description: What applications call.}
  - {name: operators, description: Looking at nodes and mending them.}
  - {name: node, description: "Probes, metrics and pages."}

paths:
  /v1/transactions:
    post:
      operationId: start
      tags: [transactions]
      summary: Start a transaction, which this node coordinates
      parameters:
        - {name: Traceparent, in: header, description: A W3C trace context for its spans., schema: {type: string}}
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/StartRequest"}}}
      responses:
        "200":
          description: It has committed, or an earlier one with its idempotency key has.
          content: {application/json: {schema: {$ref: "#/components/schemas/Committed"}}}
        "201":
          description: It is open.
          content: {application/json: {schema: {$ref: "#/components/schemas/Active"}}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/KeyReused"}
        "503": {$ref: "#/components/responses/Unavailable"}
    get:
      operationId: list
      tags: [operators]
      summary: List open, unfinished and heuristic transactions, and strangers
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/older_than"}
        - {$ref: "#/components/parameters/all_nodes"}
      responses:
        "200":
          description: A page, oldest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/transactions/{id}:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: show
      tags: [transactions]
      summary: Learn how a transaction stands
      responses:
        "200":
          description: Its status, even if the outcome is unknown.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/transactions/{id}/ops:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: exec
      tags: [transactions]
      summary: Run operations, in order
      description: Joins this node to the transaction. An operation that fails, or a body that is refused, aborts it.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/OpsRequest"}}}
      responses:
        "200":
          description: They have run.
          content: {application/json: {schema: {$ref: "#/components/schemas/Active"}}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/transactions/{id}/attach:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: attach
      tags: [transactions]
      summary: Add branches that the application runs and prepares on its own connections
      description: Joins this node to the transaction. A refusal aborts it.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/AttachRequest"}}}
      responses:
        "200":
          description: The statements for each branch, which must be prepared before Commit.
          content: {application/json: {schema: {$ref: "#/components/schemas/Active"}}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/transactions/{id}/commit:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: commit
      tags: [transactions]
      summary: Commit, at the node that started the transaction
      description: It can be repeated, and then does not run its operations again.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CommitRequest"}}}
      responses:
        "200":
          description: It has committed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Committed"}}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/transactions/{id}/abort:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: abort
      tags: [transactions]
      summary: Abort, at any node
      description: It can be repeated.
      responses:
        "200":
          description: It is aborted.
          content: {application/json: {schema: {$ref: "#/components/schemas/Aborted"}}}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/transactions/{id}/resolve:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: resolve
      tags: [operators]
      summary: Finish by hand the branches that this node holds in doubt or as strangers
      description: It asks every node first, and refuses to contradict what any of them knows.
      security: [{adminToken: []}, {}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/ResolveRequest"}}}
      responses:
        "200":
          description: The decision is taken, or with `dry_run` would be.
          content: {application/json: {schema: {$ref: "#/components/schemas/Resolved"}}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/transactions/{id}/forget:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: forget
      tags: [operators]
      summary: Clear a heuristic report or a resolution
      security: [{adminToken: []}, {}]
      responses:
        "200":
          description: The status afterwards.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/indoubt:
    get:
      operationId: listInDoubt
      tags: [operators]
      summary: List what is prepared, still being finished, resolved, heuristic or a stranger
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/older_than"}
        - {$ref: "#/components/parameters/all_nodes"}
      responses:
        "200":
          description: A page, oldest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/nodes:
    get:
      operationId: listNodes
      tags: [operators]
      summary: Ask all nodes how they are
      responses:
        "200":
          description: The nodes by name, with those that have gone silent.
          content: {application/json: {schema: {$ref: "#/components/schemas/Nodes"}}}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/locks:
    get:
      operationId: listLocks
      tags: [operators]
      summary: Ask all nodes who waits for whom
      responses:
        "200":
          description: The waits in the stores that can tell.
          content: {application/json: {schema: {$ref: "#/components/schemas/Locks"}}}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/resources/{name}/backup:
    parameters:
      - {name: name, in: path, required: true, description: A page store of this node., schema: {type: string}}
    get:
      operationId: backup
      tags: [operators]
      summary: Copy what is committed in a page store
      security: [{adminToken: []}, {}]
      responses:
        "200":
          description: The backup. If it fails midway, the connection is cut.
          headers:
            Tmd-Store-Size:
              description: The bytes that the store has in use, a rough guide to the length.
              required: true
              schema: {type: integer, format: int64, minimum: 0}
          content: {application/octet-stream: {}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /healthz:
    get:
      operationId: health
      tags: [node]
      summary: See that the daemon runs
      security: []
      responses:
        "200":
          description: It does.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /readyz:
    get:
      operationId: readiness
      tags: [node]
      summary: See that the node takes new work
      security: []
      responses:
        "200":
          description: It does.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /metrics:
    get:
      operationId: metrics
      tags: [node]
      summary: Read this node's metrics
      responses:
        "200":
          description: Prometheus's text format.
          content: {text/plain: {}}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /openapi.yaml:
    get:
      operationId: describe
      tags: [node]
      summary: Read this description
      security: []
      responses:
        "200":
          description: OpenAPI 3.1.
          content: {application/yaml: {}}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /:
    get:
      operationId: console
      tags: [node]
      summary: Open the console
      security: []
      responses:
        "200":
          description: A page that holds no data, and calls this API.
          content: {text/html: {}}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /console/{file}:
    parameters:
      - {name: file, in: path, required: true, description: These names are not stable., schema: {type: string}}
    get:
      operationId: consoleFile
      tags: [node]
      summary: Read a file of the console
      security: []
      responses:
        "200":
          description: The file.
          content: {text/html: {}, text/css: {}, text/javascript: {}, image/svg+xml: {}}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The node's `token`, or its `admin_token`."}
    adminToken: {type: http, scheme: bearer, description: "The node's `admin_token`, or its `token` if it has none."}

  parameters:
    id: {name: id, in: path, required: true, schema: {$ref: "#/components/schemas/ID"}}
    limit:
      {name: limit, in: query, description: "More than 1,000 counts as 1,000.", schema: {type: integer, minimum: 1, default: 1000}}
    after:
      {name: after, in: query, description: The `next` of the page before., schema: {type: string}}
    older_than:
      {name: older_than, in: query, description: Only what started this long ago., schema: {$ref: "#/components/schemas/Duration"}}
    all_nodes:
      {name: all_nodes, in: query, description: Has each node list its own part., schema: {type: boolean, default: false}}

  responses:
    Invalid:
      description: The request is malformed, or Commit went to the wrong node.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}
    Unauthorized:
      description: The token is missing or wrong. Nothing was done.
      headers:
        WWW-Authenticate: {required: true, schema: {type: string, const: Bearer}}
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}
    Forbidden:
      description: The request may come from another site's page, or lacks a client certificate. Nothing was done.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}
    NotFound:
      description: It is no transaction ID, or this node has no such thing to act on.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}
    Conflict:
      description: The transaction is aborted, whatever the code; or things are in no state for this call.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}
    TooLarge:
      description: The request is past a limit, which the message names.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}
    KeyReused:
      description: The idempotency key was used with other operations.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}
    Unavailable:
      description: The node cannot know the outcome, is full, or is shutting down.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}

  schemas:
    ID:
      description: Opaque. One that Start gives is safe in a URL, a header and a shell.
      type: string
      minLength: 1
    Duration:
      type: string
      pattern: '^([0-9]*\.?[0-9]+(ns|us|µs|ms|s|m|h))+$'
      examples: [30s, 1m30.5s]
    Time: {type: string, format: date-time}
    Outcome:
      description: With `unknown`, it may or may not have committed.
      type: string
      enum: [undecided, committed, aborted, unknown]
    Heuristic:
      description: The branches that ended against the decision.
      type: array
      items: {type: string}
    Unanswered:
      description: The nodes that were asked, and stayed silent. For locks, also such resources, as `node/resource`.
      type: array
      items: {type: string}

    StartRequest:
      type: object
      additionalProperties: false
      properties:
        timeout: {$ref: "#/components/schemas/Duration", description: How long it may stay undecided; at most 1h., default: 30s}
        isolation:
          description: The default is each store's.
          type: string
          enum: [read_uncommitted, read_committed, repeatable_read, serializable]
        read_only: {type: boolean, default: false, description: Makes the stores refuse writes.}
        label: {type: string, maxLength: 256, description: For people; at most 256 bytes.}
        idempotency_key:
          description: At most one transaction with this key commits on this node within its `outcome_window`. At most 1,024 bytes.
          type: string
          maxLength: 1024
        ops: {$ref: "#/components/schemas/Operations"}
        attach: {type: array, items: {type: string}, description: Resources to attach after `ops`. Not with `commit`.}
        commit: {type: boolean, default: false, description: Commits after `ops`.}
    OpsRequest:
      type: object
      additionalProperties: false
      required: [ops]
      properties:
        ops: {$ref: "#/components/schemas/Operations"}
    CommitRequest:
      type: object
      additionalProperties: false
      properties:
        ops: {$ref: "#/components/schemas/Operations"}
    AttachRequest:
      type: object
      additionalProperties: false
      required: [attach]
      properties:
        attach: {type: array, items: {type: string}, minItems: 1, uniqueItems: true, description: SQL resources of this node.}
    ResolveRequest:
      type: object
      additionalProperties: false
      required: [outcome, reason]
      properties:
        outcome: {type: string, enum: [committed, aborted]}
        reason: {type: string, minLength: 1, maxLength: 1024, description: "Kept in the journal; at most 1,024 bytes."}
        abandon:
          description: Gives up on what the transaction's own decision cannot reach, and reports that as heuristic.
          type: boolean
          default: false
        dry_run: {type: boolean, default: false, description: "Makes every check, and changes nothing."}

    Operations:
      type: array
      maxItems: 10000
      items: {$ref: "#/components/schemas/Operation"}
    Operation:
      description: Each kind names its result in `x-result`. A daemon that is built with other adapters takes their operations too.
      oneOf:
        - $ref: "#/components/schemas/SQLOperation"
        - $ref: "#/components/schemas/RedisOperation"
        - $ref: "#/components/schemas/GetOperation"
        - $ref: "#/components/schemas/PutOperation"
        - $ref: "#/components/schemas/DeleteOperation"
        - $ref: "#/components/schemas/AddOperation"
        - $ref: "#/components/schemas/ScanOperation"
    Resource:
      description: A name on this node, or `node/name` for one that another node marks `remote`.
      type: string
      minLength: 1
    Encoding:
      description: Carries the operation's bytes, and its result's, as base64.
      type: string
      enum: [base64]
    Integer:
      description: A signed 64-bit integer. The string is for languages whose numbers are doubles.
      oneOf:
        - {type: integer, format: int64}
        - {type: string, pattern: '^[-+]?[0-9]+$'}
    Table: {type: string, minLength: 1, maxLength: 128}
    Key: {type: string, minLength: 1, description: "At most 1,024 bytes."}
    SQLOperation:
      description: One statement for PostgreSQL, MariaDB or MySQL.
      x-result: SQLResult
      type: object
      additionalProperties: false
      required: [resource, sql]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        sql: {type: string, minLength: 1}
        args: {type: array, items: {}, description: One for each parameter. Numbers pass exactly.}
        expect_rows: {type: integer, format: int64, minimum: 0, description: Aborts unless this is `rows_affected`.}
        encoding: {$ref: "#/components/schemas/Encoding"}
    RedisOperation:
      x-result: RedisResult
      type: object
      additionalProperties: false
      required: [resource, command]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        command: {type: array, minItems: 1, items: {type: [string, number]}, examples: [[INCRBY, visits, "5"]]}
        encoding: {$ref: "#/components/schemas/Encoding"}
    GetOperation:
      description: Reads a key in a page store.
      x-result: GetResult
      type: object
      additionalProperties: false
      required: [resource, op, table, key]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        op: {type: string, const: get}
        table: {$ref: "#/components/schemas/Table"}
        key: {$ref: "#/components/schemas/Key"}
        for_update: {type: boolean, default: false, description: Locks it as a write would.}
        encoding: {$ref: "#/components/schemas/Encoding"}
    PutOperation:
      description: Writes a key in a page store.
      x-result: EmptyResult
      type: object
      additionalProperties: false
      required: [resource, op, table, key, value]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        op: {type: string, const: put}
        table: {$ref: "#/components/schemas/Table"}
        key: {$ref: "#/components/schemas/Key"}
        value: {type: string, description: At most 1 MiB.}
        encoding: {$ref: "#/components/schemas/Encoding"}
    DeleteOperation:
      description: Removes a key from a page store.
      x-result: EmptyResult
      type: object
      additionalProperties: false
      required: [resource, op, table, key]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        op: {type: string, const: delete}
        table: {$ref: "#/components/schemas/Table"}
        key: {$ref: "#/components/schemas/Key"}
        encoding: {$ref: "#/components/schemas/Encoding"}
    AddOperation:
      description: Adds to a whole number in a page store. A missing key counts as 0.
      x-result: AddResult
      type: object
      additionalProperties: false
      required: [resource, op, table, key, delta]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        op: {type: string, const: add}
        table: {$ref: "#/components/schemas/Table"}
        key: {$ref: "#/components/schemas/Key"}
        delta: {$ref: "#/components/schemas/Integer"}
        min: {$ref: "#/components/schemas/Integer", description: Aborts if the sum is below this.}
        encoding: {$ref: "#/components/schemas/Encoding"}
    ScanOperation:
      description: Reads a range of keys in a page store, in byte order.
      x-result: ScanResult
      type: object
      additionalProperties: false
      required: [resource, op, table]
      properties:
        resource: {$ref: "#/components/schemas/Resource"}
        op: {type: string, const: scan}
        table: {$ref: "#/components/schemas/Table"}
        prefix: {type: string, description: Not with `to`.}
        from: {type: string}
        to: {type: string, description: The first key that is left out.}
        limit: {$ref: "#/components/schemas/Integer", description: "From 1 to 100,000.", default: 1000}
        encoding: {$ref: "#/components/schemas/Encoding"}

    Results:
      description: One for each operation that this call ran.
      type: array
      items:
        anyOf:
          - $ref: "#/components/schemas/SQLResult"
          - $ref: "#/components/schemas/GetResult"
          - $ref: "#/components/schemas/ScanResult"
          - $ref: "#/components/schemas/AddResult"
          - $ref: "#/components/schemas/RedisResult"
          - $ref: "#/components/schemas/EmptyResult"
    SQLResult:
      type: object
      required: [rows_affected]
      dependentRequired: {columns: [rows], rows: [columns]}
      properties:
        rows_affected: {type: integer, format: int64}
        columns: {type: array, items: {type: string}}
        rows: {type: array, items: {type: array, items: {}}, description: Decimals are strings.}
    RedisResult:
      type: object
      minProperties: 1
      properties:
        value: {description: "The reply to a read, which may be null."}
        queued: {type: boolean, const: true, description: The reply to a write.}
    GetResult:
      type: object
      required: [found]
      properties:
        found: {type: boolean}
        value: {type: string}
    AddResult:
      type: object
      required: [value]
      properties:
        value: {type: string, description: The sum.}
    ScanResult:
      type: object
      required: [items]
      properties:
        items:
          type: array
          items:
            type: object
            required: [key, value]
            properties:
              key: {type: string}
              value: {type: string}
        next: {type: string, description: "The `from` of the next scan, if there is more."}
    EmptyResult:
      type: object
      properties: {}

    Active:
      type: object
      required: [id, outcome, state]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        outcome: {type: string, const: undecided}
        state: {$ref: "#/components/schemas/State"}
        results: {$ref: "#/components/schemas/Results"}
        attached:
          description: By resource.
          type: object
          additionalProperties: {$ref: "#/components/schemas/Attachment"}
    Attachment:
      description: How to run a branch on one's own connection. Send each statement by itself.
      type: object
      required: [gid, begin, prepare, rollback, close_connection]
      properties:
        gid: {type: string, description: The branch's name as the store lists it.}
        begin: {type: array, items: {type: string}, description: Run these before the work.}
        prepare: {type: array, items: {type: string}, description: Run these after it.}
        rollback: {type: array, items: {type: string}, description: Run these in place of `prepare` to give up.}
        close_connection: {type: boolean, description: Says to close the connection after `prepare`.}
    Committed:
      type: object
      required: [id, outcome]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        outcome: {type: string, const: committed}
        results: {$ref: "#/components/schemas/Results"}
        pending: {type: array, items: {type: string}, description: The branches that have yet to commit.}
        heuristic: {$ref: "#/components/schemas/Heuristic"}
        replayed: {type: boolean, description: "Nothing ran, and `id` is the earlier transaction with this idempotency key."}
    Aborted:
      type: object
      required: [id, outcome]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        outcome: {type: string, const: aborted}
        heuristic: {$ref: "#/components/schemas/Heuristic"}
    Resolved:
      type: object
      required: [id, outcome, known]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        outcome: {$ref: "#/components/schemas/Outcome", description: "As far as any node knows, which a resolution does not change."}
        known: {$ref: "#/components/schemas/Known"}
        unanswered: {$ref: "#/components/schemas/Unanswered"}
    Known:
      description: What each node with a part in the transaction knows, this node first.
      type: array
      items: {$ref: "#/components/schemas/Status"}
    Failure:
      description: It has `id` and `outcome` if a transaction was started or named. Only resolve gives `known` and `unanswered`.
      type: object
      required: [error]
      dependentRequired: {id: [outcome], outcome: [id]}
      properties:
        error: {$ref: "#/components/schemas/Error"}
        id: {$ref: "#/components/schemas/ID"}
        outcome: {$ref: "#/components/schemas/Outcome"}
        heuristic: {$ref: "#/components/schemas/Heuristic"}
        known: {$ref: "#/components/schemas/Known"}
        unanswered: {$ref: "#/components/schemas/Unanswered"}
    Error:
      type: object
      required: [code, message, retryable]
      properties:
        code:
          type: string
          x-extensible-enum: [invalid, unauthorized, forbidden, not_found, op_failed, expectation_failed, vote_no, deadlock, conflict,
            timeout, aborted, in_progress, finished, refused, limit, key_reused, unavailable, outcome_unknown]
        message: {type: string, description: For people.}
        retryable: {type: boolean, description: "Nothing was or will be committed, and the work is worth starting anew."}
        resource: {type: string}
        op: {type: integer, minimum: 0, description: "The operation that failed, from 0 within the request."}
        sqlstate: {type: string}

    State:
      description: Progress, for people.
      type: string
      x-extensible-enum: [active, preparing, prepared, resolved, committing, aborting, done, stranger]
    Status:
      description: What one node knows of a transaction.
      type: object
      required: [id, node, outcome, state, branches, waiting_for]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        node: {type: string, description: The node whose knowledge this is.}
        stand_in: {type: string, description: The node that answers for it while it is lost.}
        outcome: {$ref: "#/components/schemas/Outcome"}
        state: {$ref: "#/components/schemas/State"}
        role: {type: string, x-extensible-enum: [coordinator, subordinate]}
        label: {type: string}
        age: {$ref: "#/components/schemas/Duration"}
        branches: {type: array, items: {$ref: "#/components/schemas/Branch"}}
        waiting_for: {type: array, items: {type: string}, description: "What must happen next, for people."}
        heuristic: {$ref: "#/components/schemas/Heuristic"}
        cause: {type: string, description: "Why it aborted, or why its outcome is unknown."}
        resolution: {$ref: "#/components/schemas/Resolution"}
        timeline: {type: array, items: {$ref: "#/components/schemas/Event"}, description: Left out of lists.}
    Branch:
      type: object
      required: [resource, state]
      properties:
        resource: {type: string, description: "A local name, `node/name`, or `node/*` before that node has voted."}
        xid: {type: string}
        state:
          type: string
          x-extensible-enum: [active, preparing, prepared, read_only, resolved, committing, aborting, committed, aborted, done,
            unverified, undecided, unknown, stranger, heuristic]
        detail: {type: string, description: "The last error, or how a heuristic branch ended."}
    Resolution:
      description: An operator's decision that the coordinator has yet to confirm.
      type: object
      required: [outcome, reason, at]
      properties:
        outcome: {type: string, enum: [committed, aborted]}
        reason: {type: string}
        at: {$ref: "#/components/schemas/Time"}
    Event:
      type: object
      required: [at, state]
      properties:
        at: {$ref: "#/components/schemas/Time"}
        branch: {type: string, description: Left out for the transaction itself.}
        state: {type: string, description: "That of a status or a branch, or `forcing` while a record is on its way to the journal."}
    Page:
      type: object
      required: [transactions]
      properties:
        transactions: {type: array, items: {$ref: "#/components/schemas/Status"}}
        next: {type: string, description: "The `after` of the next page, if there may be one."}
        unanswered: {$ref: "#/components/schemas/Unanswered"}

    Nodes:
      type: object
      required: [nodes]
      properties:
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
    Node:
      type: object
      required: [name, answered, open, in_doubt, heuristic, strangers]
      properties:
        name: {type: string}
        self: {type: boolean, description: Marks the node that was asked.}
        answered: {type: boolean, description: "If false, only `name` and `last_seen` mean anything."}
        last_seen: {$ref: "#/components/schemas/Time"}
        started: {$ref: "#/components/schemas/Time"}
        journal: {type: string, x-extensible-enum: [file, nats]}
        open: {type: integer, description: Live transactions.}
        in_doubt: {type: integer, description: Those of them that are prepared or being finished.}
        oldest_in_doubt: {$ref: "#/components/schemas/Time", description: When the first of these became so.}
        heuristic: {type: integer, description: Transactions with a heuristic report.}
        strangers: {type: integer, description: Transactions that no journal answers for.}
        resources: {type: array, items: {$ref: "#/components/schemas/ResourceHealth"}}
        stands_in_for: {type: array, items: {type: string}, description: The lost nodes whose journals it has taken over.}
    ResourceHealth:
      description: How a resource stood at its last scan.
      type: object
      required: [name, healthy]
      properties:
        name: {type: string}
        healthy: {type: boolean}
        error: {type: string}
    Locks:
      type: object
      required: [waits, holders]
      properties:
        waits: {type: array, items: {$ref: "#/components/schemas/Wait"}}
        holders: {type: array, items: {$ref: "#/components/schemas/Status"}, description: The transactions that are waited for.}
        unanswered: {$ref: "#/components/schemas/Unanswered"}
    Wait:
      type: object
      required: [node, resource, waiter, holder, lock]
      properties:
        node: {type: string}
        resource: {type: string}
        waiter: {type: string, description: "A transaction's ID, or the store's name for a session that is not tmd's."}
        holder: {type: string, description: The same.}
        lock: {type: string, description: For people.}
    Health:
      type: object
      required: [status]
      properties:
        status: {type: string, const: ok}
