"""One step towards the solve with mild weights."""

from fastkr.backends.loops.intrinsics import Reals, lanes, local, store, zeros
from fastkr.backends.loops.vectors import load_some, store_some
from fastkr.backends.runtime.jit import compiled


@compiled()
def relax(
    data: Reals, weights: Reals, alpha: Reals, last_alpha: Reals, current: Reals, last: Reals,
    views: int, width: int, unit: float, nu: float, pace: float, sums: Reals,
) -> None:  # fmt: skip
    n, room = lanes(data), local(data)
    for i in range(4):
        sums[i] = 0
    for view in range(views):
        own = zeros(data), zeros(data), zeros(data), zeros(data)
        for column in range(0, width, n):
            j, left = view * width + column, width - column
            y, w = load_some(data + j, left, 1), load_some(weights + j, left, 1)
            a, r = load_some(alpha + j, left, 1), load_some(current + j, left, 1)
            before, change = load_some(last + j, left, 1), a - load_some(last_alpha + j, left, 1)
            coming = y + (w - unit) / (w + unit) * (a * (2 * nu) + y - r)
            store_some(last + j, left, 1, before + (coming - before) * pace)
            own = (
                own[0] + change * (r - before),
                own[1] + change * change,
                own[2] + a * r,
                own[3] + a * a,
            )
        for i in range(4):
            store(room, own[i])
            for lane in range(n):
                sums[i] += room[lane]
