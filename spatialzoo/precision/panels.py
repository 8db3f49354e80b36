"""The dense work on one panel of a Cholesky factor, which is a column-major block.

With the panel's diagonal block L₁₁, the block L₂₁ below it, and the rest of the matrix A₂₂:

    L₁₁ = chol(A₁₁),   L₂₁ = A₂₁ L₁₁⁻ᵀ,   A₂₂ ← A₂₂ − L₂₁ L₂₁ᵀ

Run backwards, this turns a gradient L̄ with respect to the factor into the symmetric gradient S
with respect to the matrix. For the log-determinant S is the inverse, on the factor's pattern,
and the steps are Takahashi's recursion. The `front` is a dense copy of L₂₁L₂₁ᵀ, or of S₂₂.
"""

import numpy as np

from spatialzoo.precision.lanes import (
    HAS_MASKS,
    IN_ONE_REGISTER,
    LANES,
    flushed,
    load,
    store,
    total,
    zeros,
)
from spatialzoo.precision.native import Pointer, at, dgemm, dsymm, dsyrk, inlined, subroutine

# Panels are worked by small matrix products, which BLAS does ten times as fast as small solves.
LOWER = LEFT = np.uint8(ord("L"))
PLAIN, TRANSPOSED = np.uint8(ord("N")), np.uint8(ord("T"))
BLAS_PRODUCTS = 3000 if HAS_MASKS else 100  # with fewer, a call to BLAS costs more than it saves
UNDERFLOW = 1e-150  # products of smaller entries are subnormal, which is many times as slow
BLOCK, STRIP, SMALL = 4, 24, 200  # columns done together; columns to a product; rows
FEW_ROWS = 16 if HAS_MASKS else 100  # in a panel, for which substitution is faster one by one
LITTLE_WORK = 0 if IN_ONE_REGISTER else 400  # products, which are done faster one by one
TINY = 3  # columns or rows, of which so few are done faster one by one


@subroutine
def _multiply(shape: tuple, a: tuple, b: tuple, c: tuple, subtract: bool) -> None:
    """C = AB, or else C −= AB. For `shape` (m, n, k), C is m × n.

    A and C are each a pointer and a column's stride. B has a row's stride too, and one of its two
    is 1.
    """
    (m, n, k), (left, lda), (right, down, across), (out, ldc) = shape, a, b, c
    if m * n * k > BLAS_PRODUCTS:
        form, sign, kept = PLAIN if down == 1 else TRANSPOSED, 1.0 - 2 * subtract, 1.0 * subtract
        dgemm((PLAIN, form, m, n, k, sign, left, lda, right, down * across, kept, out, ldc))
        return
    for j in range(0, n, BLOCK):
        last = min(n - j, BLOCK) - 1  # in a short block, it stands in for the missing columns
        one, two = min(1, last), min(2, last)
        for i in range(0, m, LANES):
            s0 = s1 = s2 = s3 = zeros()
            for p in range(k):
                x, row = load(at(left, p * lda + i), m - i), at(right, p * down + j * across)
                s0, s1 = s0 + x * row[0], s1 + x * row[one * across]
                s2, s3 = s2 + x * row[two * across], s3 + x * row[last * across]
            first = at(out, j * ldc + i)
            c1, c2, c3 = at(first, one * ldc), at(first, two * ldc), at(first, last * ldc)
            if subtract:
                s0, s1 = load(first, m - i) - s0, load(c1, m - i) - s1
                s2, s3 = load(c2, m - i) - s2, load(c3, m - i) - s3
            store(first, m - i, s0)
            store(c1, m - i, s1)
            store(c2, m - i, s2)
            store(c3, m - i, s3)


@inlined
def factor_by_loops(block: Pointer, width: int, height: int, ld: int) -> None:
    for c in range(width):
        column = at(block, c * ld)
        for p in range(c):
            earlier = at(block, p * ld)
            weight = earlier[c]
            for i in range(c, height):
                column[i] -= weight * earlier[i]
        pivot = np.sqrt(column[c])
        column[c] = pivot
        scale = 1 / pivot
        for i in range(c + 1, height):
            entry = column[i] * scale
            column[i] = 0 if abs(entry) < UNDERFLOW else entry


@inlined
def times_pivot(logs: float, product: float, pivot: float) -> tuple[float, float]:
    """A product of pivots, held as exp(logs) × product. A logarithm of each would cost far more."""
    product *= pivot
    return (logs, product) if 1e-100 < product < 1e100 else (logs + np.log(product), 1.0)


