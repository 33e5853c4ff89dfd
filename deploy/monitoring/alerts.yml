# Prometheus alert rules for Larder. They expect its scrape job to be called "larder".
groups:
  - name: larder
    rules:
      - alert: LarderDown
        expr: up{job="larder"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Larder does not answer. Run `larderctl check`, and see the pool's log.

      - alert: LarderRequestsFailing
        expr: >
          sum by (instance) (rate(larder_requests_total{status=~"5.."}[5m]))
          / sum by (instance) (rate(larder_requests_total[5m])) > 0.02
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: More than 2% of requests fail. The log has the cause of each.

      - alert: LarderDiskNotEvicted
        expr: larder_disk_used_bytes > larder_disk_high_watermark_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The disk stays above its high watermark. Is the worker running, and S3 taking uploads?

      - alert: LarderInodesNotEvicted
        expr: larder_disk_used_inodes > larder_disk_high_watermark_inodes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The disk stays short of inodes. Is the worker running, and S3 taking uploads?

      - alert: LarderUploadsRefused
        expr: increase(larder_uploads_refused_total[15m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Uploads find no room ({{ $labels.reason }}). `larderctl status` says what to do.

      - alert: LarderDiskCrowded
        expr: larder_disk_crowded == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Other data fills the cache's file system.

      - alert: LarderUploadsBehind
        expr: larder_queue_age_seconds{task="upload"} > 1800
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: An artifact has waited half an hour for S3. Until it is there, it has one copy.

      - alert: LarderWorkerIdle
        expr: time() - larder_job_last_success_timestamp_seconds{task="evict"} > 1800
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Eviction has not run for half an hour. Start larder-worker, or its cron jobs.

      - alert: LarderJobFailing
        expr: >
          increase(larder_job_failures_total[15m]) > 0
          and time() - larder_job_last_success_timestamp_seconds > 1800
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A job of the worker keeps failing. The worker's log says why.

      - alert: LarderFaults
        expr: rate(larder_errors_total{kind=~"auth_server|database|storage|s3"}[5m]) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Something that Larder depends on keeps failing. Run `larderctl check`.

      - alert: LarderDamageFound
        expr: >
          increase(larder_errors_total{kind="damaged_artifact"}[1h]) > 0
          or increase(larder_database_rebuilds_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A stored file or a database was damaged. Check the disk, and run `larderctl fsck`.

      - alert: LarderProcessesDying
        expr: increase(larder_errors_total{kind="process_died"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: Processes of the pool keep dying, and being replaced.
