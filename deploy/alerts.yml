# Prometheus alert rules for a daic node. They expect a scrape job that is called daic.
groups:
  - name: daic
    rules:
      - alert: DaicDown
        expr: up{job="daic"} == 0 or absent(up{job="daic"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daic node does not answer, so scanners cannot send to it.
          description: Read its log with `journalctl -u daic`, or switch the scanners to their second route.
      - alert: DaicUnhealthy
        expr: daic_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daic node is running, but it cannot do its work.
          description: "`daic status` names the cause. The usual one is a full disk."
      - alert: DaicDeliveryLate
        expr: daic_destination_oldest_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An instance has waited more than an hour for {{ $labels.destination }}."
          description: "`daic queue` shows why. For the reading PACS, make this limit much shorter."
      - alert: DaicDeliveryHeld
        expr: daic_destination_held_objects > 0
        labels: {severity: warning}
        annotations:
          summary: "Deliveries to {{ $labels.destination }} are held until a person acts."
          description: "`daic queue` shows why. Correct the cause, and run `daic queue retry`."
      - alert: DaicFlagged
        expr: daic_flagged_objects > 0
        labels: {severity: warning}
        annotations:
          summary: Some instances need a person.
          description: "`daic flags` gives each cause, and the command that resolves it."
      - alert: DaicDiskFilling
        expr: daic_disk_days_until_full < 14
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The disk of the archive will be full within 14 days.
          description: Add space, or set prune_days or packs.
      - alert: DaicCheckOverdue
        expr: daic_check_age_seconds > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: The files of the archive have not all been read back for 45 days.
          description: Run `daic check --read-data`, and look at the setting scrub_days.
      - alert: DaicNeedsAttention
        expr: daic_needs_attention == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The status page of the daic node is red.
          description: "`daic status` lists everything that needs a person."
