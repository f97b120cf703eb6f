// On a CPU, each SIMD lane of GCC's and Clang's vector types carries one path. No header is included, since
// <immintrin.h> alone would take longer to compile than most kernels.
#define DEVICE static inline __attribute__((always_inline))
#define OUT_OF_LINE static __attribute__((noinline))
#if defined(_WIN32)
#define ENTRY extern "C" __declspec(dllexport)
#else
#define ENTRY extern "C"
#endif
#if defined(NO_RUNTIME)
// Zig's releases differ on the name of a library's entry point, and leave these few to the runtime.
extern "C" int DllMainCRTStartup(void*, unsigned, void*) { return 1; }
extern "C" int _DllMainCRTStartup(void*, unsigned, void*) { return 1; }
extern "C" float _hypotf(float, float);
extern "C" float hypotf(float x, float y) { return _hypotf(x, y); }
extern "C" real (*LIBM(__imp_lgamma))(real);
extern "C" real LIBM(lgamma)(real x) { return LIBM(__imp_lgamma)(x); }
#endif
#define UNROLL _Pragma("GCC unroll 32")
#define NO_UNROLL _Pragma("GCC unroll 1")
#define UNROLL_SHORT
#define RARELY(test) __builtin_expect(test, 0)
#define BYTES (LANES * (4 + 4 * DOUBLE))
#define TOGETHER (BYTES == 64 ? 4 : 2)  // The blocks of noise that fit in the registers.
#define INFINITE real(__builtin_inf())

typedef real vreal __attribute__((vector_size(BYTES)));
typedef real unaligned_vreal __attribute__((vector_size(BYTES), aligned(sizeof(real))));
typedef bits vbits __attribute__((vector_size(BYTES)));
typedef int vint __attribute__((vector_size(BYTES)));
typedef wide vwide __attribute__((vector_size(BYTES)));
typedef decltype(vreal{} < vreal{}) vmask;
typedef vreal* Array;

#if DOUBLE
#define PACKED(instruction) instruction "pd"
#define ARRANGEMENT ".2d"
#else
#define PACKED(instruction) instruction "ps"
#define ARRANGEMENT ".4s"
#endif

#define REPEAT_2(f, from) f(from), f(from + 1)
#define REPEAT_4(f, from) REPEAT_2(f, from), REPEAT_2(f, from + 2)
#define REPEAT_8(f, from) REPEAT_4(f, from), REPEAT_4(f, from + 4)
#define REPEAT_16(f, from) REPEAT_8(f, from), REPEAT_8(f, from + 8)
#define REPEAT_(count, f) REPEAT_##count(f, 0)
#define REPEAT(count, f) REPEAT_(count, f)
#define EACH_LANE(f) REPEAT(LANES, f)

DEVICE vreal splat(real x) {
    vreal spread = x - vreal{};
#if defined(__AVX512F__) && defined(__clang__) && __clang_major__ < 21
    // LLVM 19, which Zig 0.14 has, never finishes some comparisons of vectors that it knows to be splats.
    if (!__builtin_constant_p(x)) asm("" : "+v"(spread));
#endif
    return spread;
}
DEVICE vreal select(vmask test, vreal yes, vreal no) { return test ? yes : no; }
DEVICE vbits lane_numbers() { return vbits{EACH_LANE(bits)}; }

// Contraction is off, so that results do not depend on the optimiser; this is the only fused multiply-add.
DEVICE vreal tt_fma(vreal a, vreal b, vreal c) {
#if defined(__clang__)
#pragma clang fp contract(on)
    return a * b + c;
#elif BYTES == 64 && DOUBLE
    return __builtin_ia32_vfmaddpd512_mask(a, b, c, -1, 4);
#elif BYTES == 64
    return __builtin_ia32_vfmaddps512_mask(a, b, c, -1, 4);
#elif BYTES == 32 && DOUBLE
    return __builtin_ia32_vfmaddpd256(a, b, c);
#elif BYTES == 32
    return __builtin_ia32_vfmaddps256(a, b, c);
#elif defined(__aarch64__)
    asm("fmla %0" ARRANGEMENT ", %1" ARRANGEMENT ", %2" ARRANGEMENT : "+w"(c) : "w"(a), "w"(b));
    return c;
#else
    return a * b + c;
#endif
}

