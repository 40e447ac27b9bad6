# Prometheus alerting rules. Add this file to `rule_files`, and adjust the thresholds to your use.
groups:
  - name: rondel
    rules:
      - alert: RondelDown
        expr: up{job="rondel"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped, or is still recovering."

      - alert: RondelStorageFailing
        expr: rondel_storage_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its data directory. /health says why."

      - alert: RondelServerErrors
        expr: >
          sum without (protocol, outcome) (rate(rondel_requests_total{outcome="server_error"}[5m]))
          > 0.01 * sum without (protocol, outcome) (rate(rondel_requests_total[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails more than 1% of its requests."

      - alert: RondelSlow
        expr: histogram_quantile(0.99, rate(rondel_request_duration_seconds_bucket{protocol="resp"}[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes over 50 ms for 1% of its Redis commands."

      - alert: RondelAtALimit
        expr: rate(rondel_connections_dismissed_total{reason!="timeout"}[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is closing connections at its {{ $labels.reason }}."