@inlined
def _factor_block(block: Pointer, height: int, ld: int) -> None:
    """Four columns, in one pass."""
    a, b, c, d = block, at(block, ld), at(block, 2 * ld), at(block, 3 * ld)
    factor_by_loops(block, BLOCK, BLOCK, ld)
    ra, rb, rc, rd = 1 / a[0], 1 / b[1], 1 / c[2], 1 / d[3]
    for i in range(BLOCK, height, LANES):
        n = height - i
        w = flushed(load(at(a, i), n) * ra, UNDERFLOW)
        x = flushed((load(at(b, i), n) - w * a[1]) * rb, UNDERFLOW)
        y = flushed((load(at(c, i), n) - w * a[2] - x * b[2]) * rc, UNDERFLOW)
        z = flushed((load(at(d, i), n) - w * a[3] - x * b[3] - y * c[3]) * rd, UNDERFLOW)
        store(at(a, i), n, w)
        store(at(b, i), n, x)
        store(at(c, i), n, y)
        store(at(d, i), n, z)


@inlined
def _factor_few(block: Pointer, width: int, height: int, ld: int) -> None:
    factor_by_loops(block, width, width, ld)
    for c in range(width):
        column = at(block, c * ld)
        scale = 1 / column[c]
        for i in range(width, height, LANES):
            x = load(at(column, i), height - i)
            for p in range(c):
                x -= load(at(block, p * ld + i), height - i) * block[p * ld + c]
            store(at(column, i), height - i, flushed(x * scale, UNDERFLOW))


@subroutine
def factor(block: Pointer, width: int, height: int) -> None:
    """Recursive Cholesky, unrolled: each finished half is subtracted from the half after it."""
    for c in range(0, width, BLOCK):
        half, rest = c & -c, at(block, c * height + c)
        if half:
            done, shape = at(rest, -half * height), (height - c, min(half, width - c), half)
            _multiply(shape, (done, height), (done, height, 1), (rest, height), np.bool_(True))
        if c + BLOCK <= width:
            _factor_block(rest, height - c, height)
        else:
            _factor_few(rest, width - c, height - c, height)


@subroutine
def square_by_loops(block: Pointer, width: int, height: int, front: Pointer) -> None:
    below = height - width
    side = at(block, width)
    for j in range(below):
        for i in range(j, below):
            # Summing in memory stops the compiler from using gathers, which are slow here.
            entry = at(front, j * below + i)
            entry[0] = side[i] * side[j]
            for c in range(1, width):
                entry[0] += side[c * height + i] * side[c * height + j]


@subroutine
def square(block: Pointer, width: int, height: int, front: Pointer) -> None:
    """The lower triangle of L₂₁L₂₁ᵀ."""
    m, ld = height - width, height
    if m < TINY or 2 * width * m * m < LITTLE_WORK:
        square_by_loops(block, width, height, front)
    elif m > SMALL:
        dsyrk((LOWER, PLAIN, m, width, 1.0, at(block, width), ld, 0.0, front, m))
    else:
        step = STRIP if m * LANES * width > BLAS_PRODUCTS else LANES
        for j in range(0, m, step):
            side, out = at(block, width + j), at(front, j * m + j)
            shape = m - j, min(step, m - j), width
            _multiply(shape, (side, ld), (side, ld, 1), (out, m), np.bool_(False))


@inlined
def reverse_by_loops(
    block: Pointer, bar: Pointer, width: int, height: int, ld: int, front: Pointer
) -> None:
    """Turn some columns of L̄/2 into S, the last first."""
    below = height - width
    for c in range(width - 1, -1, -1):
        column, result = at(block, c * ld), at(bar, c * ld)
        for j in range(c + 1, height):
            known = at(bar, j * ld) if j < width else at(front, (j - width) * below - width)
            weight = column[j]
            across = known[j] * weight
            for i in range(j + 1, height):
                result[i] -= known[i] * weight
                across += known[i] * column[i]
            result[j] -= across
        scale, own = 1 / column[c], result[c]
        for i in range(c + 1, height):
            result[i] *= scale
            own -= result[i] * column[i]
        result[c] = own * scale


@inlined
def _reverse_block(block: Pointer, bar: Pointer, width: int, height: int, ld: int) -> None:
    """At most four columns. SL over the later columns is subtracted from their lower rows."""
    for c in range(width - 1, -1, -1):
        column, result = at(block, c * ld), at(bar, c * ld)
        scale = 1 / column[c]
        one, two, three = at(column, -min(c, 1) * ld), at(column, -min(c, 2) * ld), block
        s0 = s1 = s2 = s3 = zeros()
        for i in range(width, height, LANES):
            n = height - i
            x = load(at(result, i), n)
            for p in range(c + 1, width):
                x -= load(at(bar, p * ld + i), n) * column[p]
            x = x * scale
            store(at(result, i), n, x)
            s0, s1 = s0 + x * load(at(column, i), n), s1 + x * load(at(one, i), n)
            s2, s3 = s2 + x * load(at(two, i), n), s3 + x * load(at(three, i), n)
        result[c] -= total(s0)
        if c > 0:
            result[c - ld] -= total(s1)
        if c > 1:
            result[c - 2 * ld] -= total(s2)
        if c > 2:
            result[c - 3 * ld] -= total(s3)
    reverse_by_loops(block, bar, width, width, ld, bar)


