// Here the lanes run within one path. One thread runs the time loop, and shares its long loops out.
#define INLINED __attribute__((always_inline))

DEVICE vreal mask_tail(Chunk chunk, vreal x, vreal otherwise) {
    return chunk.count == LANES ? x : select(lane_numbers() < bits(chunk.count), x, otherwise);
}

// Spare lanes repeat the last entry, so that they hold nothing slow or undefined.
template <class Position> DEVICE vreal gather_from(const real* data, Chunk chunk, Position position) {
#define GATHERED(lane) data[position(chunk.at + ((lane) < chunk.count ? (lane) : chunk.count - 1))]
    return vreal{EACH_LANE(GATHERED)};
}

// This array has one real for each entry.
struct Scalars {
    real* data;
    INLINED Scalars operator+(index by) const { return {data + by}; }
    INLINED vreal operator[](index at) const { return splat(data[at]); }
    INLINED vreal operator[](Chunk chunk) const {
        if (chunk.count == LANES) return *(const unaligned_vreal*)(data + chunk.at);
        return gather_from(data, chunk, [](index at) { return at; });
    }
};

template <class Position> DEVICE vreal gather_chunk(Scalars from, Chunk chunk, Position position) {
    return gather_from(from.data, chunk, position);
}
template <class Position> DEVICE void scatter_chunk(Scalars to, Chunk chunk, Position position, vreal x) {
    UNROLL for (int lane = 0; lane < LANES; ++lane)
        if (lane < chunk.count) to.data[position(chunk.at + lane)] = x[lane];
}
template <index shift, index size> DEVICE vreal rolled_chunk(Scalars from, Chunk chunk) {
    const index at = chunk.at < size - shift ? chunk.at + shift : chunk.at + shift - size;
    if (!RARELY(at + chunk.count > size)) return from[Chunk{at, chunk.count}];
    return gather_from(from.data, Chunk{at, chunk.count}, [](index at) { return at < size ? at : at - size; });
}

DEVICE void put(int* to, index at, index x) { to[at] = x; }
DEVICE void put(Scalars to, index at, vreal x) { to.data[at] = x[0]; }
DEVICE void put_one(Scalars to, index at, vreal x) { put(to, at, x); }
DEVICE void put(Scalars to, Chunk chunk, vreal x) {
    if (chunk.count == LANES) *(unaligned_vreal*)(to.data + chunk.at) = x;
    else scatter_chunk(to, chunk, [](index at) { return at; }, x);
}
DEVICE void flag(Scalars to, index at, vreal failed) {
    real one = 1;
    if (RARELY(any_lane(failed != 0))) __atomic_store(to.data + at, &one, __ATOMIC_RELAXED);
}

DEVICE vreal gather(Scalars from, vreal at, index stride) { return from[first_lane(at) * stride]; }
template <bool adds> DEVICE void scatter(Scalars to, vreal at, vreal x) {
    put(to, first_lane(at), adds ? to[first_lane(at)] + x : x);
}

// Lane i takes in lane i + half, for half = LANES / 2, ..., 1.
template <class Operation> DEVICE vreal reduce_lanes(vreal x, Operation operation) {
    UNROLL for (int half = LANES / 2; half; half /= 2) {
#define OPPOSITE(lane) x[(lane) ^ half]
        x = operation(x, vreal{EACH_LANE(OPPOSITE)});
    }
    return x;
}

template <index size, index length, class Body> DEVICE void each_chunk(index part, Body body) {
    constexpr index whole = size / LANES * LANES;
    const index stop = size <= length || (part + 1) * length > whole ? whole : (part + 1) * length;
    NO_UNROLL for (index at = part * length; at < stop; at += LANES) body(Chunk{at, LANES});
    if constexpr (whole < size)
        if (part == whole / length) body(Chunk{whole, size - whole});
}

// A chunk that would pass the end is moved back, and repeats some work.
template <index size, index length> DEVICE Chunk chunk_from(index at) {
    return {size % length && at > size - LANES ? size - LANES : at, LANES};
}

template <index size> DEVICE void draw_chunk(Scalars to, Chunk chunk, const Key& key, index step, index path, unsigned stream) {
    constexpr index run = TOGETHER * LANES;  // The first chunk of each whole run of blocks draws them all.
    const index block = step * ((size + 3) / 4) + chunk.at;
    vreal four[4], many[4 * TOGETHER];
    if (chunk.at < size / 4 / run * run) {
        if (chunk.at % run) return;
        draw_blocks<TOGETHER>(many, key, block, path, stream);
        __builtin_memcpy(to.data + 4 * chunk.at, many, sizeof(many));
        return;
    }
    if constexpr (size % (4 * run) == 0) return;
    draw_blocks(four, key, block, path, stream);
    if (4 * (chunk.at + LANES) <= size) __builtin_memcpy(to.data + 4 * chunk.at, four, sizeof(four));
    else __builtin_memcpy(to.data + 4 * chunk.at, four, (size - 4 * chunk.at) * sizeof(real));
}

// No thread waits for another to arrive: the leader takes any share that its owner has not. So it is no harm if fewer
// threads start than were asked for, or if one has lost its core. Padding keeps cache lines apart.
struct Team {
    index shares, job, items;
    void (*call)(const void* body, index begin, index end);
    const void* body;
    index padding[11];
    struct {
        index claimed, done, padding[14];
    } members[];
};

#if defined(_WIN32)
#define sched_yield SwitchToThread
#endif
extern "C" int sched_yield();
// The 2000 spins are a judgement: yielding sooner adds latency, and later wastes a shared core.
DEVICE void wait_a_little(int& spins) {
    if (++spins > 2000) sched_yield();
#if defined(__SSE2__)
    __builtin_ia32_pause();
#endif
}

OUT_OF_LINE void take_share(Team* team, index job, index which) {
    index before = job - 1;
    auto& member = team->members[which];
    if (!__atomic_compare_exchange_n(&member.claimed, &before, job, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) return;
    team->call(team->body, team->items * which / team->shares, team->items * (which + 1) / team->shares);
    __atomic_store_n(&member.done, job, __ATOMIC_RELEASE);
}

OUT_OF_LINE void lead(Team* team) {
    const index job = team->job + 1;
    __atomic_store_n(&team->job, job, __ATOMIC_RELEASE);
    for (index which = 0; which < team->shares; ++which)
        if (__atomic_load_n(&team->members[which].claimed, __ATOMIC_RELAXED) < job) take_share(team, job, which);
    for (index which = 0; which < team->shares; ++which)
        for (int spins = 0; __atomic_load_n(&team->members[which].done, __ATOMIC_ACQUIRE) < job;) wait_a_little(spins);
}

OUT_OF_LINE void help(Team* team, index which) {
    for (index done = 0; done >= 0;) {
        index job;
        for (int spins = 0; (job = __atomic_load_n(&team->job, __ATOMIC_ACQUIRE)) == done;) wait_a_little(spins);
        if ((done = job) > 0) take_share(team, job, which);
    }
}

template <class Body> OUT_OF_LINE void call_each(const void* shared_body, index begin, index end) {
    const Body body = *(const Body*)shared_body;  // No store can alias a local copy.
    NO_UNROLL for (index item = begin; item < end; ++item) body(item);
}

template <class Body> DEVICE void parallel_for(void* threads, index items, const Body& body) {
    Team* team = (Team*)threads;
    if (!team) return call_each<Body>(&body, 0, items);
    team->items = items, team->call = call_each<Body>, team->body = &body;
    lead(team);
}
