boatyard:
  target: local
  outputs:
    local:
      type: duckdb
      path: boatyard.duckdb
