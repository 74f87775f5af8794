# For the cluster and for a pilot alike. The utility's scrape job must be called `utility`.
groups:
  - name: gridparley
    rules:
      - alert: UtilityDown
        expr: up{job="utility"} == 0 or gridparley_utility_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The utility does not answer, or has no link to the broker.

      - alert: NoPlan
        expr: gridparley_utility_plan_left_seconds == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No plan is in force. `gridparley status` says what holds the negotiation up.

      - alert: NoConvergence
        expr: gridparley_utility_converged == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: The last negotiation did not converge.

      # Where any home may join, none is enrolled, and the last hour's most stands in.
      - alert: HomesMissing
        expr: >-
          gridparley_utility_homes_online < 0.9 *
          (gridparley_utility_homes_enrolled > 0 or max_over_time(gridparley_utility_homes_online[1h]))
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of the homes are missing, with {{ $value }} online.

      - alert: LimitExceeded
        expr: gridparley_utility_committed_overload_kw > 0
        labels: {severity: critical, by: plan}
        annotations:
          summary: The committed plan lies {{ $value | printf "%.1f" }} kW outside a limit.

      - alert: LimitExceeded
        expr: gridparley_utility_metered_overload_kw > 0
        labels: {severity: critical, by: meters}
        annotations:
          summary: The metered load lay {{ $value | printf "%.1f" }} kW outside the feeder's limit.

      - alert: PricesLate
        expr: gridparley_utility_missing_prices > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The prices of {{ $value }} slots have not come.

      - alert: PlanNotFollowed
        expr: gridparley_utility_deviation_ratio > 0.5
        for: 3h
        labels: {severity: warning}
        annotations:
          summary: Over 24 hours the meters were {{ $value | humanizePercentage }} off the plan.
