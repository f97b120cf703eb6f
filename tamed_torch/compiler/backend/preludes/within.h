// Every target uses these when the lanes run within one path.
struct SinglePath {
    index first;
};
#define Group SinglePath
#define make_group(first, end) SinglePath{first}
DEVICE vreal active(vreal x, SinglePath) { return x; }

DEVICE Scalars row_of(const Port& port, index row, SinglePath path) {
    return {port.data + row * port.row + path.first * port.path};
}
template <class At> DEVICE vreal load(const Port& port, index row, At at, SinglePath path) {
    return row_of(port, row, path)[at];
}
template <class At> DEVICE void store(const Port& port, index row, At at, SinglePath path, vreal x) {
    put(row_of(port, row, path), at, x);
}

#define Array Scalars
DEVICE Scalars scalars(const real* data) { return {(real*)data}; }
DEVICE Chunk operator+(index by, Chunk chunk) { return {by + chunk.at, chunk.count}; }
