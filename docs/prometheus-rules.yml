# Alert rules for the Kernelvar operator. Name this file under `rule_files` in prometheus.yml.
# The operator decides what is amiss, so a new kind of alert needs no new rule: see alerts.md.
groups:
  - name: kernelvar
    rules:
      - alert: KernelvarCritical
        expr: max by (feeder, kind, severity, simulated) (kernelvar_alert{severity="critical"})
        for: 2m
        annotations: &from_the_operator
          summary: >-
            {{ range printf "topk(1, kernelvar_alert_since_timestamp_seconds{feeder=%q, kind=%q})"
            $labels.feeder $labels.kind | query }}{{ .Labels.feeder }}: {{ .Labels.title }}.
            Where: {{ .Labels.where }}. Since: {{ .Value | humanizeTimestamp }}.{{ end }}
          description: >-
            {{ range printf "topk(1, kernelvar_alert_advice_info{kind=%q})" $labels.kind | query
            }}{{ .Labels.advice }}{{ end }}

      - alert: KernelvarWarning
        expr: max by (feeder, kind, severity, simulated) (kernelvar_alert{severity="warning"})
        for: 10m
        annotations: *from_the_operator

      - alert: KernelvarNote
        expr: max by (feeder, kind, severity, simulated) (kernelvar_alert{severity="note"})
        for: 1h
        annotations: *from_the_operator

      - alert: KernelvarNotScraped
        expr: absent(kernelvar_designs_queued)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: No Kernelvar operator gives metrics, so no other alert can fire.
          description: Check the operator, its database and Prometheus's token.

      - alert: KernelvarRequestsFail
        expr: >-
          sum(rate(kernelvar_request_seconds_count{status=~"5.."}[5m]))
          > 0.05 * sum(rate(kernelvar_request_seconds_count[5m]))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The Kernelvar operator fails over 5 % of its requests.
          description: Check its log and its database.
