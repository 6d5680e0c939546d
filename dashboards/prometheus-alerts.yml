groups:
  - name: banditpool
    rules:
      - alert: BanditpoolNoHostUp
        expr: banditpool_hosts_up == 0 and banditpool_hosts > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No host of {{ $labels.service }} is in rotation."

      - alert: BanditpoolHostOut
        # Trials count as out, so that a host which keeps failing them does not reset the timer.
        expr: max by (service, address) (banditpool_host_state) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.address }} of {{ $labels.service }} is out of rotation."

      - alert: BanditpoolHostAiling
        expr: max by (service, address) (banditpool_host_ailing) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.address }} of {{ $labels.service }} is
            {{ if eq $value 1.0 }}failing{{ else if eq $value 2.0 }}stalled{{ else }}slow{{ end }}.

      - alert: BanditpoolTwoPrimaries
        expr: max by (service) (banditpool_hosts_second_primaries) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Two servers of the cluster behind {{ $labels.service }} take writes."

      - alert: BanditpoolRequestsFailing
        expr: >
          sum by (service) (rate(banditpool_host_failures_total[5m]))
          / sum by (service) (rate(banditpool_host_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of requests to {{ $labels.service }} fail."

      - alert: BanditpoolCallersFailing
        # A hedge abandons one of its two runs. A call that got no connection is in both sums.
        expr: >
          (
            sum by (service) (
              rate(banditpool_conns_get_errors_total[2m]) + rate(banditpool_conns_get_cancelled_total[2m])
              + rate(banditpool_conns_dropped_total[2m]) - rate(banditpool_calls_hedges_total[2m])
            ) > sum by (service) (rate(banditpool_calls_errors_total[2m]))
            or sum by (service) (rate(banditpool_calls_errors_total[2m]))
          ) / sum by (service) (
            rate(banditpool_conns_get_total[2m]) + rate(banditpool_conns_get_errors_total[2m])
            + rate(banditpool_conns_get_cancelled_total[2m])
          ) > 0.05
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the callers of {{ $labels.service }} fail, time out or give up."

      - alert: BanditpoolCallersWaiting
        expr: banditpool_waiters > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Callers are queued for connections to {{ $labels.service }}."

      - alert: BanditpoolDiscoveryFailing
        expr: increase(banditpool_discovery_errors_total[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The hosts of {{ $labels.service }} cannot be looked up."
