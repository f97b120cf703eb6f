// Each lane reads or adds to its own row of a table that has entries for each path.
#if defined(Group)
#define PATH_OF(lane) index(group.paths[lane])
#else
#define PATH_OF(lane) (group.first + (lane))
#endif
#define IN_TABLE(lane) port.data[index(rows[lane]) * port.row + PATH_OF(lane) * port.path + entry * port.entry]

OUT_OF_LINE vreal load_rows(const Port& port, vreal rows, index entry, const Group& group) {
#define ROW_LANE(lane) IN_TABLE((lane) < group.count ? (lane) : group.count - 1)
    return vreal{EACH_LANE(ROW_LANE)};
}

OUT_OF_LINE void add_to_rows(const Port& port, vreal rows, index entry, const Group& group, vreal x) {
    for (int lane = 0; lane < group.count; ++lane) IN_TABLE(lane) += x[lane];
}
