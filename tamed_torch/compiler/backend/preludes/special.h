// Neither the C library nor CUDA has these functions.

// Reflect a negative x, use the recurrence up to x + 10, and then sum the asymptotic series.
DEVICE vreal tt_digamma(vreal x) {
    vreal y = select(x < splat(0), 1 - x, x), sum = splat(0);
    for (int i = 0; i < 10; ++i, y += 1) sum -= 1 / y;
    const real series[] = {1. / 12, -691. / 32760, 1. / 132, -1. / 240, 1. / 252, -1. / 120, 1. / 12};
    vreal tail = splat(0);
    UNROLL for (int i = 0; i < 7; ++i) tail = (tail + series[i]) / (y * y);
    const vreal result = sum + tt_log(y) - real(0.5) / y - tail, angle = real(PI) * (x - tt_round(x));
    const vreal reflection = select(angle == splat(0), splat(INFINITE - INFINITE), small_cos(angle) / small_sin(angle));
    return select(x < splat(0), result - real(PI) * reflection, result);
}
