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
DEVICE void philox(const Key& key, vbits* words) {
    vwide a[HALVES], b[HALVES], c[HALVES], d[HALVES];
    UNROLL for (int h = 0; h < HALVES; ++h)
        a[h] = widen(words[0], h), b[h] = widen(words[1], h), c[h] = widen(words[2], h), d[h] = widen(words[3], h);
    UNROLL for (int round = 0; round < 10; ++round) {
        UNROLL for (int h = 0; h < HALVES; ++h) {
            const vwide first = multiply_words(a[h], 0xD2511F53u), second = multiply_words(c[h], 0xCD9E8D57u);
            a[h] = second >> 32 ^ b[h] ^ key.rounds[round][0];
            c[h] = first >> 32 ^ d[h] ^ key.rounds[round][1];
            b[h] = second, d[h] = first;
        }
    }
    words[0] = narrow(a), words[1] = narrow(b), words[2] = narrow(c), words[3] = narrow(d);
}

DEVICE vreal uniform(vbits word) { return tt_fma(to_real(word >> 1), splat(0x1p-31), splat(0x1p-32)); }

DEVICE void normals_from(const Key& key, vbits* counter, vreal* four) {
    philox(key, counter);
    UNROLL for (int pair = 0; pair < 4; pair += 2) {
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

template <class Paths> DEVICE void draw_block(vreal* four, const Key& key, index block, Paths path, unsigned stream) {
    vbits counter[4] = {vbits{} + unsigned(block), vbits{} + unsigned(block >> 32), numbered(path).words,
                        vbits{} + stream};
    normals_from(key, counter, four);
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
    constexpr int blocks = (size + 3) / 4;
    const auto fill = [&](int block) {
        vreal four[4];
        draw_block(four, key, step * blocks + block, path, stream);
        UNROLL for (int i = 0; i < 4; ++i)
            if (size % 4 == 0 || 4 * block + i < size) to[4 * block + i] = four[i];
    };
    if constexpr (blocks <= 4) {
        UNROLL_SHORT for (int block = 0; block < blocks; ++block) fill(block);
    } else {
        NO_UNROLL for (int block = 0; block < blocks; ++block) fill(block);
    }
}

// Draw one or two normals for a step. Consecutive steps share the block that `four` holds.
template <int size, class To, class Paths>
DEVICE void draw_few(To to, vreal* four, bool empty, bool backward, const Key& key, index step, Paths path,
                     unsigned stream) {
    const int used = int(step * size) & 3;
    if (empty || used == (backward ? 4 - size : 0)) draw_block(four, key, step * size >> 2, path, stream);
    UNROLL for (int i = 0; i < size; ++i) put(to, i, pick(four, used + i));
}
