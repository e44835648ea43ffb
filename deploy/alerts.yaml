# Prometheus alert rules for tmd. docs/runbook.md has a section for each.
# TmdDown expects the scrape job to be named "tmd".
groups:
  - name: tmd
    rules:
      - alert: TmdInDoubt
        expr: tmd_in_doubt_oldest_seconds > 30
        labels:
          severity: critical
        annotations:
          summary: "A transaction on {{ $labels.instance }} has been in doubt for {{ $value | humanizeDuration }}, and may hold locks"
          runbook: docs/runbook.md#tmdindoubt

      - alert: TmdHeuristic
        expr: tmd_heuristic > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} reports a branch that may have ended against the decision: stores may disagree"
          runbook: docs/runbook.md#tmdheuristic

      - alert: TmdStrangers
        expr: tmd_strangers > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} sees a prepared transaction that no journal answers for"
          runbook: docs/runbook.md#tmdstrangers

      - alert: TmdDown
        expr: up{job="tmd"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped; if it is down, what it had prepared may stay locked"
          runbook: docs/runbook.md#tmddown

      - alert: TmdResourceDown
        expr: tmd_resource_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot use resource {{ $labels.resource }}"
          runbook: docs/runbook.md#tmdresourcedown

      - alert: TmdUnknownOutcomes
        expr: increase(tmd_transactions_total{role="coordinator", outcome="unknown"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} could not tell a caller whether its transaction committed"
          runbook: docs/runbook.md#tmdunknownoutcomes

      # Aborts that the application asks for, or that its conditions cause, are not faults.
      - alert: TmdManyAborts
        expr: |
          sum without (code) (rate(tmd_aborts_total{code!~"aborted|expectation_failed"}[5m]))
            / sum without (role, outcome) (rate(tmd_transactions_total{role="coordinator"}[5m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the transactions started on {{ $labels.instance }} fail"
          runbook: docs/runbook.md#tmdmanyaborts

      - alert: TmdSlowCommits
        expr: histogram_quantile(0.99, rate(tmd_commit_duration_seconds_bucket[5m])) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "One commit in 100 on {{ $labels.instance }} takes {{ $value | humanizeDuration }} or more"
          runbook: docs/runbook.md#tmdslowcommits

      - alert: TmdPoolFull
        expr: avg_over_time(tmd_pool_connections{state="in_use"}[5m]) / ignoring (state) tmd_pool_max_connections > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.pool }} connections from {{ $labels.instance }} to {{ $labels.resource }} are nearly all in use"
          runbook: docs/runbook.md#tmdpoolfull

      - alert: TmdStandingIn
        expr: tmd_stand_ins > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is still finishing the transactions of a lost node"
          runbook: docs/runbook.md#tmdstandingin