DEVICE vreal tt_sqrt(vreal x) {
#if defined(__AVX__)
    asm(PACKED("vsqrt") " %1, %0" : "=v"(x) : "v"(x));
#elif defined(__SSE2__)
    asm(PACKED("sqrt") " %1, %0" : "=x"(x) : "x"(x));
#elif defined(__aarch64__)
    asm("fsqrt %0" ARRANGEMENT ", %1" ARRANGEMENT : "=w"(x) : "w"(x));
#else
    for (int lane = 0; lane < LANES; ++lane) x[lane] = LIBM(__builtin_sqrt)(x[lane]);
#endif
    return x;
}

// Return the 64-bit product of the low halves.
DEVICE vwide multiply_words(vwide x, unsigned factor) {
    const vwide spread = vwide{} + factor;
#if defined(__AVX__)
    asm("vpmuludq %2, %1, %0" : "=v"(x) : "v"(x), "v"(spread));
#elif defined(__SSE2__)
    asm("pmuludq %1, %0" : "+x"(x) : "x"(spread));
#elif defined(__aarch64__)
    asm("xtn %0.2s, %0.2d\n\tumull %0.2d, %0.2s, %1.s[0]" : "+&w"(x) : "w"(spread));
#else
    x = (x & 0xFFFFFFFFull) * spread;
#endif
    return x;
}

// Philox works on 64-bit lanes, so single precision takes the even and the odd lanes apart.
#define HALVES (2 - DOUBLE)
DEVICE vwide widen(vbits x, int half) { return (vwide)x >> (32 * half); }
#if DOUBLE
DEVICE vbits narrow(const vwide* halves) { return halves[0] & 0xFFFFFFFFull; }
DEVICE vreal to_real(vbits x) { return (vreal)(x | 0x4330000000000000ull) - 0x1p52; }
#else
DEVICE vbits narrow(const vwide* halves) { return (vbits)((halves[0] & 0xFFFFFFFFull) | halves[1] << 32); }
DEVICE vreal to_real(vbits x) { return __builtin_convertvector((vint)x, vreal); }
#endif
DEVICE vreal negate_if_odd(vreal x, vbits word) { return (vreal)((vbits)x ^ word << (8 * sizeof(real) - 1)); }
DEVICE void put(vreal* to, index at, vreal x) { to[at] = x; }
DEVICE vreal pick(const vreal* four, int which) { return four[which]; }

// Copy the arguments, except the two counters at their start, which other threads are changing.
template <class Given> DEVICE Given own_copy(const Given* given) {
    Given copy;
    __builtin_memcpy((index*)&copy + 2, (const index*)given + 2, sizeof(Given) - 2 * sizeof(index));
    return copy;
}

DEVICE Group make_group(index first, index end) { return {first, int(end - first < LANES ? end - first : LANES)}; }
DEVICE vreal active(vreal x, Group group) { return select(lane_numbers() < bits(group.count), x, splat(0)); }

// Spare lanes repeat the last path, so that they hold nothing slow or undefined.
OUT_OF_LINE vreal load(const Port& port, index row, index entry, Group group) {
    const real* from = port.data + row * port.row + group.first * port.path + entry * port.entry;
    if (port.path == 1 && group.count == LANES) return *(const unaligned_vreal*)from;
#define LOAD_LANE(lane) from[((lane) < group.count ? (lane) : group.count - 1) * port.path]
    return vreal{EACH_LANE(LOAD_LANE)};
}

OUT_OF_LINE void store(const Port& port, index row, index entry, Group group, vreal x) {
    real* to = port.data + row * port.row + group.first * port.path + entry * port.entry;
    if (port.path == 1 && group.count == LANES) *(unaligned_vreal*)to = x;
    else for (int lane = 0; lane < group.count; ++lane) to[lane * port.path] = x[lane];
}

