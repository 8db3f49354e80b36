"""The `spatialzoo` command."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="spatialzoo", description="Bayesian spatial models.")
    demo = parser.add_subparsers(required=True).add_parser("demo", help="fit a real example")
    demo.add_argument("--output", type=Path, default=Path("spatialzoo-demo"), help="a folder")
    options = parser.parse_args(arguments)
    from spatialzoo.cli.demo import run_demo

    return run_demo(options.output)
