// Where paths can end, a launch lists those that have not, so that no lane waits for the slowest of its neighbours.
// The list has a vector of spare entries after its end.
struct Survivors {
    PathNumbers first;
    int count;
    const unsigned* paths;
};

DEVICE PathNumbers operator+(index offset, PathNumbers paths) { return {paths.words + unsigned(offset)}; }

DEVICE Survivors make_survivors(const unsigned* list, index first, index end) {
    typedef unsigned listed __attribute__((vector_size(4 * LANES), aligned(4)));
    return {{__builtin_convertvector(*(const listed*)(list + first), vbits)}, make_group(first, end).count, list + first};
}

DEVICE vreal active(vreal x, const Survivors& group) { return active(x, Group{0, group.count}); }

OUT_OF_LINE vreal load_listed(const real* from, index stride, const unsigned* paths, int count) {
#define LISTED_LANE(lane) from[paths[(lane) < count ? (lane) : count - 1] * stride]
    return vreal{EACH_LANE(LISTED_LANE)};
}

OUT_OF_LINE void store_listed(real* to, index stride, const unsigned* paths, int count, vreal x) {
    for (int lane = 0; lane < count; ++lane) to[paths[lane] * stride] = x[lane];
}

DEVICE vreal load(const Port& port, index row, index entry, const Survivors& group) {
    return load_listed(port.data + row * port.row + entry * port.entry, port.path, group.paths, group.count);
}

DEVICE void store(const Port& port, index row, index entry, const Survivors& group, vreal x) {
    store_listed(port.data + row * port.row + entry * port.entry, port.path, group.paths, group.count, x);
}

#define Group Survivors
#define make_group(first, end) make_survivors(a.survivors, first, end)
