// Normals come from Philox4x32-10 and Box-Muller, as in noise.py.
struct Key {
    vwide rounds[10][2];
};

DEVICE Key make_key(wide seed) {
    Key key;
    UNROLL for (unsigned round = 0; round < 10; ++round) {
        key.rounds[round][0] = vwide{} + (unsigned(seed) + round * 0x9E3779B9u);
        key.rounds[round][1] = vwide{} + (unsigned(seed >> 32) + round * 0xBB67AE85u);
    }
    return key;
}

// Only the low half of each 64-bit lane counts, so nothing is masked until the end.
template <int blocks> DEVICE void philox(const Key& key, vbits* words) {
    vwide a[blocks * HALVES], b[blocks * HALVES], c[blocks * HALVES], d[blocks * HALVES];
    UNROLL for (int i = 0; i < blocks * HALVES; ++i) {
        const vbits* own = words + i / HALVES * 4;
        const int h = i % HALVES;
        a[i] = widen(own[0], h), b[i] = widen(own[1], h), c[i] = widen(own[2], h), d[i] = widen(own[3], h);
    }
    UNROLL for (int round = 0; round < 10; ++round) {
        UNROLL for (int i = 0; i < blocks * HALVES; ++i) {
            const vwide first = multiply_words(a[i], 0xD2511F53u), second = multiply_words(c[i], 0xCD9E8D57u);
            a[i] = second >> 32 ^ b[i] ^ key.rounds[round][0];
            c[i] = first >> 32 ^ d[i] ^ key.rounds[round][1];
            b[i] = second, d[i] = first;
        }
    }
    UNROLL for (int block = 0; block < blocks; ++block) {
        vbits* own = words + 4 * block;
        const int i = block * HALVES;
        own[0] = narrow(a + i), own[1] = narrow(b + i), own[2] = narrow(c + i), own[3] = narrow(d + i);
    }
}

DEVICE vreal uniform(vbits word) { return tt_fma(to_real(word >> 1), splat(0x1p-31), splat(0x1p-32)); }

template <int blocks = 1> DEVICE void normals_from(const Key& key, vbits* counter, vreal* four) {
    philox<blocks>(key, counter);
    UNROLL for (int pair = 0; pair < 4 * blocks; pair += 2) {
        const vreal radius = tt_sqrt(-2 * normal_log(uniform(counter[pair])));
        const vreal angle = (uniform(counter[pair + 1]) - real(0.5)) * real(PI);
        four[pair] = radius * small_sin(angle);
        four[pair + 1] = negate_if_odd(radius * small_cos(angle), counter[pair]);
    }
}

// The lanes' paths are either consecutive ones from an index on, or any that a list gives.
struct PathNumbers {
    vbits words;
};
DEVICE PathNumbers numbered(index first) { return {lane_numbers() + unsigned(first)}; }
DEVICE PathNumbers numbered(PathNumbers paths) { return paths; }

template <int blocks = 1, class Paths>
DEVICE void draw_block(vreal* four, const Key& key, index block, Paths path, unsigned stream) {
    vbits counter[4 * blocks];
    UNROLL for (int i = 0; i < 4 * blocks; i += 4, ++block) {
        counter[i] = vbits{} + unsigned(block), counter[i + 1] = vbits{} + unsigned(block >> 32);
        counter[i + 2] = numbered(path).words, counter[i + 3] = vbits{} + stream;
    }
    normals_from<blocks>(key, counter, four);
}

// One block is a long chain of dependent instructions. Drawing TOGETHER consecutive ones hides its latency.
template <class Paths>
OUT_OF_LINE void draw_together(vreal* normals, const Key& key, index block, Paths path, unsigned stream) {
    draw_block<TOGETHER>(normals, key, block, path, stream);
}

// Call visit(block) for each block of four in `size` numbers. A few are unrolled, to keep them in registers.
template <int size, class Visit> DEVICE void each_block(Visit visit) {
    if constexpr (size <= 16) {
        UNROLL for (int block = 0; block < (size + 3) / 4; ++block) visit(block);
    } else {
        NO_UNROLL for (int block = 0; block < (size + 3) / 4; ++block) visit(block);
    }
}

// Draw three or more normals for a step.
template <int size, class To, class Paths>
DEVICE void draw(To to, const Key& key, index step, Paths path, unsigned stream) {
    constexpr int blocks = (size + 3) / 4, width = blocks < TOGETHER ? blocks : TOGETHER;
    const auto fill = [&](int block) {
        vreal normals[4 * width];
        if constexpr (width < TOGETHER) draw_block<width>(normals, key, step * blocks, path, stream);
        else draw_together(normals, key, step * blocks + block, path, stream);
        UNROLL for (int i = 0; i < 4 * width; ++i)
            if (size % (4 * width) == 0 || 4 * block + i < size) to[4 * block + i] = normals[i];
    };
    if constexpr (blocks <= 4) {
        UNROLL_SHORT for (int block = 0; block < blocks; block += width) fill(block);
    } else {
        NO_UNROLL for (int block = 0; block < blocks; block += width) fill(block);
    }
}

// Draw up to four normals for a step. Consecutive steps share the `blocks` that `held` holds.
template <int size, int blocks, class To, class Paths>
DEVICE void draw_few(To to, vreal* held, bool empty, bool backward, const Key& key, index step, Paths path,
                     unsigned stream) {
    constexpr int stride = size <= 2 ? size : 4, count = 4 * blocks;
    const int used = int(step * stride) & (count - 1);
    const bool is_due = empty || used == (backward ? count - stride : 0);
    const index block = step * stride >> 2 & -blocks;
    if constexpr (blocks < TOGETHER) {
        if (is_due) draw_block<blocks>(held, key, block, path, stream);
    } else if (RARELY(is_due)) {
        draw_together(held, key, block, path, stream);
    }
    UNROLL for (int i = 0; i < size; ++i) put(to, i, pick(held, used + i));
}
