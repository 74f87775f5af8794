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
        expr: gridparley_utility_plan_sound == 0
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

      - alert: LimitExceeded
        expr: gridparley_utility_overload_seconds > 300
        labels: {severity: critical, by: live}
        annotations:
          summary: The feeder has been outside its limit for {{ $value | humanizeDuration }}.

      - alert: FeederMeterSilent
        expr: gridparley_utility_feeder_meter_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The feeder's meter is silent, so only the homes' own reports are used.

      # An hour and a half allows for the slot, for its readings to come, and for a fresh start.
      - alert: NoReadings
        expr: gridparley_utility_homes_metered == 0 and gridparley_utility_homes_reporting > 0
        for: 90m
        labels: {severity: warning}
        annotations:
          summary: Homes report their health, but no meter reading is arriving.

      - alert: HomeFault
        expr: gridparley_utility_homes_with_fault{fault!="certificate"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $value }} home(s) have the fault "{{ $labels.fault }}".
            `gridparley status` names them.

      - alert: CertificateExpires
        expr: gridparley_utility_certificate_left_seconds < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate has under 30 days left. `gridparley status --homes` lists the homes'.

      - alert: HomesLeftShort
        expr: gridparley_utility_homes_short > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: In {{ $value }} home(s) a device will not get, or has not got, its energy in time.

      - alert: VtnFailing
        expr: gridparley_utility_vtn_failing == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The OpenADR server cannot be read, so a new limit would be missed.
