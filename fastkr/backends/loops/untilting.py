"""From rays that climb as they cross the object to level ones. Each lane is an angular mode.

A "pair" is a vector of real parts and one of imaginary parts. A table of taps has a row for each of
`PHASES` + 1 fractions of a sample. The FFT only has the sign +, so a synthesis negates its indices.
"""

from fastkr.backends.loops.fft import transform
from fastkr.backends.loops.intrinsics import (
    Indices,
    Lanes,
    Reals,
    clear,
    copy,
    even_lanes,
    if_less,
    lanes,
    larger,
    load,
    lower_halves,
    odd_lanes,
    smaller,
    store,
    upper_halves,
    zeros,
)
from fastkr.backends.runtime.jit import compiled, inlined
from fastkr.backends.taps import BLOCK, FILLED, NODES, PHASES, SINC_TAPS, WINDOW_TAPS

_INFINITY = float("inf")
_ONE_SIDED = 0.1  # the weight of a gap's bridge if it has one end only
_ROUNDER = 12582912.0  # 1.5 · 2²³: adding it rounds a float32 to a whole number


@inlined
def _read(line: Reals, stride: int, place: float, table: Reals, count: int) -> tuple[Lanes, Lanes]:
    """The pairs `stride` apart, at a place that is not negative. It reads count / 2 each way."""
    below = int(place)
    taps = table + int((place - below) * PHASES + 0.5) * count
    first = line + (below + 1 - count // 2) * stride
    re, im = zeros(line), zeros(line)
    for t in range(count):
        re += load(first + t * stride) * taps[t]
        im += load(first + (t * stride + lanes(line))) * taps[t]
    return re, im


@inlined
def _cosine_and_sine(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Within 1e-6, by least squares over a turn."""
    x = turns - ((turns + _ROUNDER) - _ROUNDER)
    y = x * x
    cosine = (
        (((y * -21.1463379 + 58.8422143) * y - 85.2845521) * y + 64.9300717) * y - 19.7390435
    ) * y + 1
    sine = (
        (((y * -12.2688599 + 41.2037436) * y - 76.5796879) * y + 81.5961388) * y - 41.3414194
    ) * y + 6.28318279
    return cosine, sine * x


@inlined
def _put(p: Reals, re: Lanes, im: Lanes, cosine: Lanes, sine: Lanes) -> None:
    store(p, re * cosine - im * sine)
    store(p + lanes(p), im * cosine + re * sine)


@inlined
def _put_back(p: Reals, re: Lanes, im: Lanes, cosine: Lanes, sine: Lanes) -> None:
    store(p, re * cosine + im * sine)
    store(p + lanes(p), im * cosine - re * sine)


@inlined
def _move(target: Reals, source: Reals, gain: float) -> None:
    store(target, load(source) * gain)
    store(target + lanes(target), load(source + lanes(target)) * gain)


@compiled()
def modes_to_mesh(
    spectrum: Reals, width: int, count: int, modes: Reals, groups: int, places: Reals, gains: Reals,
    skews: Reals, columns: int, table: Reals, out: Reals, line: Reals,
) -> None:  # fmt: skip
    """A row's (width, count) complex modes, read at the places, scaled, and turned by the skews."""
    n, pad = lanes(out), SINC_TAPS // 2
    pair, both = 2 * n, line + (width + 2 * pad) * 2 * n
    for group in range(groups):
        own = min(n, count - group * n)
        clear(both, pair)
        for j in range(-pad, width + pad):
            source = spectrum + 2 * (min(max(j, 0), width - 1) * count + group * n)
            if own < n:
                copy(both, source, 2 * own)
                source = both
            store(line + (j + pad) * pair, even_lanes(load(source), load(source + n)))
            store(line + ((j + pad) * pair + n), odd_lanes(load(source), load(source + n)))
        target, orders = out + group * columns * pair, load(modes + group * n)
        for j in range(columns):
            re, im = _read(line + pad * pair, pair, places[j], table, SINC_TAPS)
            cosine, sine = _cosine_and_sine(orders * skews[j])
            _put(target + j * pair, re, im, cosine * gains[j], sine * gains[j])


@compiled()
def mesh_to_modes(
    mesh: Reals, groups: int, columns: int, first: int, mirrored: Reals, spectrum: Reals
) -> None:
    """A row's columns from the first on, each plus its mirror image times `mirrored`."""
    n = lanes(mesh)
    pair, signs = 2 * n, load(mirrored)
    for group in range(groups):
        line = mesh + group * columns * pair
        for j in range(first, columns):
            own, other = line + j * pair, line + (columns - 1 - j) * pair
            re, im = load(own) + load(other) * signs, load(own + n) + load(other + n) * signs
            target = spectrum + ((j - first) * groups + group) * pair
            store(target, lower_halves(re, im))
            store(target + n, upper_halves(re, im))


@inlined
def _continued(
    line: Reals, rows: int, place: float, table: Reals, turned: Lanes, reach: float
) -> tuple[Lanes, Lanes]:
    """Beyond its ends a line is held, or else `turned` about them, which leaves no kink. What
    is turned is stretched, so that it comes from within `reach` of the end.
    """
    pair, end = 2 * lanes(line), min(max(place, 0), rows - 1)
    if end == place:
        return _read(line, pair, place, table, SINC_TAPS)
    back = end - (place - end) / (1 + ((place - end) / reach) ** 2) ** 0.5
    re, im = _read(line, pair, min(max(back, 0), rows - 1), table, SINC_TAPS)
    last = line + int(end) * pair
    held_re, held_im = load(last), load(last + lanes(line))
    return held_re + (held_re - re) * turned, held_im + (held_im - im) * turned


@compiled()
def rows_to_waves(
    mesh: Reals, rows: int, columns: int, heights: Reals, tapers: Reals, count: int, scales: Reals,
    shifts: Reals, table: Reals, plan: Indices, roots: Reals, highest: int, waves: Reals,
    stride: int, trended: Reals, reach: float, trends: Reals, scratch: Reals,
) -> None:  # fmt: skip
    """Resample each column, and keep the waves -highest to highest of its transform. The lanes
    that are `trended` go on rising beyond the ends, and first lose their mean rise."""
    n, pad, length = lanes(mesh), SINC_TAPS // 2, plan[0]
    pair, tall = 2 * n, rows + 2 * pad
    turned = load(trended)
    work, lines = scratch, scratch + length * pair
    spectra = lines + BLOCK * tall * pair
    for first in range(0, columns, BLOCK):
        own = min(BLOCK, columns - first)
        for row in range(tall):
            source = mesh + (min(max(row - pad, 0), rows - 1) * columns + first) * pair
            for j in range(own):
                _move(lines + (j * tall + row) * pair, source + j * pair, 1.0)
        for j in range(own):
            line, scale, shift = (
                lines + (j * tall + pad) * pair,
                scales[first + j],
                shifts[first + j],
            )
            middle, rise = (count - length) // 2, zeros(mesh)
            if count > length:
                low = _continued(line, rows, heights[middle] * scale + shift, table, turned, reach)[
                    0
                ]
                high = _continued(
                    line, rows, heights[middle + length] * scale + shift, table, turned, reach
                )[0]
                rise = (high - low) * turned * (1 / length)
            store(trends + (first + j) * n, rise)
            for i in range(count):
                re, im = _continued(line, rows, heights[i] * scale + shift, table, turned, reach)
                re = re - rise * i
                re, im, target = re * tapers[i], im * tapers[i], work + i * pair
                if i >= length:  # the ends overlap, and one fades into the other
                    target = target - length * pair
                    re, im = re + load(target), im + load(target + n)
                store(target, re)
                store(target + n, im)
            transform(plan, roots, work, spectra + j * length * pair)
        for m in range(-highest, highest + 1):
            target = waves + ((m + highest) * stride + first) * pair
            source = spectra + (m if m >= 0 else length + m) * pair
            for j in range(own):
                _move(target + j * pair, source + j * length * pair, 1.0)


@compiled()
def waves_to_rows(
    waves: Reals, stride: int, highest: int, gains: Reals, plan: Indices, roots: Reals,
    places: Reals, shares: Reals, table: Reals, trends: Reals, mesh: Reals, rows: int, columns: int,
    scratch: Reals,
) -> None:  # fmt: skip
    """Transform each column back, and add its values at the places to the mesh."""
    n, length = lanes(mesh), plan[0]
    pair = 2 * n
    spectra, lines = scratch, scratch + BLOCK * length * pair
    for first in range(0, columns, BLOCK):
        own = min(BLOCK, columns - first)
        for j in range(own):
            clear(spectra + (j * length + highest + 1) * pair, (length - 2 * highest - 1) * pair)
        for m in range(-highest, highest + 1):
            source = waves + ((m + highest) * stride + first) * pair
            target = spectra + (-m if m <= 0 else length - m) * pair
            for j in range(own):
                _move(target + j * length * pair, source + j * pair, gains[abs(m)])
        for j in range(own):
            transform(plan, roots, spectra + j * length * pair, lines + j * length * pair)
        for row in range(rows):
            for j in range(own):
                re, im = _read(lines + j * length * pair, pair, places[row], table, WINDOW_TAPS)
                re += load(trends + (first + j) * n) * places[row]
                target = mesh + (row * columns + first + j) * pair
                store(target, load(target) + re * shares[row])
                store(target + n, load(target + n) + im * shares[row])


@inlined
def _turned(
    spectrum: Reals, length: int, source: Reals, orders: Lanes, table: Reals, up: Reals, down: Reals
) -> None:
    """A frequency and its negative. `source` has their place, and turns for a mode and for all."""
    pair = 2 * lanes(spectrum)
    cosine, sine = _cosine_and_sine(orders * source[1] + source[2])
    re, im = _read(spectrum, pair, source[0], table, WINDOW_TAPS)
    _put(up, re, im, cosine, sine)
    re, im = _read(spectrum + length * pair, -pair, source[0], table, WINDOW_TAPS)
    _put_back(down, re, im, cosine, sine)


@inlined
def _fill(
    nodes: Reals, weights: Reals, centring: Reals, kept: Lanes, up: Reals, down: Reals
) -> None:
    """`nodes` has the sum and the difference of each frequency and its negative."""
    n = lanes(nodes)
    er, ei, dr, di = zeros(nodes), zeros(nodes), zeros(nodes), zeros(nodes)
    for i in range(NODES):
        node = nodes + 4 * n * i
        er, ei = er + load(node) * weights[i], ei + load(node + n) * weights[i]
        dr += load(node + 2 * n) * weights[NODES + i]
        di += load(node + 3 * n) * weights[NODES + i]
    cosine, sine = kept * centring[0], kept * centring[1]
    _put(up, er + dr, ei + di, cosine, sine)
    _put_back(down, er - dr, ei - di, cosine, sine)


@compiled()
def untilt_waves(
    waves: Reals, stride: int, highest: int, columns: int, modes: Reals, gains: Reals, margin: int,
    fine: Indices, fine_roots: Reals, plan: Indices, roots: Reals, table: Reals, sources: Reals,
    unseen: Indices, weights: Reals, centring: Reals, reaches: Reals, scratch: Reals,
) -> None:  # fmt: skip
    """In place. The first `unseen` frequencies of a wave are predicted, and the rest moved."""
    n, pad, long, length = lanes(waves), WINDOW_TAPS // 2, fine[0], plan[0]
    pair, middle, bins = 2 * n, columns // 2, (length + 1) // 2
    work, spectrum = scratch, scratch + (long + 1 + pad) * pair
    out = spectrum + (long + pad) * pair
    nodes = out + length * pair
    for m in range(-highest, highest + 1):
        line, tilt = waves + (m + highest) * stride * pair, abs(m)
        clear(work + (columns + margin - middle) * pair, (long - columns - 2 * margin) * pair)
        for j in range(-margin, columns + margin):
            target = work + (j - middle if j >= middle else long + j - middle) * pair
            _move(target, line + min(max(j, 0), columns - 1) * pair, gains[j + margin])
        transform(fine, fine_roots, work, spectrum)
        copy(spectrum - pad * pair, spectrum + (long - pad) * pair, pad * pair)
        copy(spectrum + long * pair, spectrum, pad * pair)

        orders, hole = load(modes) * (1 if m >= 0 else -1), unseen[tilt]
        own = sources + 3 * tilt * (bins + NODES)
        clear(work, hole * pair)
        clear(work + (length + 1 - hole) * pair, hole * pair)
        clear(work + bins * pair, (length + 1 - 2 * bins) * pair)
        for h in range(hole, bins):
            up, down = work + (length - h) * pair, work + h * pair
            _turned(spectrum, long, own + 3 * h, orders, table, up, down)
        if hole and modes[0] < reaches[hole - 1]:
            for i in range(NODES):
                up, down = nodes + 2 * i * pair, nodes + (2 * i + 1) * pair
                _turned(spectrum, long, own + 3 * (bins + i), orders, table, up, down)
                for part in (0, n):
                    a, b = load(up + part), load(down + part)
                    store(up + part, a + b)
                    store(down + part, a - b)
            for i in range(min(hole, FILLED)):
                h = hole - 1 - i
                kept = smaller(larger((load(modes) - reaches[h]) * -0.5, 0.0), 1.0)
                up, down = work + (length - h) * pair, work + h * pair
                _fill(
                    nodes,
                    weights + (tilt * FILLED + i) * 2 * NODES,
                    centring + 2 * h,
                    kept,
                    up,
                    down,
                )
        transform(plan, roots, work, out)
        copy(line, out + (length - middle) * pair, middle * pair)
        copy(line + middle * pair, out, (columns - middle) * pair)


@inlined
def _between_planes(line: Reals, stride: int, fractions: Lanes, terms: Reals) -> Lanes:
    """Each lane at its own fraction of the way from this plane to the next."""
    x = fractions - 0.5
    y, even, odd = x * x, zeros(line), zeros(line)
    for t in range(SINC_TAPS // 2):
        a, b, c = load(line - t * stride), load(line + (t + 1) * stride), terms + 6 * t
        even += (b + a) * ((y * c[4] + c[2]) * y + c[0])
        odd += (b - a) * ((y * c[5] + c[3]) * y + c[1])
    return even + odd * x


@compiled()
def restack_slices(
    start: int, stop: int, images: Reals, planes: int, pixels: int, stretches: Reals,
    heights: Reals, slices: int, origin: float, terms: Reals, out: Reals, scratch: Reals,
) -> None:  # fmt: skip
    """out[k, p] is images[:, p] at origin + heights[k] · stretches[p], in some blocks of pixels."""
    n, pad = lanes(images), SINC_TAPS // 2
    width = BLOCK * n
    ends, lines = scratch, scratch + (pad + 1) * width
    for block in range(start, stop):
        p = min(block * width, pixels - width)
        for plane in range(-pad, planes + pad):
            source = images + (min(max(plane, 0), planes - 1) * pixels + p)
            for j in range(0, width, n):
                store(lines + (plane * width + j), load(source + j))
        for j in range(0, width, n):
            least = most = stretches[p + j]
            for at in range(p + j, p + j + n):
                least, most = min(least, stretches[at]), max(most, stretches[at])
            ends[j], ends[j + 1] = least, most
        for k in range(slices):
            for j in range(0, width, n):
                places = load(stretches + (p + j)) * heights[k] + origin
                places = smaller(larger(places, 0.0), planes - 1)
                a, b = origin + heights[k] * ends[j], origin + heights[k] * ends[j + 1]
                first = min(max(int(min(a, b)), 0), planes - 1)
                value = _between_planes(lines + (first * width + j), width, places - first, terms)
                for below in range(first + 1, min(int(max(a, b)), planes - 1) + 1):
                    own = _between_planes(lines + (below * width + j), width, places - below, terms)
                    value = if_less(places - below, zeros(images), value, own)
                store(out + (k * pixels + p + j), value)


@inlined
def _bridge(
    rays: Reals, places: Indices, count: int, stride: int, sums: Reals, weights: Reals
) -> None:
    """Add a straight line across each gap, with a weight that falls as the gap widens."""
    last = -1
    for i in range(count + 1):
        if i < count and not abs(rays[places[i] * stride]) < _INFINITY:
            continue
        if i - last > 1 and (last >= 0 or i < count):
            before = rays[places[last if last >= 0 else i] * stride]
            after = rays[places[i if i < count else last] * stride]
            weight = (1.0 if last >= 0 and i < count else _ONE_SIDED) / (i - last) ** 2
            for k in range(last + 1, i):
                at = places[k] * stride
                sums[at] += weight * (before + (after - before) * ((k - last) / (i - last)))
                weights[at] += weight
        last = i


@compiled()
def bridge_gaps(
    rays: Reals, views: int, width: int, order: Indices, columns: Indices, gapped_views: Indices,
    view_count: int, gapped_columns: Indices, column_count: int, sums: Reals, weights: Reals,
) -> None:  # fmt: skip
    """Guess the missing rays along those views and columns, where either has a sound one."""
    for i in range(view_count):
        at = gapped_views[i] * width
        _bridge(rays + at, columns, width, 1, sums + at, weights + at)
    for i in range(column_count):
        at = gapped_columns[i]
        _bridge(rays + at, order, views, width, sums + at, weights + at)
    for i in range(view_count):
        for at in range(gapped_views[i] * width, (gapped_views[i] + 1) * width):
            if weights[at] > 0:
                rays[at] = sums[at] / weights[at]
