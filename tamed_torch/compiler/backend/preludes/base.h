// Every target shares these types.
#if DOUBLE
typedef double real;
typedef unsigned long long bits;
#define LIBM(name) name
#else
typedef float real;
typedef unsigned int bits;
#define LIBM(name) name##f
#endif
typedef long long index_type;
#define index index_type
typedef unsigned long long wide;

// A port is a tensor (rows, paths, entries) in torch's memory, with its strides.
struct Port {
    real* data;
    index row, path, entry;
};

// A group is the paths that one vector or one thread carries.
struct Group {
    index first;
    int count;
};

// A chunk is the consecutive entries that one vector carries within one path. A GPU thread carries one entry.
struct Chunk {
    index at;
    int count;
};
