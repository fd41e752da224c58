# Prometheus alert rules for validators that are scraped as the job canton-mandate.
groups:
  - name: canton-mandate
    rules:
      - alert: CantonMandateDown
        expr: up{job="canton-mandate"} == 0 or absent(up{job="canton-mandate"})
        for: 1m
        labels: {severity: critical}
        annotations: {summary: A validator does not answer.}
      - alert: CantonMandateLagging
        expr: canton_mandate_lag_seconds > 60
        labels: {severity: warning}
        annotations: {summary: The validator is a minute behind the ledger.}
      - alert: CantonMandateNotFollowing
        expr: canton_mandate_lag_seconds > 120
        labels: {severity: critical}
        annotations: {summary: The validator is two minutes behind the ledger. Run doctor.}
      - alert: CantonMandateStoreDown
        expr: canton_mandate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: 'The store does not answer, so nothing is certified or revoked.'}
      - alert: CantonMandateOnHold
        expr: canton_mandate_on_hold == 1
        labels: {severity: critical}
        annotations: {summary: The store was restored. Check its records and run confirm.}
      - alert: CantonMandateInstructionsOverdue
        expr: canton_mandate_longest_wait_seconds > 120
        for: 3m
        labels: {severity: warning}
        annotations: {summary: Instructions wait for the certifier. The console says why.}
      - alert: CantonMandateErrors
        expr: rate(canton_mandate_errors_total{source!="bug"}[5m]) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations: {summary: 'Calls to the {{ $labels.source }} keep failing.'}
      - alert: CantonMandateBug
        expr: increase(canton_mandate_errors_total{source="bug"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: The log has an unexpected error.}
      - alert: CantonMandateMostlyRejecting
        expr: >
          sum(rate(canton_mandate_verdicts_total{decision="reject"}[10m]))
          > 0.1 + sum(rate(canton_mandate_verdicts_total{decision="certify"}[10m]))
        for: 10m
        labels: {severity: warning}
        annotations: {summary: More payments are rejected than certified.}
      - alert: CantonMandateShadowMode
        expr: canton_mandate_shadow_mode == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: No limit is enforced.}
