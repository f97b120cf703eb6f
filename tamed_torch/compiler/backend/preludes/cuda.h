// On CUDA, each thread carries one path. No header is needed, so NVRTC and nvcc both compile this as it is.
#define DEVICE static __device__ __forceinline__
#define OUT_OF_LINE DEVICE  // A call would move its arguments to local memory.
#define UNROLL _Pragma("unroll")
#define NO_UNROLL _Pragma("unroll 1")
#define UNROLL_SHORT UNROLL
#define RARELY(test) (test)
#define INFINITE real(__int_as_float(0x7F800000))
#define HALVES 1
#define TOGETHER 1

typedef real vreal;
typedef unsigned vbits;
typedef wide vwide;

// A thread's array lies in global memory, interleaved with those of its warp, so accesses coalesce. The stride must be
// a constant, or the compiler hoists the product for every entry out of the time loop, slowly, and spills them all.
struct Array {
    real* data;
    __device__ real& operator[](index i) const { return data[i * 32]; }
    __device__ Array operator+(index i) const { return {data + i * 32}; }
};
DEVICE Array array_of(real* all, index size, index task) { return {all + task / 32 * 32 * size + task % 32}; }

DEVICE vreal splat(real x) { return x; }
DEVICE vreal select(bool test, vreal yes, vreal no) { return test ? yes : no; }
DEVICE bool any_lane(bool test) { return test; }
DEVICE vbits lane_numbers() { return 0; }
DEVICE vwide multiply_words(vwide x, unsigned factor) { return wide(unsigned(x)) * factor; }
DEVICE vwide widen(vbits x, int) { return x; }
DEVICE vbits narrow(const vwide* halves) { return vbits(halves[0]); }
DEVICE vreal to_real(vbits x) { return real(x); }
DEVICE vreal negate_if_odd(vreal x, vbits word) { return word & 1 ? -x : x; }
// Indexing by a variable would move the four from registers to local memory.
DEVICE vreal pick(const vreal* four, int which) {
    const vreal a = four[0], b = four[1], c = four[2], d = four[3];
    return which < 2 ? (which == 0 ? a : b) : (which == 2 ? c : d);
}

DEVICE void put(Array to, index at, vreal x) { to[at] = x; }
DEVICE void put(vreal* to, int at, vreal x) { to[at] = x; }

DEVICE Group make_group(index first, index) { return {first, 1}; }
DEVICE vreal active(vreal x, Group) { return x; }
DEVICE vreal load(const Port& port, index row, index entry, Group group) {
    return port.data[row * port.row + group.first * port.path + entry * port.entry];
}
DEVICE void store(const Port& port, index row, index entry, Group group, vreal x) {
    port.data[row * port.row + group.first * port.path + entry * port.entry] = x;
}

DEVICE index first_lane(vreal at) { return index(at); }
template <class From> DEVICE vreal gather(From from, vreal at, index stride) { return from[index(at) * stride]; }
template <bool adds, class To> DEVICE void scatter(To to, vreal at, vreal x) {
    to[index(at)] = adds ? to[index(at)] + x : x;
}

template <int rows, int columns, class Left, class Right> DEVICE void add_outer(Array total, Left left, Right right) {
    for (int m = 0; m < rows; ++m) {
        const vreal factor = left(m);
        for (int n = 0; n < columns; ++n) total[m * columns + n] += factor * right(n);
    }
}

#define UNARY(name, function) DEVICE vreal name(vreal x) { return LIBM(function)(x); }
#define BINARY(name, function) DEVICE vreal name(vreal x, vreal y) { return LIBM(function)(x, y); }
UNARY(tt_abs, fabs) UNARY(tt_floor, floor) UNARY(tt_round, rint) UNARY(tt_sqrt, sqrt)
UNARY(tt_exp, exp) UNARY(tt_expm1, expm1) UNARY(tt_log, log) UNARY(normal_log, log) UNARY(tt_log1p, log1p)
UNARY(tt_sin, sin) UNARY(tt_cos, cos) UNARY(tt_tan, tan) UNARY(tt_tanh, tanh)
UNARY(tt_asin, asin) UNARY(tt_acos, acos) UNARY(tt_atan, atan)
UNARY(tt_asinh, asinh) UNARY(tt_acosh, acosh) UNARY(tt_atanh, atanh)
UNARY(tt_exp2, exp2) UNARY(tt_log2, log2) UNARY(tt_log10, log10) BINARY(tt_hypot, hypot)
UNARY(tt_erf, erf) UNARY(tt_erfc, erfc) UNARY(tt_lgamma, lgamma)
BINARY(tt_copysign, copysign) BINARY(tt_pow, pow) BINARY(tt_fmod, fmod) BINARY(tt_atan2, atan2)
DEVICE vreal tt_log1p_exp(vreal x) { return (x > 0 ? x : 0) + tt_log1p(tt_exp(-tt_abs(x))); }
DEVICE vreal tt_single(vreal x) { return float(x); }
DEVICE vreal tt_fma(vreal a, vreal b, vreal c) { return LIBM(fma)(a, b, c); }
DEVICE vreal tt_maximum(vreal a, vreal b) { return a != a || a > b ? a : b; }
DEVICE vreal tt_minimum(vreal a, vreal b) { return a != a || a < b ? a : b; }