@subroutine
def _mirror(matrix: Pointer, count: int, size: int, ld: int) -> None:
    """Copy the first columns of a lower triangle into the rows that match them."""
    for j in range(0, count - count % BLOCK, BLOCK):
        a = at(matrix, j * ld)
        b, c, d = at(a, ld), at(a, 2 * ld), at(a, 3 * ld)
        b[j], c[j], c[j + 1] = a[j + 1], a[j + 2], b[j + 2]
        d[j], d[j + 1], d[j + 2] = a[j + 3], b[j + 3], c[j + 3]
        for i in range(j + BLOCK, size):
            row = at(matrix, i * ld + j)
            row[0], row[1], row[2], row[3] = a[i], b[i], c[i], d[i]
    for j in range(count - count % BLOCK, count):
        for i in range(j + 1, size):
            matrix[i * ld + j] = matrix[j * ld + i]


@subroutine
def reverse(block: Pointer, bar: Pointer, width: int, height: int, front: Pointer) -> None:
    """Turn a panel of L̄/2 into S, given the lower triangle of S₂₂."""
    m, ld, side, side_bar = height - width, height, at(block, width), at(bar, width)
    if width == 1 or height <= 2 * TINY or width * height * height < LITTLE_WORK:
        reverse_by_loops(block, bar, width, height, ld, front)
        return
    if m > SMALL:
        dsymm((LEFT, LOWER, m, width, -1.0, front, m, side, ld, 1.0, side_bar, ld))
    else:
        _mirror(front, m, m, m)
        _multiply((m, width, m), (front, m), (side, 1, ld), (side_bar, ld), np.bool_(True))
    for stop in range(width, 0, -BLOCK):
        first, later = max(stop - BLOCK, 0), width - stop
        n, own, out = stop - first, at(block, first * ld + first), at(bar, first * ld + first)
        if later:
            known, right, rest = at(bar, stop * ld + stop), at(own, n), at(out, n)
            _multiply(
                (later + m, n, later), (known, ld), (right, 1, ld), (rest, ld), np.bool_(True)
            )
            known, right = at(known, later), at(right, later)
            dgemm((TRANSPOSED, PLAIN, later, n, m, -1.0, known, ld, right, ld, 1.0, rest, ld))
        _reverse_block(own, out, n, height - first, ld)
        if first:
            _mirror(out, n, width - first, ld)


@inlined
def forward(block: Pointer, width: int, height: int, x: Pointer) -> None:
    """Substitution in one panel. Four columns share each pass over the rows below them."""
    done = 0
    while done + 4 <= width and height - done > FEW_ROWS:
        a = at(block, done * height + done)
        b, c, d, y = at(a, height), at(a, 2 * height), at(a, 3 * height), at(x, done)
        y[0] = p = y[0] * (1 / a[0])
        y[1] = q = (y[1] - a[1] * p) * (1 / b[1])
        y[2] = r = (y[2] - a[2] * p - b[2] * q) * (1 / c[2])
        y[3] = s = (y[3] - a[3] * p - b[3] * q - c[3] * r) * (1 / d[3])
        for i in range(4, height - done, LANES):
            n = height - done - i
            known = load(at(a, i), n) * p + load(at(b, i), n) * q
            known += load(at(c, i), n) * r + load(at(d, i), n) * s
            store(at(y, i), n, load(at(y, i), n) - known)
        done += 4
    for k in range(done, width):
        column = at(block, k * height)
        x[k] = solved = x[k] * (1 / column[k])
        for i in range(k + 1, height):
            x[i] -= column[i] * solved


@inlined
def backward(block: Pointer, width: int, height: int, x: Pointer) -> None:
    """The same for the panel's transpose."""
    left = width
    while left >= 4 and height > FEW_ROWS:
        left -= 4
        a = at(block, left * height + left)
        b, c, d, y = at(a, height), at(a, 2 * height), at(a, 3 * height), at(x, left)
        p = q = r = s = zeros()
        for i in range(4, height - left, LANES):
            n = height - left - i
            known = load(at(y, i), n)
            p, q = p + load(at(a, i), n) * known, q + load(at(b, i), n) * known
            r, s = r + load(at(c, i), n) * known, s + load(at(d, i), n) * known
        y[3] = (y[3] - total(s)) * (1 / d[3])
        y[2] = (y[2] - total(r) - c[3] * y[3]) * (1 / c[2])
        y[1] = (y[1] - total(q) - b[3] * y[3] - b[2] * y[2]) * (1 / b[1])
        y[0] = (y[0] - total(p) - a[3] * y[3] - a[2] * y[2] - a[1] * y[1]) * (1 / a[0])
    for k in range(left - 1, -1, -1):
        column, rest = at(block, k * height), x[k]
        for i in range(k + 1, height):
            rest -= column[i] * x[i]
        x[k] = rest * (1 / column[k])
