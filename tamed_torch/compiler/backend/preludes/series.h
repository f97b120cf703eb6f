// Each Taylor series is cut where the next term is below the rounding of `real` on the stated range.
constexpr double PI = 3.14159265358979323846;

template <int n> struct InverseFactorial { static constexpr double value = InverseFactorial<n - 1>::value / n; };
template <> struct InverseFactorial<0> { static constexpr double value = 1; };

// Return 1/first! + z/(first + stride)! + ..., up to the term in 1/last!.
template <int first, int stride, int last> DEVICE vreal factorial_series(vreal z) {
    const vreal term = splat(real(InverseFactorial<first>::value));
    if constexpr (first == last) return term;
    else return tt_fma(factorial_series<first + stride, stride, last>(z), z, term);
}

DEVICE vreal tt_multiply_add(vreal a, vreal b, vreal c) { return tt_fma(a, b, c); }

// These need |x| <= pi/2.
DEVICE vreal small_sin(vreal x) { return x * factorial_series<1, 2, DOUBLE ? 21 : 11>(-x * x); }
DEVICE vreal small_cos(vreal x) { return factorial_series<0, 2, DOUBLE ? 20 : 12>(-x * x); }

template <class... Rest> DEVICE int nth(index which, int first, Rest... rest) {
    if constexpr (sizeof...(rest) == 0) return first;
    else return which == 0 ? first : nth(which - 1, rest...);
}
