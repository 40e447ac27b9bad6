# For `promtool test rules`: each rule fires for the instance that is sick, and not for the other.
rule_files: [../../deploy/grafana/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="rondel",instance="sick"}', values: 0x20 }
      - { series: 'up{job="rondel",instance="well"}', values: 1x20 }
      - { series: 'rondel_storage_failing{instance="sick"}', values: 1x20 }
      - { series: 'rondel_storage_failing{instance="well"}', values: 0x20 }
      - { series: 'rondel_requests_total{instance="sick",outcome="ok"}', values: 0+1000x20 }
      - { series: 'rondel_requests_total{instance="sick",outcome="server_error"}', values: 0+20x20 }
      - { series: 'rondel_requests_total{instance="well",outcome="ok"}', values: 0+1000x20 }
      - { series: 'rondel_requests_total{instance="well",outcome="server_error"}', values: 0+5x20 }
      - { series: 'rondel_request_duration_seconds_bucket{instance="sick",protocol="resp",le="0.032768"}', values: 0+90x20 }
      - { series: 'rondel_request_duration_seconds_bucket{instance="sick",protocol="resp",le="0.065536"}', values: 0+100x20 }
      - { series: 'rondel_request_duration_seconds_bucket{instance="sick",protocol="resp",le="+Inf"}', values: 0+100x20 }
      - { series: 'rondel_request_duration_seconds_bucket{instance="well",protocol="resp",le="0.032768"}', values: 0+100x20 }
      - { series: 'rondel_request_duration_seconds_bucket{instance="well",protocol="resp",le="+Inf"}', values: 0+100x20 }
      - { series: 'rondel_connections_dismissed_total{instance="sick",reason="buffer_limit"}', values: 0+1x20 }
      - { series: 'rondel_connections_dismissed_total{instance="well",reason="timeout"}', values: 0+1x20 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="RondelDown",instance="sick"}', value: 1 }
          - { labels: '{alertname="RondelStorageFailing",instance="sick"}', value: 1 }
          - { labels: '{alertname="RondelServerErrors",instance="sick"}', value: 1 }
          - { labels: '{alertname="RondelSlow",instance="sick"}', value: 1 }
          - { labels: '{alertname="RondelAtALimit",instance="sick"}', value: 1 }
