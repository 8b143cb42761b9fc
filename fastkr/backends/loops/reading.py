"""From the caller's views to the solver's."""

from fastkr.backends.loops.intrinsics import Reals, lanes, local, prefetch, store, zeros
from fastkr.backends.loops.vectors import load_some, store_some
from fastkr.backends.runtime.jit import compiled


@compiled()
def read_rays(
    start: int, stop: int, stack: Reals, slices: int, slice_step: int, views: int, view_step: int,
    width: int, factor: float, out: Reals, lead: int, stride: int, squares: Reals,
) -> None:  # fmt: skip
    sums = local(out)
    for view in range(start, stop):
        for index in range(slices):
            source = stack + (index * slice_step + view * view_step)
            target, partial = out + (index * views + view) * stride, zeros(out)
            for j in range(lead):
                target[j] = 0
            for j in range(0, width, lanes(out)):
                rays = load_some(source + j, width - j, 1) * factor
                prefetch(source + (j + slice_step))
                prefetch(target + (lead + j + views * stride))
                store_some(target + (lead + j), width - j, 1, rays)
                partial += rays * rays
            for j in range(lead + width, stride):
                target[j] = 0
            store(sums, partial)
            total = sums[0]
            for lane in range(1, lanes(out)):
                total += sums[lane]
            squares[index * views + view] = total
