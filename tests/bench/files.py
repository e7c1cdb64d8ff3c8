"""Reading CSV, beside DataFusion's own reader."""

import math

from measure import Bench, header, line, literal, median, one_row, require

QUERIES = {
    "one column": "SELECT sum(l_extendedprice) FROM t",
    "five columns": "SELECT sum(l_extendedprice * l_discount) FROM t "
    "WHERE l_shipdate > DATE '1995-01-01' AND l_quantity < 24 AND l_comment LIKE '%ly%'",
}


def report(bench: Bench) -> None:
    path = literal(bench.scratch / "lineitem.csv")
    external = f"CREATE EXTERNAL TABLE t STORED AS CSV LOCATION {path};"
    header("CSV: lineitem at scale 1", "query", "shapql's reader s", "DataFusion's s", "ratio")
    with bench.duckdb(1) as connection:
        connection.execute(f"COPY lineitem TO {path}; CREATE VIEW t AS FROM lineitem")
        for name, query in QUERIES.items():
            (expected,) = one_row(connection, query)
            ours, theirs = [], []
            for _ in range(bench.runs):
                theirs.append(bench.shapql(1, external + query))
                ours.append(bench.shapql(1, query.replace("FROM t", f"FROM {path}")))
            (found,) = one_row(connection, f"FROM {literal(bench.result)}")
            require(math.isclose(found, expected), f"{name}: {found}, not {expected}")
            seconds, base = median(ours).seconds, median(theirs).seconds
            line(name, f"{seconds:.2f}", f"{base:.2f}", f"{seconds / base:.2f}")
