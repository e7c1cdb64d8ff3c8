//! A query for each construct of everyday metrics, with holes for the generator to fill.
//!
//! `@` is a random table, `#` one of its columns, `?` a comparison and `%` a small number. `JOINED` is
//! one table or a join, as `x`. `«ours¦SQLite's»` stands where the two differ; SQLite must be told to
//! break ties by row id. `true` marks a value game.

pub const CONSTRUCTS: &[(&str, bool)] = &[
    // Ratios and statistics.
    ("SELECT 100.0 * SUM(x.a) / NULLIF(SUM(ABS(x.b)), 0) AS v FROM JOINED", true),
    (
        "SELECT x.# AS k0, 1.0 * COUNT(*) FILTER (WHERE x.a ? x.b) / COUNT(*) AS v FROM JOINED GROUP BY 1",
        true,
    ),
    ("SELECT ROUND(1.0 * (SUM(x.a) - SUM(x.b)) / COUNT(x.b), 1) AS v FROM JOINED", true),
    ("SELECT VAR_SAMP(x.#) + 2 * VAR_POP(x.#) AS v FROM JOINED", true),
    ("SELECT STDDEV(x.#) AS v FROM JOINED", true),
    ("SELECT COVAR_SAMP(x.a, x.b) AS v FROM JOINED", true),
    ("SELECT CORR(x.a, x.b) AS v FROM (SELECT * FROM r UNION ALL SELECT * FROM s) x", true),
    ("SELECT REGR_SLOPE(x.a, x.b) AS v FROM (SELECT * FROM r UNION ALL SELECT * FROM t) x", true),
    ("SELECT MEDIAN(x.#) AS v FROM JOINED", true),
    (
        "SELECT «PERCENTILE_CONT(0.3) WITHIN GROUP (ORDER BY a DESC)¦QUANTILE(a, 0.7)» AS v FROM (SELECT a FROM r UNION ALL SELECT b FROM s) x",
        true,
    ),
    ("SELECT MEDIAN(n) AS v FROM (SELECT SUM(x.b) AS n FROM JOINED GROUP BY x.a) y", true),
    ("SELECT SQRT(COUNT(*) + 1) + FLOOR(AVG(x.#)) AS v FROM JOINED", true),
    // Thresholds.
    ("SELECT x.# AS k0 FROM JOINED GROUP BY 1 HAVING COUNT(*) ? %", false),
    ("SELECT 1 AS k0 FROM JOINED «¦GROUP BY ''» HAVING SUM(x.#) ? %", false),
    (
        "SELECT SUM(n) AS v FROM (SELECT SUM(x.b) AS n FROM JOINED GROUP BY x.a HAVING SUM(x.b) ? %) y",
        true,
    ),
    // Ranks.
    (
        "SELECT SUM(b) AS v FROM (SELECT b, ROW_NUMBER() OVER (PARTITION BY # ORDER BY a DESC NULLS LAST«¦, rowid») AS n FROM @) y WHERE n ? %",
        true,
    ),
    (
        "SELECT b AS k0 FROM (SELECT x.b, RANK() OVER (ORDER BY x.a NULLS FIRST) AS n FROM JOINED) y WHERE n ? %",
        false,
    ),
    (
        "SELECT AVG(b) AS v FROM (SELECT x.b, DENSE_RANK() OVER (ORDER BY x.# NULLS LAST) AS n FROM JOINED) y WHERE n <= 2",
        true,
    ),
    (
        "SELECT a AS k0, b AS k1 FROM «r QUALIFY ROW_NUMBER() OVER (ORDER BY b NULLS LAST) <= 2¦(SELECT * FROM r ORDER BY b NULLS LAST, rowid LIMIT 2)»",
        false,
    ),
    (
        "«SELECT DISTINCT ON (a) a AS k0, b AS k1 FROM s ORDER BY a, b DESC NULLS FIRST¦SELECT a, b FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY a ORDER BY b DESC NULLS FIRST) AS n FROM s) WHERE n = 1»",
        false,
    ),
    (
        "SELECT SUM(c) AS v FROM (SELECT x.a + z.b AS c FROM @ x, @ z WHERE x.# ? z.# ORDER BY x.b NULLS LAST«¦, x.rowid, z.rowid» LIMIT % OFFSET %) y",
        true,
    ),
    ("SELECT SUM(b) AS v FROM (SELECT b FROM @ «¦ORDER BY rowid» LIMIT 2) y", true),
    (
        "SELECT a AS k0 FROM (SELECT x.a FROM JOINED GROUP BY x.a ORDER BY SUM(x.b) DESC NULLS LAST«¦, x.a NULLS LAST» LIMIT 2) y",
        false,
    ),
    (
        "SELECT a AS k0, n AS k1 FROM (SELECT a, NTILE(2) OVER (ORDER BY b NULLS LAST«¦, rowid») AS n FROM @) y",
        false,
    ),
    (
        "SELECT SUM(p + c) AS v FROM (SELECT PERCENT_RANK() OVER (ORDER BY b NULLS LAST) AS p, CUME_DIST() OVER (ORDER BY a NULLS LAST) AS c FROM @) y",
        true,
    ),
    // Window aggregates and neighbours.
    (
        "SELECT x.a AS k0, 1.0 * COUNT(*) / SUM(COUNT(*)) OVER () AS v FROM JOINED GROUP BY x.a HAVING MAX(x.b) > 0",
        true,
    ),
    (
        "SELECT x.a AS k0, RANK() OVER (ORDER BY COUNT(x.b) DESC) AS v FROM JOINED GROUP BY x.a",
        true,
    ),
    (
        "SELECT COUNT(*) AS v FROM (SELECT x.b, AVG(x.b) OVER (PARTITION BY x.a) AS m FROM JOINED) y WHERE b ? m",
        true,
    ),
    (
        "SELECT MAX(m) AS v FROM (SELECT SUM(x.b) OVER (ORDER BY x.a NULLS LAST) AS m FROM JOINED) y",
        true,
    ),
    (
        "SELECT SUM(m) AS v FROM (SELECT AVG(b) OVER (ORDER BY a NULLS LAST«¦, rowid» ROWS BETWEEN 1 PRECEDING AND % FOLLOWING) AS m FROM @) y",
        true,
    ),
    (
        "SELECT SUM(m * n) AS v FROM (SELECT MIN(b) OVER (ORDER BY a NULLS LAST«¦, rowid» ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS m, COUNT(b) OVER (ORDER BY a NULLS LAST«¦, rowid» ROWS UNBOUNDED PRECEDING) AS n FROM @) y",
        true,
    ),
    (
        "SELECT SUM(ABS(b - p)) AS v FROM (SELECT b, LAG(b) OVER (ORDER BY a NULLS LAST«¦, rowid») AS p FROM @) y",
        true,
    ),
    (
        "SELECT p AS k0 FROM (SELECT LEAD(b, %, 7) OVER (PARTITION BY a > 0 ORDER BY b NULLS LAST«¦, rowid») AS p FROM @) y",
        false,
    ),
    (
        "SELECT a AS k0, SUM(b) - LAG(SUM(b)) OVER (ORDER BY a NULLS LAST) AS v FROM (SELECT * FROM r UNION ALL SELECT * FROM s) x GROUP BY a",
        true,
    ),
    (
        "SELECT SUM(f) AS v FROM (SELECT FIRST_VALUE(b) OVER (ORDER BY a NULLS LAST«¦, rowid») AS f FROM @) y",
        true,
    ),
    // Grouping sets, lists and lateral joins.
    (
        "«SELECT a AS k0, b AS k1, GROUPING(a, b) AS k2, COUNT(*) AS v FROM r GROUP BY ROLLUP (a, b)¦SELECT a, b, 0, COUNT(*) FROM r GROUP BY a, b UNION ALL SELECT a, NULL, 1, COUNT(*) FROM r GROUP BY a UNION ALL SELECT NULL, NULL, 3, COUNT(*) FROM r»",
        true,
    ),
    (
        "«SELECT a AS k0, GROUPING(a) AS k1, COALESCE(AVG(b), 9) AS v FROM s GROUP BY CUBE (a)¦SELECT a, 0, COALESCE(AVG(b), 9) FROM s GROUP BY a UNION ALL SELECT NULL, 1, COALESCE(AVG(b), 9) FROM s»",
        true,
    ),
    (
        "SELECT SUM(n + 1) AS v FROM («SELECT COUNT(a) AS n FROM t GROUP BY GROUPING SETS ((a), (b), (a), ())¦SELECT COUNT(a) AS n FROM t GROUP BY a UNION ALL SELECT COUNT(a) FROM t GROUP BY a UNION ALL SELECT COUNT(a) FROM t GROUP BY b UNION ALL SELECT COUNT(a) FROM t») y",
        true,
    ),
    (
        "SELECT DISTINCT u AS k0 FROM («SELECT UNNEST([a, b]) AS u FROM r¦SELECT a AS u FROM r UNION ALL SELECT b FROM r») y JOIN s ON u = s.#",
        false,
    ),
    (
        "SELECT AVG(u) AS v FROM («SELECT UNNEST([a, b]) AS u FROM t¦SELECT a AS u FROM t UNION ALL SELECT b FROM t») y",
        true,
    ),
    (
        "SELECT SUM(m) AS v FROM «r x LEFT JOIN LATERAL (SELECT b AS m FROM s WHERE s.a >= x.a ORDER BY b NULLS LAST LIMIT 1) y ON true¦(SELECT (SELECT b FROM s WHERE s.a >= x.a ORDER BY b NULLS LAST LIMIT 1) AS m FROM r x)»",
        true,
    ),
    (
        "SELECT x.b AS k0 FROM r x«, LATERAL (SELECT COUNT(*) AS n FROM t WHERE t.a = x.a) y WHERE n¦ WHERE (SELECT COUNT(*) FROM t WHERE t.a = x.a)» ? 1",
        false,
    ),
    // Subqueries and set operations.
    (
        "SELECT a AS k0 FROM @ x WHERE b ? (SELECT b FROM @ z WHERE z.a = x.a ORDER BY b DESC NULLS LAST LIMIT 1)",
        false,
    ),
    ("SELECT COUNT(*) AS v FROM @ x WHERE (a, b) IN (SELECT #, # «AS c¦» FROM @)", true),
    ("SELECT a AS k0 FROM @ x WHERE (a, b) NOT IN (SELECT b, a FROM @)", false),
    (
        "SELECT COUNT(*) AS v FROM (SELECT a«¦, ROW_NUMBER() OVER (PARTITION BY a)» FROM r EXCEPT «ALL¦» SELECT b«¦, ROW_NUMBER() OVER (PARTITION BY b)» FROM s) y",
        true,
    ),
    (
        "SELECT SUM(a) AS v FROM (SELECT a«¦, ROW_NUMBER() OVER (PARTITION BY a)» FROM r INTERSECT «ALL¦» SELECT a«¦, ROW_NUMBER() OVER (PARTITION BY a)» FROM t) y",
        true,
    ),
    ("SELECT a AS k0, COUNT(*) AS v FROM r FULL JOIN s USING (a) GROUP BY a", true),
    (
        "SELECT COUNT(*) AS v FROM @ x WHERE a >= (SELECT «LENGTH(CAST(MAX(b) AS TEXT))¦LENGTH(MAX(b))» FROM @)",
        true,
    ),
    (
        "SELECT COUNT(*) AS v FROM @ x WHERE «to_timestamp(a) >= (SELECT MAX(to_timestamp(b)) - INTERVAL '1 second' FROM s)¦a >= (SELECT MAX(b) - 1 FROM s)»",
        true,
    ),
    // What can only be run again.
    ("SELECT BIT_XOR(x.#) AS v FROM JOINED", true),
    (
        "WITH RECURSIVE c (n) AS (SELECT «CAST(1 AS BIGINT)¦1» UNION SELECT b FROM c JOIN r ON a = n) SELECT n AS k0 FROM c",
        false,
    ),
];
