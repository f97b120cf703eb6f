// These vector functions are accurate to a few units in the last place. A lane's result never depends on its
// neighbours, which keeps a path's bits the same in any batch.
constexpr int MANTISSA = DOUBLE ? 52 : 23, BIAS = DOUBLE ? 1023 : 127;
constexpr bits SIGN = bits(1) << (8 * sizeof(real) - 1);
constexpr real INTEGRAL = real(bits(1) << MANTISSA);  // From here up, every number is an integer.
constexpr real ROUNDER = real(1.5) * INTEGRAL;        // Adding it leaves the nearest integer in the low bits.
constexpr real SMALLEST_NORMAL = DOUBLE ? 0x1p-1022 : 0x1p-126;
// log 2 is split in two, so that the first part's product with an exponent is exact.
constexpr real LN2_HIGH = DOUBLE ? 0x1.62e42feep-1 : 0x1.62e4p-1;
constexpr real LN2_LOW = DOUBLE ? 1.9082149292705877e-10 : 1.4286068203094173e-06;

DEVICE vreal tt_abs(vreal x) { return (vreal)((vbits)x & ~SIGN); }
DEVICE vreal tt_copysign(vreal x, vreal sign) { return (vreal)(((vbits)x & ~SIGN) | ((vbits)sign & SIGN)); }
// These two keep a NaN in x.
#if defined(__AVX__)
#define BOUNDED(instruction, _) asm(PACKED(instruction) " %1, %2, %0" : "=v"(x) : "v"(x), "v"(splat(bound)))
#else
#define BOUNDED(_, beyond) x = select(x beyond splat(bound), splat(bound), x)
#endif
DEVICE vreal at_most(vreal x, real bound) { BOUNDED("vmin", >); return x; }
DEVICE vreal at_least(vreal x, real bound) { BOUNDED("vmax", <); return x; }
DEVICE vreal tt_maximum(vreal a, vreal b) { return select(a != a, a, select(a > b, a, b)); }
DEVICE vreal tt_minimum(vreal a, vreal b) { return select(a != a, a, select(a < b, a, b)); }

DEVICE vreal tt_round(vreal x) {
    const vreal size = tt_abs(x);
    return select(size < INTEGRAL, tt_copysign((size + INTEGRAL) - INTEGRAL, x), x);
}

DEVICE vreal tt_floor(vreal x) {
    const vreal nearest = tt_round(x);
    return select(nearest > x, nearest - 1, nearest);
}

DEVICE bool any_lane(vmask test) {
#if BYTES == 64
    unsigned short set;
    asm("vptestmd %1, %1, %0" : "=k"(set) : "v"(test));
    return set;
#elif BYTES == 32
    unsigned set;
    asm("vpmovmskb %1, %0" : "=r"(set) : "x"(test));
    return set;
#else
    wide set = 0;
    UNROLL for (int i = 0; i < BYTES / 8; ++i) set |= ((vwide)test)[i];
    return set;
#endif
}

