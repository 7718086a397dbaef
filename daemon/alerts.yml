# Prometheus alert rules for Weft arrays. Name this file under rule_files in prometheus.yml.
# For any of them, 'weft status ARRAY' says what to do.
groups:
  - name: weft
    rules:
      - alert: WeftDown
        expr: max_over_time(weft_size_bytes[1d]) unless weft_size_bytes
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.array }} is stopped, or its daemon does not answer."

      - alert: WeftSuspended
        expr: weft_suspended == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.array }} holds or refuses I/O."

      - alert: WeftDataLost
        expr: weft_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.array }} has data that cannot be computed."

      - alert: WeftNoRedundancy
        expr: weft_failures_tolerated == 0 and ignoring (state) weft_state{state="healthy"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "One more failure loses data of {{ $labels.array }}."

      - alert: WeftDegraded
        expr: weft_state{state="degraded"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} has less redundancy than it should."

      - alert: WeftMemberFailed
        expr: weft_member_state{state="failed"} == 1
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} ({{ $labels.path }}) of {{ $labels.array }} has failed."

      - alert: WeftMemberMissing
        expr: weft_member_state{state="absent"} == 1 unless ignoring (state) weft_member_offline == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} ({{ $labels.path }}) of {{ $labels.array }} is gone, or hangs."

      - alert: WeftMemberDroppedOut
        expr: increase(weft_events_total{kind="member-absent"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A member of {{ $labels.array }} dropped out in the last hour, perhaps for a moment."

      - alert: WeftMemberLeftOffline
        expr: weft_member_offline == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} ({{ $labels.path }}) of {{ $labels.array }} has been offline for a day."

      - alert: WeftMemberUnreadable
        expr: weft_member_unreadable == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Slot {{ $labels.slot }} ({{ $labels.path }}) of {{ $labels.array }} is silent, or cannot be read."

      - alert: WeftMemberFailing
        expr: weft_member_failing == 1
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} ({{ $labels.path }}) of {{ $labels.array }} is past a limit of errors or slowness."

      - alert: WeftMemberSlow
        expr: weft_member_slow == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} ({{ $labels.path }}) of {{ $labels.array }} is far slower than the others."

      - alert: WeftMemberWasSlow
        expr: increase(weft_events_total{kind="member-slow"}[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: "A member of {{ $labels.array }} was slow to read or write in the last hour."

      - alert: WeftMemberErrors
        expr: increase(weft_member_errors_total[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: "Slot {{ $labels.slot }} ({{ $labels.path }}) of {{ $labels.array }} had {{ $labels.kind }} errors in the last hour."

      - alert: WeftSharedFault
        expr: increase(weft_events_total{kind="shared-fault"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Most members of {{ $labels.array }} had one fault. Check controller, cables and power."

      - alert: WeftStandbyNotReady
        expr: weft_standby_disks{state=~"missing|unusable"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A standby disk of {{ $labels.array }} is {{ $labels.state }}."

      - alert: WeftWarning
        expr: weft_warnings > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} has a warning, which weft status shows."

      - alert: WeftScrubFoundDamage
        expr: weft_last_scrub_blocks{result="damaged"} > 0
        labels: {severity: warning}
        annotations:
          summary: "The last scrub of {{ $labels.array }} found damage."

      - alert: WeftScrubOverdue
        expr: time() - weft_last_scrub_timestamp_seconds > 40 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} has had no whole scrub for 40 days."

      - alert: WeftNeverScrubbed
        expr: weft_size_bytes unless weft_last_scrub_timestamp_seconds
        for: 40d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} has never had a whole scrub."
