"""The innermost loop of a search: a small matrix product that never leaves the registers.

BLAS would pack both operands for every call and write every score to memory, which for the short
vectors and scattered rows of a search takes as long again as the arithmetic. `vector_tile` is
written in LLVM's vectors and has run only on x86-64, so other processors take `plain_tile`.

The tile is in float32. On real features, bfloat16 saved an eighth of a search but lost 5% of the
best edges. 16-bit integers saved a quarter, but the bound would still need this kernel beside them.
"""

import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic


def _columns() -> int:
    """The floats in two vector registers of the processor that Numba compiles and caches for."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return 32 if "+avx512f" in features.split(",") else 16


# A tile's sums fill twelve registers. That keeps both multipliers busy, with room for operands.
ROWS, COLUMNS = 6, _columns()
HITS = np.dtype(f"u{COLUMNS // 8}")

_VECTOR = ir.VectorType(ir.FloatType(), COLUMNS)


@intrinsic
def vector_tile(
    _: Any, u: Any, rows: Any, panel: Any, row_floor: Any, col_floor: Any, scores: Any, hits: Any
) -> Any:
    """scores[r, c] = Σ_d u[rows[r], d] panel[d, c], for ROWS rows and COLUMNS columns.

    Bit c of hits[r] is set where the score exceeds row_floor[rows[r]] or col_floor[c]. Returns
    whether any is. The arrays are contiguous: `rows` int64, `hits` HITS, the others float32.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        u, rows, panel, row_floor, col_floor, scores, hits = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        dims = builder.extract_value(u.shape, 1)

        def at(pointer: Any, offset: Any) -> Any:
            return builder.gep(pointer, [dims.type(offset) if isinstance(offset, int) else offset])

        def vector_at(pointer: Any, offset: Any) -> Any:
            return builder.bitcast(at(pointer, offset), _VECTOR.as_pointer())

        def spread(pointer: Any) -> Any:
            lane = ir.IntType(32)
            first = builder.insert_element(_VECTOR(None), builder.load(pointer), lane(0))
            return builder.shuffle_vector(first, first, ir.VectorType(lane, COLUMNS)(None))

        cells = [builder.load(at(rows.data, r)) for r in range(ROWS)]
        starts = [at(u.data, builder.mul(cell, dims)) for cell in cells]
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in cells]
        with cgutils.for_range(builder, dims) as loop:
            offset = builder.mul(loop.index, dims.type(COLUMNS))
            column = builder.load(vector_at(panel.data, offset), align=4)
            for start, total in zip(starts, sums, strict=True):
                product = builder.fmul(spread(at(start, loop.index)), column, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)

        floors = builder.load(vector_at(col_floor.data, 0), align=4)
        any_hit = ir.IntType(COLUMNS)(0)
        for r, (cell, total) in enumerate(zip(cells, sums, strict=True)):
            score = builder.load(total)
            builder.store(score, vector_at(scores.data, r * COLUMNS), align=4)
            above_row = builder.fcmp_ordered(">", score, spread(at(row_floor.data, cell)))
            above = builder.or_(above_row, builder.fcmp_ordered(">", score, floors))
            bits = builder.bitcast(above, ir.IntType(COLUMNS))
            builder.store(bits, at(hits.data, r))
            any_hit = builder.or_(any_hit, bits)
        return builder.icmp_unsigned("!=", any_hit, any_hit.type(0))

    return types.boolean(u, rows, panel, row_floor, col_floor, scores, hits), build


@njit(cache=True, nogil=True, fastmath={"contract"})
def plain_tile(
    u: Any, rows: Any, panel: Any, row_floor: Any, col_floor: Any, scores: Any, hits: Any
) -> bool:
    """`vector_tile` in plain loops."""
    width, any_hit = panel.shape[1], np.int64(0)
    for r in range(ROWS):
        cell, bits = rows[r], np.int64(0)
        scores[r] = 0
        for d in range(u.shape[1]):
            factor = u[cell, d]
            for c in range(width):
                scores[r, c] += factor * panel[d, c]
        for c in range(COLUMNS):
            bits |= int(scores[r, c] > min(row_floor[cell], col_floor[c])) << c
        hits[r] = bits
        any_hit |= bits
    return bool(any_hit)


tile = vector_tile if platform.machine().lower() in ("x86_64", "amd64") else plain_tile
