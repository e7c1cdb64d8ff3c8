"""Splits a data budget among vendors, by what each adds to a report.

The report counts the restaurants that have both an address and a rating. Vendors overlap, and
one's ratings are of use only with another's addresses, so paying by the row would be unfair.
"""

import polars

import shapql

BUDGET = 12_000

addresses = polars.DataFrame(
    {
        "vendor": ["Atlas"] * 4 + ["Compass"] * 3,
        "restaurant": [1, 2, 3, 4, 3, 4, 5],
    }
)
ratings = polars.DataFrame(
    {
        "vendor": ["Tastebud"] * 4 + ["Compass"] + ["Bulkdata"] * 6,
        "restaurant": [1, 2, 3, 5, 4, 1, 6, 7, 8, 9, 10],
    }
)

session = shapql.Session()
session.register("addresses", addresses)
session.register("ratings", ratings)
values = session.sql(
    """
    EXPLAIN SHAPLEY (ENDOGENOUS (addresses BY vendor, ratings BY vendor), EXACT)
    SELECT COUNT(DISTINCT restaurant) AS covered FROM addresses JOIN ratings USING (restaurant)
    """
)

for row in values.to_dicts():
    price = BUDGET * row["shapley"] / row["covered"]
    print(f"{row['player']:10}{row['fraction']:>5} of {row['covered']} restaurants {price:8,.0f}")
