-- Hierarchical, with an answer for each customer who has ordered, and few of them alike.
SELECT DISTINCT o_custkey
FROM orders JOIN lineitem ON l_orderkey = o_orderkey
