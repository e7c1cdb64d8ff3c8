"""`diff --dbt` on the manifests that dbt itself writes for the project in the folder `dbt`."""

import csv
import os
import shutil
import subprocess
from pathlib import Path

import duckdb
import pytest

from conftest import run

TOTAL = "SELECT SUM(amount) AS revenue FROM orders"
ROWS = """CREATE SCHEMA raw;
    CREATE TABLE raw.orders AS FROM (VALUES
        (1, 1, 'paid', 'EUR', 100), (2, 2, 'returned', 'NOK', 80),
        (3, 9, 'paid', 'EUR', 2000), (4, 1, 'cancelled', 'EUR', 7), (5, 2, 'paid', 'NOK', 8))
        t (id, customer_id, status, currency, price);
    CREATE TABLE raw.customers AS FROM (VALUES (1, 'DE'), (2, 'NO')) t (id, country)"""


def dbt(project, *arguments):
    command = ["dbt", *arguments]
    done = subprocess.run(command, cwd=project, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    """A folder with the project before and after two edits, and a customer loaded twice."""
    root = tmp_path_factory.mktemp("dbt")
    old = shutil.copytree(Path(__file__).with_name("dbt"), root / "old")
    duckdb.connect(old / "boatyard.duckdb").execute(ROWS).close()
    dbt(old, "build", "--exclude", "scores")
    dbt(old, "parse", "--target-path", "parsed")
    dbt(old, "compile", "--target-path", "appending")
    dbt(old, "compile", "--full-refresh")
    new = shutil.copytree(old, root / "new", ignore=shutil.ignore_patterns("target"))
    edit(new / "models/stg_orders.sql", "<> 'cancelled'", "= 'paid'")
    edit(new / "models/orders.sql", "join {{ ref('stg_c", "left join {{ ref('stg_c")
    dbt(new, "compile", "--full-refresh")
    duckdb.connect(new / "boatyard.duckdb").execute(
        "INSERT INTO raw.customers VALUES (1, 'AT')"
    ).close()
    return root


def diff(root, *arguments, old="old/target", status=0):
    manifests = ["--dbt", f"{old}/manifest.json", "new/target/manifest.json"]
    return run("diff", *manifests, *arguments, cwd=root, status=status)


def values(done):
    rows = csv.DictReader(done.stdout.splitlines())
    return {row["table_name"]: float(row["shapley"]) for row in rows}


def test_each_models_edit_gets_its_part(versions):
    done = diff(versions, "-d", "old/boatyard.duckdb", "-c", TOTAL)
    assert values(done) == {"orders": 2000, "stg_orders": -10}
    assert "warning" not in done.stderr


def test_the_sources_can_be_files(versions):
    (versions / "files").mkdir()
    with duckdb.connect(versions / "old/boatyard.duckdb", read_only=True) as connection:
        for table in ["raw.orders", "raw.customers", "main.rates"]:
            connection.sql(f"FROM {table}").to_csv(f"{versions}/files/{table.split('.')[1]}.csv")
    assert values(diff(versions, "-d", "files", "-c", TOTAL)) == {"orders": 2000, "stg_orders": -10}
    (versions / "files/customers.csv").unlink()
    message = diff(versions, "-d", "files", "-c", TOTAL, status=1).stderr
    assert "the model `stg_customers` reads the source `shop.customers`" in message


@pytest.mark.skipif("SHAPQL_POSTGRES" not in os.environ, reason="run under tests/with-postgres")
def test_the_sources_can_be_in_postgresql(versions):
    import psycopg2

    address = os.environ["SHAPQL_POSTGRES"]
    rates = (
        "CREATE TABLE rates AS SELECT * FROM (VALUES ('EUR', 1), ('NOK', 0.125)) t (currency, rate)"
    )
    with psycopg2.connect(address) as connection:
        connection.cursor().execute(f"{ROWS.replace('AS FROM', 'AS SELECT * FROM')}; {rates}")
    try:
        assert values(diff(versions, "-d", address, "-c", TOTAL)) == {
            "orders": 2000,
            "stg_orders": -10,
        }
    finally:
        with connection:
            connection.cursor().execute("DROP SCHEMA raw CASCADE; DROP TABLE rates")
        connection.close()


def test_a_digest_of_edits_and_data_fails_a_build(versions):
    databases = ["old/boatyard.duckdb", "new/boatyard.duckdb", "-c", TOTAL]
    assert values(diff(versions, *databases, "--fail-above", "2090"))["customers"] == 100
    done = diff(versions, *databases, "-o", "digest.md", "--fail-above", "5%", status=3)
    assert "more than --fail-above 5%" in done.stderr
    digest = (versions / "digest.md").read_text()
    assert "| `status <> 'cancelled'` | `status = 'paid'` |" in digest
    assert "customer_id was unique" in digest and "+100 of the change of +2090" in digest


@pytest.mark.parametrize(
    ("old", "model", "message"),
    [
        ("old/parsed", "orders", "is not compiled in old/parsed/manifest.json"),
        ("old/appending", "ledger", "the model `ledger` is compiled in old/appending"),
        ("old/target", "scores", "the Python model `scores`"),
        ("old/target", "ordrs", "did you mean `orders`"),
    ],
)
def test_a_model_that_cannot_be_run_is_named(versions, old, model, message):
    query = ["-d", "old/boatyard.duckdb", "-c", f"SELECT SUM(amount) FROM {model}"]
    assert message in diff(versions, *query, old=old, status=1).stderr


def test_an_incremental_model_is_taken_in_full(versions):
    done = diff(versions, "-d", "old/boatyard.duckdb", "-c", "SELECT SUM(amount) FROM ledger")
    assert values(done) == {"orders": 2000, "stg_orders": -10}
    assert "the model `ledger` is incremental" in done.stderr
