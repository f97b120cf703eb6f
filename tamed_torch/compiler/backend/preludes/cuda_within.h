// Here a block carries one path. All its threads run the time loop, and its warps share each vector loop.
#define INLINED
constexpr int WARP = 32;
DEVICE int own_lane() { return threadIdx.x % WARP; }

DEVICE vreal mask_tail(Chunk chunk, vreal x, vreal otherwise) { return own_lane() < chunk.count ? x : otherwise; }
DEVICE index own_entry(Chunk chunk) { return chunk.at + own_lane(); }

// This array has one real for each entry. A spare lane must not read what another thread may write.
struct Scalars {
    real* data;
    __device__ Scalars operator+(index by) const { return {data + by}; }
    __device__ vreal operator[](index at) const { return data[at]; }
    __device__ vreal operator[](Chunk chunk) const { return own_lane() < chunk.count ? data[own_entry(chunk)] : 1; }
};

template <class Position> DEVICE vreal gather_chunk(Scalars from, Chunk chunk, Position position) {
    return own_lane() < chunk.count ? from[position(own_entry(chunk))] : 1;
}
template <class Position> DEVICE void scatter_chunk(Scalars to, Chunk chunk, Position position, vreal x) {
    if (own_lane() < chunk.count) to.data[position(own_entry(chunk))] = x;
}
template <index shift, index size> DEVICE vreal rolled_chunk(Scalars from, Chunk chunk) {
    return gather_chunk(from, chunk, [](index at) { return at < size - shift ? at + shift : at + shift - size; });
}

// Outside a vector loop, all threads hold the same value, and one writes it.
template <class Number, class Value> DEVICE void put_once(Number* to, index at, Value x) {
    __syncthreads();
    if (threadIdx.x == 0) to[at] = x;
    __syncthreads();
}
DEVICE void put(int* to, index at, index x) { put_once(to, at, x); }
DEVICE void put(Scalars to, index at, vreal x) { put_once(to.data, at, x); }
DEVICE void put(Scalars to, Chunk chunk, vreal x) { scatter_chunk(to, chunk, [](index at) { return at; }, x); }
DEVICE void put_one(Scalars to, index at, vreal x) { put(to, Chunk{at, 1}, x); }
DEVICE void flag(Scalars to, index at, vreal failed) {
    if (failed != 0) atomicAdd(to.data + at, real(1));
}

template <class Operation> DEVICE vreal reduce_lanes(vreal x, Operation operation) {
    UNROLL for (int half = WARP / 2; half; half /= 2) x = operation(x, __shfl_xor_sync(0xFFFFFFFFu, x, half));
    return x;
}

template <index size, index length> DEVICE Chunk chunk_from(index at) {
    return {at, int(size - at < WARP ? size - at : WARP)};
}

template <index size, index length, class Body> DEVICE void each_chunk(index part, Body body) {
    NO_UNROLL for (index at = part * length; at < (part + 1) * length && at < size; at += WARP)
        if (at + own_lane() < size) body(chunk_from<size, length>(at));  // A spare lane could read a cell being written.
}

template <index size> DEVICE void draw_chunk(Scalars to, Chunk chunk, const Key& key, index step, index path, unsigned stream) {
    vreal four[4];
    draw_block(four, key, step * ((size + 3) / 4) + own_entry(chunk), path, stream);
    UNROLL for (int i = 0; i < 4; ++i)
        if (own_lane() < chunk.count && 4 * own_entry(chunk) + i < size) to.data[4 * own_entry(chunk) + i] = four[i];
}

template <class Body> DEVICE void parallel_for(void*, index items, Body body) {
    __syncthreads();
    NO_UNROLL for (index item = threadIdx.x / WARP; item < items; item += blockDim.x / WARP) body(item);
    __syncthreads();
}
