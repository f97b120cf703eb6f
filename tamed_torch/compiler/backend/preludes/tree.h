// This gives the Brownian motion inside a step, as in bridge.py, and a walk's place in the step's tree.
constexpr real ROOT_HALF = 0.7071067811865476, HALF_ROOT_THREE = 0.8660254037844386;

struct Place {
    wide node;
    int depth;
};

DEVICE Place root_place() { return {1, 0}; }
DEVICE double length_of(Place place) { return 1.0 / double(wide(1) << place.depth); }
DEVICE double root_of(Place place) {
    return (place.depth & 1 ? 0.7071067811865476 : 1.0) / double(wide(1) << place.depth / 2);
}
DEVICE double start_of(Place place) { return double(place.node - (wide(1) << place.depth)) * length_of(place); }
DEVICE bool last_of(Place place) { return (place.node & (place.node + 1)) == 0; }
DEVICE Place left_half(Place place) { return {2 * place.node, place.depth + 1}; }

// Return the node that begins where this one ends. After the last node, its depth is 0.
DEVICE Place successor(Place place) {
    while (place.depth > 0 && (place.node & 1)) place = {place.node >> 1, place.depth - 1};
    return {place.node + 1, place.depth};
}

// Convert a fraction of the step to a fraction of the node, or to 0 if it lies outside.
DEVICE double fraction_within(Place place, double fraction) {
    const double inside = (fraction - start_of(place)) * double(wide(1) << place.depth);
    return inside > 0 && inside <= 1 ? inside : 0;
}

struct NoiseAddress {
    wide seed;
    index step;
    PathNumbers path;
};

template <class Paths> DEVICE NoiseAddress make_noise_address(wide seed, index step, Paths path) {
    return {seed, step, numbered(path)};
}

OUT_OF_LINE void draw_node(vreal* four, wide seed, wide node, unsigned which, index block, PathNumbers path) {
    const unsigned stream = 0x80000000u + (which << 30) + unsigned(node & 0x3FFFFFFF);
    draw_block(four, make_key(seed + (node >> 30) * 0x9E3779B97F4A7C15ull), block, path, stream);
}

template <bool areas> DEVICE vreal midpoint_offset(vreal area, vreal first) {
    return areas ? area * HALF_ROOT_THREE + first * real(0.5) : first;
}

DEVICE vreal area_of_half(vreal area, vreal first, vreal signed_second) {
    return (area * real(0.5) - first * HALF_ROOT_THREE + signed_second) * ROOT_HALF;
}

// The left half may be written over the whole. Without areas, those arguments are not touched.
template <int size, bool areas, class Whole, class Left, class Right>
DEVICE void halve(NoiseAddress at, Place place, Whole whole, Whole area, Left left, Left left_area, Right right,
                  Right right_area) {
    each_block<size>([&](int block) {
        vreal first[4], second[4];
        const index number = at.step * ((size + 3) / 4) + block;
        draw_node(first, at.seed, place.node, 0, number, at.path);
        if (areas) draw_node(second, at.seed, place.node, 1, number, at.path);
        UNROLL for (int j = 0; j < 4; ++j) {
            const int i = 4 * block + j;
            if (i >= size) continue;
            const vreal increment = whole[i], own = area[i], middle = midpoint_offset<areas>(own, first[j]);
            put(left, i, (increment + middle) * ROOT_HALF), put(right, i, (increment - middle) * ROOT_HALF);
            if (!areas) continue;
            put(left_area, i, area_of_half(own, first[j], second[j]));
            put(right_area, i, area_of_half(own, first[j], -second[j]));
        }
    });
}

template <int size, bool areas, class To, class Area>
DEVICE void draw_bridge(To to, NoiseAddress at, Place place, Area area, double fraction) {
    each_block<size>([&](int block) {
        vreal sums[4] = {}, own[4] = {}, first[4], second[4];
        UNROLL for (int j = 0; j < 4; ++j)
            if (areas && 4 * block + j < size) own[j] = area[4 * block + j];
        const index number = at.step * ((size + 3) / 4) + block;
        double inside = fraction < 1 ? fraction : 0, scale = 1;
        NO_UNROLL for (wide node = place.node; inside > 0; scale *= 0.7071067811865476) {
            draw_node(first, at.seed, node, 0, number, at.path);
            if (node >> 16) {
                const vreal height = tt_sqrt(splat(real(inside * (1 - inside)))) * real(scale);
                UNROLL for (int j = 0; j < 4; ++j) sums[j] += first[j] * height;
                break;
            }
            if (areas) draw_node(second, at.seed, node, 1, number, at.path);
            const bool later = inside >= 0.5;
            const real height = real((later ? 1 - inside : inside) * scale);
            UNROLL for (int j = 0; j < 4; ++j) {
                sums[j] += midpoint_offset<areas>(own[j], first[j]) * height;
                if (areas) own[j] = area_of_half(own[j], first[j], later ? -second[j] : second[j]);
            }
            inside = 2 * inside - later, node = 2 * node + later;
        }
        UNROLL for (int j = 0; j < 4; ++j)
            if (4 * block + j < size) put(to, 4 * block + j, sums[j]);
    });
}
