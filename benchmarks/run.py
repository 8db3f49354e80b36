"""Measure spatialzoo beside each peer that is installed, and print the table for the docs.

    python benchmarks/run.py [NAME ...]

It needs Linux. Every side runs on one thread, in a process of its own.
"""

import argparse
import os

os.environ.update(OMP_NUM_THREADS="1", OMP_THREAD_LIMIT="1", OPENBLAS_NUM_THREADS="1")

import numpy  # noqa: F401 (loads the BLAS that is asked below)
from threadpoolctl import threadpool_info

# The peers' OpenBLAS may be too old to know the processor, and would then use its slowest kernels.
# It must be told before PyMC is imported, since that loads CHOLMOD.
os.environ.update(
    ("OPENBLAS_CORETYPE", x["architecture"]) for x in threadpool_info() if "architecture" in x
)

import against_samplers as samplers
import against_tmb as tmb
import sparse_op
import waiting
from harness import print_table

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(tmb.rutting_tmb, samplers.rutting, samplers.tunnel, samplers.glasgow, samplers.scotland),
        *(samplers.new_york, samplers.crashes_jags, samplers.crashes_dense, tmb.gulf),
        *(sparse_op.factorisation, sparse_op.line, samplers.engines, waiting.growth, waiting.waits),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", choices=list(BENCHMARKS), help="by default, all")
    names = parser.parse_args().names or BENCHMARKS
    print_table({name: BENCHMARKS[name] for name in names})


if __name__ == "__main__":
    main()