// Rare functions, and arguments outside a fast formula's range, call the C library for each lane.
#define BY_LANE(name, function, ...)                                          \
    OUT_OF_LINE __attribute__((unused)) vreal name(vreal x, vreal y = vreal{}) { \
        for (int i = 0; i < LANES; ++i) x[i] = LIBM(__builtin_##function)(__VA_ARGS__); \
        return x;                                                             \
    }
BY_LANE(tt_tan, tan, x[i])
BY_LANE(tt_asin, asin, x[i])
BY_LANE(tt_acos, acos, x[i])
BY_LANE(tt_atan, atan, x[i])
BY_LANE(tt_asinh, asinh, x[i])
BY_LANE(tt_acosh, acosh, x[i])
BY_LANE(tt_atanh, atanh, x[i])
BY_LANE(tt_erfc, erfc, x[i])
BY_LANE(tt_lgamma, lgamma, x[i])
BY_LANE(tt_fmod, fmod, x[i], y[i])
BY_LANE(tt_atan2, atan2, x[i], y[i])
BY_LANE(library_sin, sin, x[i])
BY_LANE(library_cos, cos, x[i])
BY_LANE(library_erf, erf, x[i])
BY_LANE(library_log2, log2, x[i])
BY_LANE(library_log10, log10, x[i])
BY_LANE(library_hypot, hypot, x[i], y[i])
BY_LANE(library_pow, pow, x[i], y[i])

DEVICE vreal power_of_two(vreal k) { return (vreal)((vbits)(k + (ROUNDER + BIAS)) << MANTISSA); }

// Write x = k log 2 + r, set k, and return exp(r) - 1.
DEVICE vreal reduced_expm1(vreal x, vreal& k) {
    k = tt_fma(x, splat(1.4426950408889634), splat(ROUNDER)) - ROUNDER;
    const vreal r = tt_fma(k, splat(-LN2_LOW), tt_fma(k, splat(-LN2_HIGH), x));
    return r * factorial_series<1, 1, DOUBLE ? 13 : 7>(r);
}

DEVICE vreal tt_exp(vreal x) {
    vreal k, result = 1 + reduced_expm1(at_least(at_most(x, DOUBLE ? 710 : 89), DOUBLE ? -746 : -104), k);
#if BYTES == 64
    asm(PACKED("vscalef") " %2, %1, %0" : "=v"(result) : "v"(result), "v"(k));
    return result;
#else
    const vreal half = tt_fma(k, splat(0.5), splat(ROUNDER)) - ROUNDER;  // 2^k itself may be out of range.
    return result * power_of_two(half) * power_of_two(k - half);
#endif
}

// This needs |x| <= 80.
DEVICE vreal bounded_expm1(vreal x) {
    vreal k;
    const vreal rest = reduced_expm1(x, k), scale = power_of_two(k);
    return tt_fma(scale, rest, scale - 1);
}

DEVICE vreal tt_expm1(vreal x) {
    const vreal result = bounded_expm1(at_least(at_most(x, 80), -80));
    return any_lane(x > 80) ? select(x > 80, tt_exp(x), result) : result;
}

template <int count> DEVICE vreal polynomial(const real (&highest_first)[count], vreal x) {
    vreal sum = splat(highest_first[0]);
    UNROLL for (int i = 1; i < count; ++i) sum = tt_fma(sum, x, splat(highest_first[i]));
    return sum;
}

DEVICE vreal tt_tanh(vreal x) {
    if (!DOUBLE) {
        // This minimax rational fit has a relative error of 2e-8 up to 9. Beyond, it passes 1 and is clamped.
        constexpr real above[] = {1.338428302e-08, 2.063581815e-05, 3.497457365e-03, 1.338268667e-01, 1};
        constexpr real below[] = {7.790246173e-07, 3.288516891e-04, 2.588436007e-02, 4.671600759e-01, 1};
        // Comparing as integers leaves the multipliers free. A NaN comes through in x.
        const vint raw = (vint)(x * x), limit = (vint)splat(100);
        const vreal square = (vreal)(raw < limit ? raw : limit);
        return at_least(at_most(x * polynomial(above, square) / polynomial(below, square), 1), -1);
    }
    const vreal grown = bounded_expm1(2 * at_most(tt_abs(x), 20));
    return tt_copysign(grown / (grown + 2), x);
}

// Return 2/first + 2z/(first + 2) + ..., up to the term in 2/last.
template <int first, int last> DEVICE vreal atanh_series(vreal z) {
    if constexpr (first == last) return splat(2.0 / first);
    else return tt_fma(atanh_series<first + 2, last>(z), z, splat(2.0 / first));
}

// Return log(x / 2^scaling) for a positive normal x = 2^k m, with m between sqrt(1/2) and sqrt(2).
DEVICE vreal normal_log(vreal x, vreal scaling = vreal{}) {
    const vbits lowest = (vbits)splat(0.7071067811865476), moved = (vbits)x + ((vbits)splat(1) - lowest);
    const vreal k = (vreal)(moved >> MANTISSA | (vbits)splat(INTEGRAL)) - (INTEGRAL + BIAS) - scaling;
    const vreal m = (vreal)((moved & ((bits(1) << MANTISSA) - 1)) + lowest), s = (m - 1) / (m + 1);
    return tt_fma(k, splat(0.6931471805599453), s * atanh_series<1, DOUBLE ? 21 : 9>(s * s));
}

DEVICE vreal log_edges(vreal x, vreal result) {
    result = select(x < INFINITE, result, x);
    return select(x > 0, result, select(x == 0, splat(-INFINITE), splat(__builtin_nan(""))));
}

DEVICE vreal tt_log(vreal x) {
    const vmask tiny = x < SMALLEST_NORMAL;
    return log_edges(x, normal_log(select(tiny, x * INTEGRAL, x), select(tiny, splat(MANTISSA), splat(0))));
}

// A logarithm is often floored, so it must be exact at a power of its base.
template <vreal (*library)(vreal, vreal)> DEVICE vreal scaled_log(vreal x, real factor) {
    const vreal result = tt_log(x) * factor;
    const vmask nearly_whole = tt_abs(result - tt_round(result)) < tt_abs(result) * real(8 / INTEGRAL);
    return any_lane(nearly_whole) ? select(nearly_whole, library(x, x), result) : result;
}
DEVICE vreal tt_log2(vreal x) { return scaled_log<library_log2>(x, 1.4426950408889634); }
DEVICE vreal tt_log10(vreal x) { return scaled_log<library_log10>(x, 0.4342944819032518); }

DEVICE vreal tt_exp2(vreal x) {
    const vreal bounded = at_least(at_most(x, DOUBLE ? 1100 : 160), DOUBLE ? -1100 : -160), k = tt_round(bounded);
    const vreal half = tt_round(k * real(0.5)), rest = tt_exp((bounded - k) * real(0.6931471805599453));
    return rest * power_of_two(half) * power_of_two(k - half);
}

DEVICE vreal tt_hypot(vreal x, vreal y) {
    const vreal square = x * x + y * y, result = tt_sqrt(square);
    const vmask extreme = ~((square >= SMALLEST_NORMAL * INTEGRAL) & (square < INFINITE));
    return any_lane(extreme) ? select(extreme, library_hypot(x, y), result) : result;
}

DEVICE vreal tt_log1p(vreal x) {
    // What rounding 1 + x lost is put back. It matters only near 0, where dividing by 1 + x is about 2 - sum.
    const vreal sum = 1 + x, lost = x - (sum - 1);
    return log_edges(sum, normal_log(sum) + select(sum < 2, lost * (2 - sum), splat(0)));
}

// With e = exp(-|x|), log(1 + e) = 2 atanh(s) for s = e / (2 + e), which is at most 1/3.
DEVICE vreal tt_log1p_exp(vreal x) {
    const vreal small = tt_exp(-tt_abs(x)), ratio = small / (2 + small), square = ratio * ratio;
    const vreal sum = atanh_series<3, DOUBLE ? 33 : 13>(square);
    return at_least(x, 0) + tt_fma(ratio, tt_fma(sum, square, -small), small);
}

DEVICE vreal tt_pow(vreal x, vreal y) {
    const vreal result = tt_exp(y * normal_log(x));
    const vmask special = ~((x >= SMALLEST_NORMAL) & (x < INFINITE) & (tt_abs(y) < INFINITE));
    return any_lane(special) ? select(special, library_pow(x, y), result) : result;
}

// Return sin(x) or cos(x). Pi is split into parts whose products with k are exact while |x| is below the limit.
template <bool cosine> DEVICE vreal sinusoid(vreal x) {
    constexpr real limit = DOUBLE ? 1e6 : 3000, phase = cosine ? 0.5 : 0;
    constexpr real first = DOUBLE ? 0x1.921fb544p1 : 0x1.92p1, second = DOUBLE ? 0x1.0b4611a6p-33 : 0x1.fb4p-11;
    constexpr real third = DOUBLE ? 4.044532497591901e-21 : 1.5099579909783765e-07;
    const vreal rounded = tt_fma(x, splat(1 / PI), splat(phase)) + ROUNDER, k = rounded - ROUNDER - phase;
    const vreal r = tt_fma(k, splat(-third), tt_fma(k, splat(-second), tt_fma(k, splat(-first), x)));
    const vreal result = negate_if_odd(small_sin(r), (vbits)rounded);
    const vmask far = tt_abs(x) > limit;
    return any_lane(far) ? select(far, cosine ? library_cos(x) : library_sin(x), result) : result;
}
DEVICE vreal tt_sin(vreal x) { return sinusoid<false>(x); }
DEVICE vreal tt_cos(vreal x) { return sinusoid<true>(x); }

DEVICE vreal tt_erf(vreal x) {
    if (DOUBLE) return library_erf(x);
    // erf(a) = 1 - exp(a p(a)), with p a weighted least-squares fit on [0, 4].
    constexpr real p[] = {-1.082045639e-06, 2.004107629e-05, -1.613734789e-04, 7.261251653e-04, -1.780055388e-03,
                          2.387091027e-04, 1.912342237e-02, -1.027723698e-01, -6.366197582e-01, -1.128379167e+00};
    const vreal a = at_most(tt_abs(x), 4);
    return tt_copysign(bounded_expm1(a * polynomial(p, a)), x);
}
