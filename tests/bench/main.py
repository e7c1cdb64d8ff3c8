"""Times shapql beside DuckDB and its peers, and checks every value that it times."""

import argparse
import tempfile
from pathlib import Path

import changes
import cluster
import defaults
import files
import lineages
import metrics
import peers
import provenance
import sources
import suites
import tpch
import workload
from measure import Bench

PARTS = ["workload", "defaults", "aggregates", "metrics", "changes", "tpch", "csv", "sources"]
PARTS += ["uncertain", "recursion", "kernel", "cluster"]
# These run only if their inputs are given.
PARTS += ["suites", "lineages", "provsql", "provsql-uncertain"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    parser.add_argument("--build", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--scales", nargs="+", type=float, default=[0.1, 1], help="of the workload")
    parser.add_argument("--runs", type=int, default=5, help="runs to take the median of")
    parser.add_argument("--data", type=Path, help="where to keep the generated tables")
    parser.add_argument(
        "--lineages", type=Path, help="a folder of NAME.dnf, with NAME.csv to check"
    )
    parser.add_argument(
        "--suites", nargs="+", type=Path, default=[], help="folders of tables and NAME.sql"
    )
    parser.add_argument("--max-nodes", type=int, help="for the lineages")
    parser.add_argument("--lexashap", type=Path, help="a checkout of LExaShap, for the lineages")
    parser.add_argument("--provsql", action="store_true", help="psql reaches a server with ProvSQL")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        data = args.data or args.build / "bench-data"
        bench = Bench(args.build / "release", data, Path(scratch), args.runs)
        if "workload" in args.only:
            workload.report(bench, args.scales)
        if "defaults" in args.only:
            defaults.report(bench)
        if "aggregates" in args.only:
            tpch.report_aggregates(bench)
        if "metrics" in args.only:
            metrics.report(bench)
        if "changes" in args.only:
            changes.report(bench)
        if "tpch" in args.only:
            tpch.report_all(bench)
        if "csv" in args.only:
            files.report(bench)
        if "sources" in args.only:
            sources.report(bench)
        if "uncertain" in args.only:
            provenance.report_uncertain(bench)
        if "recursion" in args.only:
            provenance.report_recursion(bench)
        if "kernel" in args.only:
            lineages.report_kernel(bench)
        if "cluster" in args.only:
            cluster.report(bench, args.scales)
        for folder in args.suites if "suites" in args.only else []:
            suites.report(bench, folder)
        if "lineages" in args.only and args.lineages:
            ours = lineages.report_folder(bench, args.lineages, args.max_nodes)
            if args.lexashap:
                peers.report_lexashap(args.lexashap, ours)
        for part in ["provsql", "provsql-uncertain"]:
            if part in args.only and args.provsql:
                peers.report_provsql(bench, is_uncertain=part != "provsql")


if __name__ == "__main__":
    main()
