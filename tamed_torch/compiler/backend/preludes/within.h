// With lanes within one path, on any target.
struct Lone {
    index first;
};
#define Group Lone
#define make_group(first, end) Lone{first}
DEVICE vreal active(vreal x, Lone) { return x; }

DEVICE Cells row_of(const Port& port, index row, Lone path) {
    return {port.data + row * port.row + path.first * port.path};
}
template <class At> DEVICE vreal load(const Port& port, index row, At at, Lone path) {
    return row_of(port, row, path)[at];
}
template <class At> DEVICE void store(const Port& port, index row, At at, Lone path, vreal x) {
    put(row_of(port, row, path), at, x);
}

#define Array Cells
DEVICE Cells cells(const real* data) { return {(real*)data}; }
DEVICE Run operator+(index by, Run run) { return {by + run.at, run.count}; }
