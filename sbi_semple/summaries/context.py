"""The context of each value of a series: functions of its past and of its position."""

from sbi_semple.kernels import Floats, Integers, compiled, f32, fast_log, inlined, squash

# Averages with these decays span, to a few percent, any memory of up to some 50 steps.
DECAYS = (0.5, 0.75, 0.9, 0.97)
# Bounded sums of the evidence that the level is above each of these stand in for the filter of a
# hidden regime.
THRESHOLDS = (-0.8, 0.0, 0.8)
NUM_TRENDS = 4
NUM_UNITS = 24
UNIT_INPUTS = 3
# The sizes of a channel's groups: the last value, curves of it, its memory, the recent size of the
# news, regimes, the profile, and the profile times the last value.
CHANNEL_GROUPS = (1, 6, 7, 5, 4, 3, 5)
CHANNEL_ROWS = sum(CHANNEL_GROUPS)
FIRST_CHANNEL_ROW = 1 + NUM_TRENDS
# The rows of a channel that the random units draw on.
UNIT_SOURCES = (0, 3, 7, 8, 11, 14, 15, 16, 19, 20, 21, 22, 23, 24)


def context_sizes(num_channels: int) -> list[int]:
    """The sizes of all groups. The last ones hold the present of all channels but the last."""
    return [1, NUM_TRENDS, *CHANNEL_GROUPS * num_channels, NUM_UNITS, *[2] * (num_channels - 1)]


@inlined
def _remember(rows: Floats, news: Floats) -> None:
    """The recursions, whose results at a position use only the values before it."""
    m0 = m1 = m2 = m3 = u0 = u1 = u2 = u3 = r0 = r1 = r2 = r3 = f32(0)
    for t in range(1, len(news)):
        last, size = rows[0, t], news[t - 1] * news[t - 1] - f32(1)
        m0, u0 = last + f32(DECAYS[0]) * (m0 - last), size + f32(DECAYS[0]) * (u0 - size)
        m1, u1 = last + f32(DECAYS[1]) * (m1 - last), size + f32(DECAYS[1]) * (u1 - size)
        m2, u2 = last + f32(DECAYS[2]) * (m2 - last), size + f32(DECAYS[2]) * (u2 - size)
        m3, u3 = last + f32(DECAYS[3]) * (m3 - last), size + f32(DECAYS[3]) * (u3 - size)
        r0 = min(max(r0, f32(-1)), f32(1)) + last - f32(THRESHOLDS[0])
        r1 = min(max(r1, f32(-1)), f32(1)) + last - f32(THRESHOLDS[1])
        r2 = min(max(r2, f32(-1)), f32(1)) + last - f32(THRESHOLDS[2])
        r3 = min(max(r3, f32(-1)), f32(1)) + f32(0.5) * size
        rows[7, t], rows[8, t], rows[9, t], rows[10, t] = m0, m1, m2, m3
        rows[14, t], rows[15, t], rows[16, t], rows[17, t], rows[18, t] = size, u0, u1, u2, u3
        rows[19, t], rows[20, t], rows[21, t], rows[22, t] = r0, r1, r2, r3


@inlined
def _channel(rows: Floats, views: Floats, profile: Floats, trend: Floats) -> None:
    values, scores, deviations, news = views[0], views[1], views[2], views[3]
    length = len(values)
    for lag, row in ((1, 0), (2, 11), (3, 12), (4, 13)):
        for t in range(length - lag):
            rows[row, t + lag] = deviations[t]
    for t in range(length - 1):
        square = values[t] * values[t]
        rows[1, t + 1], rows[2, t + 1] = f32(0.5) * square, f32(1 / 6) * square * values[t]
    for t in range(length - 1):
        rank = squash(scores[t])
        rows[3, t + 1], rows[4, t + 1] = scores[t], f32(3) * rank * rank - f32(1)
    for t in range(length):
        rank = squash(rows[3, t])
        rows[5, t] = f32(2) * rank * (rows[4, t] - f32(0.6))
        rows[6, t] = f32(2) * rows[4, t] * rows[4, t] - f32(1)
    _remember(rows, news)
    for row in range(14, 19):
        for t in range(length):
            rows[row, t] = fast_log(rows[row, t] + f32(1.3))
    for row in range(19, 23):
        for t in range(length):
            rows[row, t] = squash(f32(2) * rows[row, t])
    for row in range(3):
        for t in range(length):
            rows[23 + row, t], rows[26 + row, t] = profile[row, t], profile[row, t] * rows[0, t]
    for t in range(length):
        rows[29, t] = trend[t] * rows[0, t]
    for t in range(length - 1):
        rows[30, t + 1] = profile[1, t + 1] * news[t]


@compiled
def fill_context(
    views: Floats, profile: Floats, trends: Floats, sources: Integers, units: Floats, out: Floats
) -> None:
    """Write the contexts `(n, B, T)` into zeros.

    Args:
        views: Each channel's values, scores, deviations and news; shape `(n, C, 4, T)`.
        profile: Shape `(C, 3, T)`.
        trends: Shape `(NUM_TRENDS, T)`.
        sources: The rows that each random unit reads.
        units: Its weights, then its bias.
        out: The result.
    """
    count, channels, _, length = views.shape
    first_unit = FIRST_CHANNEL_ROW + channels * CHANNEL_ROWS
    for i in range(count):
        rows = out[i]
        for row in range(FIRST_CHANNEL_ROW):
            for t in range(length):
                rows[row, t] = trends[row - 1, t] if row else f32(1)
        for c in range(channels):
            own = rows[FIRST_CHANNEL_ROW + c * CHANNEL_ROWS :]
            _channel(own, views[i, c], profile[c], trends[0])
        for k in range(len(units)):
            a, b, d = rows[sources[k, 0]], rows[sources[k, 1]], rows[sources[k, 2]]
            wa, wb, wd, bias, unit = (
                units[k, 0],
                units[k, 1],
                units[k, 2],
                units[k, 3],
                rows[first_unit + k],
            )
            for t in range(length):
                unit[t] = squash(wa * a[t] + wb * b[t] + wd * d[t] + bias)
        for k in range(2 * (channels - 1)):
            present, row = views[i, k // 2, 3 - 2 * (k % 2)], first_unit + len(units) + k
            for t in range(length):
                rows[row, t] = present[t]