// Positions that were computed are whole reals, and lie within their array.
DEVICE index first_lane(vreal at) { return index(at[0]); }
#define SHARED_LANE(lane) from[index(at[lane]) * stride]
#define OWN_LANE(lane) SHARED_LANE(lane)[lane]
OUT_OF_LINE vreal gather(const real* from, vreal at, index stride) { return vreal{EACH_LANE(SHARED_LANE)}; }
OUT_OF_LINE vreal gather(const vreal* from, vreal at, index stride) { return vreal{EACH_LANE(OWN_LANE)}; }
template <bool adds> OUT_OF_LINE void scatter(vreal* to, vreal at, vreal x) {
    for (int lane = 0; lane < LANES; ++lane) {
        real& entry = ((real*)(to + index(at[lane])))[lane];
        entry = adds ? entry + x[lane] : x[lane];
    }
}

typedef float vsingle __attribute__((vector_size(4 * LANES)));
DEVICE vreal tt_single(vreal x) {
    vsingle rounded = __builtin_convertvector(x, vsingle);
    asm("" : "+m"(rounded));  // Some releases of GCC drop a conversion there and back.
    return __builtin_convertvector(rounded, vreal);
}

template <int half> DEVICE vreal interleave(vreal a, vreal b) {
#define INTERLEAVED(lane) (half * LANES / 2 + (lane) / 2 + (lane) % 2 * LANES)
#if defined(__clang__)
    return __builtin_shufflevector(a, b, EACH_LANE(INTERLEAVED));
#else
    return __builtin_shuffle(a, b, vbits{EACH_LANE(INTERLEAVED)});
#endif
}

// Afterwards the memory of `rows` holds lane 0 of every row, then lane 1 of every row, and so on.
template <int count> DEVICE void transpose(vreal* rows) {
    UNROLL for (int pass = 0; pass < __builtin_ctz(count); ++pass) {
        vreal mixed[count];
        UNROLL for (int i = 0; i < count / 2; ++i) {
            mixed[2 * i] = interleave<0>(rows[i], rows[i + count / 2]);
            mixed[2 * i + 1] = interleave<1>(rows[i], rows[i + count / 2]);
        }
        UNROLL for (int i = 0; i < count; ++i) rows[i] = mixed[i];
    }
}

// Add the sum over the lanes of left(m) * right(n) to total[m, n]. The lanes of `total` run along n, so it is LANES
// times smaller than a sum for each lane, and each load of it serves LANES multiplications. The tile sizes are
// judgements: `together` sums fit in registers, and a `batch` of factors in the L1 cache.
template <int rows, int columns, class Left, class Right> DEVICE void add_outer(Array total, Left left, Right right) {
    constexpr int blocks = (columns + LANES - 1) / LANES, together = 8, batch = 128;
    for (int top = 0; top < rows; top += batch) {
        const int height = rows - top < batch ? rows - top : batch;
        vreal factors[batch];
        NO_UNROLL for (int m = 0; m < (height + together - 1) / together * together; ++m)
            factors[m] = m < height ? left(top + m) : splat(0);
        NO_UNROLL for (int block = 0; block < blocks; ++block) {
            vreal by_path[LANES];
            UNROLL for (int n = 0; n < LANES; ++n)
                by_path[n] = block * LANES + n < columns ? right(block * LANES + n) : splat(0);
            transpose<LANES>(by_path);
            NO_UNROLL for (int m = 0; m < height; m += together) {
                const real* numbers = (const real*)(factors + m);
                vreal sums[together];
                UNROLL for (int j = 0; j < together; ++j) sums[j] = splat(numbers[j * LANES]) * by_path[0];
                UNROLL for (int lane = 1; lane < LANES; ++lane) {
                    UNROLL for (int j = 0; j < together; ++j)
                        sums[j] = tt_fma(splat(numbers[j * LANES + lane]), by_path[lane], sums[j]);
                }
                UNROLL for (int j = 0; j < together; ++j)
                    if (rows % together == 0 || m + j < height) total[(top + m + j) * blocks + block] += sums[j];
            }
        }
    }
}
