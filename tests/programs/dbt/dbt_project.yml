name: boatyard
profile: boatyard
flags:
  send_anonymous_usage_stats: false
models:
  boatyard:
    +materialized: view
