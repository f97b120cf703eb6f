// What a translated kernel shares with the machine that runs it.
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;

typedef union {
    u8 u8; u16 u16; u32 u32; u64 u64; s8 s8; s16 s16; s32 s32; s64 s64; f32 f32; f64 f64;
} Register;

enum Space { GENERIC, GLOBAL, SHARED, LOCAL, CONST, PARAM };
enum Access { READ = 0, WRITE = 1, ATOMIC = 2, RELEASE = 4 };
enum State { READY, EXITED, BARRIER, WARP_BARRIER, SHUFFLE, VOTE };

// A thread is a coroutine: the kernel returns wherever it must wait for others, and later goes on from `resume`.
typedef struct Thread {
    Register* registers;
    u64 instructions, barriers, most_instructions;
    u32 tid, ntid, ctaid, nctaid;
    u32 resume, state;
    // A waiting thread offers a value to the lanes of `mask`, and names the lane whose value it wants.
    u32 mask, offer, source, answer;
    u32 fenced;  // The machine's clock at this thread's last fence.
    void* (*reach)(struct Thread*, u64 address, int bytes, int space, int access, int line);
    void (*fence)(struct Thread*);
    void (*fail)(struct Thread*, int line, const char* format, ...);
} Thread;

// The high bits of an address number its allocation, so no overrun lands in another. Shared addresses have 32 bits.
#define ALLOCATION_BIT 40
#define SHARED_BIT 24
#define FROM_SHARED(a) ((u64)((u32)(a) >> SHARED_BIT) << ALLOCATION_BIT | ((a) & ((1 << SHARED_BIT) - 1)))
#define TO_SHARED(a) ((a) >> ALLOCATION_BIT << SHARED_BIT | ((a) & ((1 << SHARED_BIT) - 1)))
