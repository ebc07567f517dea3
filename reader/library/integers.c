/* The arithmetic of the format's pages. */

/* C99 leaves these two to the compiler, and every known one does as the pages do. */
typedef char shifts_round_down[-3 >> 1 == -2 ? 1 : -1];
typedef char narrowing_wraps[(int16_t)0x18000 == -32768 ? 1 : -1];

#define LENGTH(array) (sizeof(array) / sizeof *(array))

static int32_t min(int32_t a, int32_t b) { return a < b ? a : b; }
static int32_t max(int32_t a, int32_t b) { return a > b ? a : b; }
static int32_t clip(int32_t v, int32_t low, int32_t high) { return min(max(v, low), high); }
static uint16_t min16(uint16_t a, uint16_t b) { return a < b ? a : b; }
static uint64_t min64(uint64_t a, uint64_t b) { return a < b ? a : b; }

static int32_t clip64(int64_t v, int32_t low, int32_t high) {
    return v < low ? low : v > high ? high : (int32_t)v;
}

/* These three take a divisor above 0. */
static int32_t divide_down(int32_t a, int32_t b) { return a / b - (a % b < 0); }
static int32_t divide_up(int32_t a, int32_t b) { return -divide_down(-a, b); }
static int32_t modulo(int32_t a, int32_t b) { return a - b * divide_down(a, b); }

/* Inner loops run over whole strides, which compilers vectorise with no remainder. */
enum { STRIDE = 16 };
static int32_t whole_strides(int32_t count) { return (count + STRIDE - 1) & -STRIDE; }

static int bit_length(uint32_t v) {
    static const uint8_t of_nibble[16] = {0, 1, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 4, 4, 4};
    int length = 16 * (v > 0xFFFF);
    length += 8 * (v >> length > 0xFF);
    length += 4 * (v >> length > 0xF);
    return length + of_nibble[v >> length];
}

static uint64_t little_endian(const uint8_t *bytes, int size) {
    uint64_t number = 0;
    while (size--) number = number << 8 | bytes[size];
    return number;
}

static uint32_t big_endian32(const uint8_t *bytes) {
    return (uint32_t)bytes[0] << 24 | (uint32_t)bytes[1] << 16 | (uint32_t)bytes[2] << 8 | bytes[3];
}
