// Here a block carries one path. All its threads run the time loop, and they share each vector loop.
#define INLINED
constexpr int WARP = 32;

// This array has one real for each entry.
struct Scalars {
    real* data;
    __device__ Scalars operator+(index by) const { return {data + by}; }
    __device__ real& operator[](index at) const { return data[at]; }
    __device__ real& operator[](Chunk own) const { return data[own.at]; }
};

// Outside a shared loop, all threads hold the same value, and one writes it.
template <class Number, class Value> DEVICE void put_once(Number* to, index at, Value x) {
    __syncthreads();
    if (threadIdx.x == 0) to[at] = x;
    __syncthreads();
}
DEVICE void put(int* to, index at, index x) { put_once(to, at, x); }
DEVICE void put(Scalars to, index at, vreal x) { put_once(to.data, at, x); }
DEVICE void put(Scalars to, Chunk own, vreal x) { to[own] = x; }
DEVICE void flag(Scalars to, index at, vreal failed) {
    if (failed != 0) atomicAdd(to.data + at, real(1));
}

// Deal the items out to teams of `team` threads. A team that is left without an item runs nothing, so it reads nothing.
template <unsigned team, class Body> DEVICE void share(unsigned items, Body body) {
    NO_UNROLL for (unsigned item = threadIdx.x / team; item < items; item += PATH_THREADS / team) {
        body(item);
        if (items <= PATH_THREADS / team) break;
    }
}

// The loads of unrolled passes go out together, and have their offsets built in.
template <int factor, class Body> DEVICE void unrolled(index count, Body body) {
#pragma unroll factor
    for (int pass = 0; pass < count; ++pass) body(pass);
}

DEVICE Chunk make_chunk(index entry) { return {entry, 1}; }
DEVICE index own_lane() { return threadIdx.x % WARP; }

template <class Operation> DEVICE vreal reduce_lanes(vreal x, Operation operation) {
    UNROLL for (int half = WARP / 2; half; half /= 2) x = operation(x, __shfl_xor_sync(0xFFFFFFFFu, x, half));
    return x;
}

template <index size> DEVICE void draw_chunk(Scalars to, Chunk own, const Key& key, index step, index path, unsigned stream) {
    vreal four[4];
    draw_block(four, key, step * ((size + 3) / 4) + own.at, path, stream);
    UNROLL for (int i = 0; i < 4; ++i)
        if (4 * own.at + i < size) to[4 * own.at + i] = four[i];
}
