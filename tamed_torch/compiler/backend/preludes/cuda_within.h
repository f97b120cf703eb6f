// The CUDA target with a block for each path. All its threads run the time loop, and its warps share each sweep.
#define INLINED
constexpr int WARP = 32;
DEVICE int own_lane() { return threadIdx.x % WARP; }

// Up to a warp's consecutive entries.
struct Run {
    index at;
    int count;
};
DEVICE vreal within(Run run, vreal x, vreal otherwise) { return own_lane() < run.count ? x : otherwise; }
DEVICE index own_entry(Run run) { return run.at + own_lane(); }

// An array of one real an entry, in shared or in global memory. A spare lane must not read what another may write.
struct Cells {
    real* data;
    __device__ Cells operator+(index by) const { return {data + by}; }
    __device__ vreal operator[](index at) const { return data[at]; }
    __device__ vreal operator[](Run run) const { return own_lane() < run.count ? data[own_entry(run)] : 1; }
};

template <class Position> DEVICE vreal gather_run(Cells from, Run run, Position position) {
    return own_lane() < run.count ? from[position(own_entry(run))] : 1;
}
template <class Position> DEVICE void scatter_run(Cells to, Run run, Position position, vreal x) {
    if (own_lane() < run.count) to.data[position(own_entry(run))] = x;
}
template <index shift, index size> DEVICE vreal rolled_run(Cells from, Run run) {
    return gather_run(from, run, [](index at) { return at < size - shift ? at + shift : at + shift - size; });
}

// Outside of a sweep all threads hold the same value, and one writes it.
template <class Number, class Value> DEVICE void put_once(Number* to, index at, Value x) {
    __syncthreads();
    if (threadIdx.x == 0) to[at] = x;
    __syncthreads();
}
DEVICE void put(int* to, index at, index x) { put_once(to, at, x); }
DEVICE void put(Cells to, index at, vreal x) { put_once(to.data, at, x); }
DEVICE void put(Cells to, Run run, vreal x) { scatter_run(to, run, [](index at) { return at; }, x); }
DEVICE void put_one(Cells to, index at, vreal x) { put(to, Run{at, 1}, x); }
DEVICE void flag(Cells to, index at, vreal failed) {
    if (failed != 0) atomicAdd(to.data + at, real(1));
}

template <bool adds> DEVICE void scatter(Cells to, vreal at, vreal x) { put(to, index(at), adds ? to[index(at)] + x : x); }

template <class Operation> DEVICE vreal fold_lanes(vreal x, Operation operation) {
    UNROLL for (int half = WARP / 2; half; half /= 2) x = operation(x, __shfl_xor_sync(0xFFFFFFFFu, x, half));
    return x;
}

template <index size, index length> DEVICE Run run_from(index at) {
    return {at, int(size - at < WARP ? size - at : WARP)};
}

template <index size, index length, class Body> DEVICE void each_run(index part, Body body) {
    NO_UNROLL for (index at = part * length; at < (part + 1) * length && at < size; at += WARP)
        body(run_from<size, length>(at));
}

template <index size> DEVICE void draw_run(Cells to, Run run, const Key& key, index step, index path, unsigned stream) {
    vreal four[4];
    draw_block(four, key, step * ((size + 3) / 4) + own_entry(run), path, stream);
    UNROLL for (int i = 0; i < 4; ++i)
        if (own_lane() < run.count && 4 * own_entry(run) + i < size) to.data[4 * own_entry(run) + i] = four[i];
}

template <class Body> DEVICE void share(void*, index items, Body body) {
    __syncthreads();
    NO_UNROLL for (index item = threadIdx.x / WARP; item < items; item += blockDim.x / WARP) body(item);
    __syncthreads();
}
