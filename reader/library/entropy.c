/* The archive engine's entropy decoder: "Probabilities" and "Bins" in format-archive.md. */

enum { SHAPES = 8, SHAPE_STEPS = 512, QUANTILES = 1024, STATES = 16, SLOTS = 1 << 28 };
#define LOWEST_STATE ((uint64_t)1 << 31)

typedef struct {
    int32_t table[SHAPE_STEPS + 2];
    int32_t quantiles[QUANTILES]; /* about the place, less 2²⁰, at which it reaches each part */
} Shape;

typedef struct {
    Shape of[SHAPES];
} Shapes;

typedef struct {
    const Shape *shape;
    int32_t mean, scale, levels;
    int32_t e, slope, ramp; /* what `below` needs of them */
} Distribution;

typedef struct {
    int32_t middle, width, offset;
} Bins;

typedef struct {
    uint64_t states[STATES];
    Bytes words;
} Coder;

/* Student's t. 23 spare bits stand in for integers of any length, as the page allows. */
static const Shapes *make_shapes(Scope *scope) {
    static const uint64_t degrees[SHAPES] = {3, 5, 7, 9, 13, 19, 35, 127};
    Shapes *shapes = NEW(scope, Shapes, 1);
    for (int shape = 0; shape < SHAPES; shape++) {
        uint64_t nu = degrees[shape], sums[SHAPE_STEPS + 2] = {0};
        for (int i = 0; i < SHAPE_STEPS / 2; i++) {
            uint64_t a = 1024 * nu, b = a + (uint64_t)((2 * i - 511) * (2 * i - 511));
            uint64_t mass = (uint64_t)1 << 63;
            for (uint64_t p = 0; p < (nu + 1) / 2; p++) mass = mass / b * a + mass % b * a / b;
            sums[1 + i] = sums[SHAPE_STEPS - i] = mass >> 23;
        }
        for (int i = 1; i < SHAPE_STEPS + 2; i++) sums[i] += sums[i - 1];
        int32_t *table = shapes->of[shape].table;
        for (int i = 0; i < SHAPE_STEPS + 2; i++) { /* 2²⁸ − 2¹⁶ is 4095·2¹⁶. */
            uint64_t part = 4095 * sums[i], all = sums[SHAPE_STEPS];
            table[i] = (int32_t)((part / all << 16) + (part % all << 16) / all);
        }
        for (int32_t n = 0, i = 0; n < QUANTILES; n++) {
            int32_t slot = (2 * n + 1) * (table[SHAPE_STEPS] / (2 * QUANTILES));
            while (table[i + 1] <= slot) i++;
            int64_t inside = (int64_t)4096 * (slot - table[i]) / (table[i + 1] - table[i]);
            shapes->of[shape].quantiles[n] = 4096 * i + (int32_t)inside - (1 << 20);
        }
    }
    return shapes;
}

static Distribution distribution(const Shape *shape, int32_t mean, int32_t scale, int32_t levels) {
    int32_t f = scale & 15, slope = 1002 - 42 * f + (43 * f * f >> 6);
    return (Distribution){shape, mean, scale, levels, scale >> 4, slope, 65536 / levels};
}

static inline int32_t below(const Distribution *d, int32_t rank) {
    if (rank <= 0) return 0;
    if (rank >= d->levels) return SLOTS;
    int64_t offset = clip(256 * rank - 128 - d->mean, -(32 << d->e), 32 << d->e);
    int32_t distance = (int32_t)(offset * 32768 >> d->e);
    int32_t place = clip((distance * d->slope >> 9) + (1 << 20), 0, 1 << 21);
    const int32_t *entry = d->shape->table + (place >> 12);
    return entry[0] + (((entry[1] - entry[0]) >> 4) * (place & 4095) >> 8) + rank * d->ramp;
}

/* It inverts `below` roughly. Any guess gives the same result, and a good one gives it sooner. */
static int32_t guess_rank(const Distribution *d, uint64_t slot) {
    int64_t distance = 512 * d->shape->quantiles[slot / (SLOTS / QUANTILES)] / d->slope;
    return clip64((d->mean + 128 + (distance * (1 << d->e) >> 15)) >> 8, 0, d->levels - 1);
}

/* The rank r with below(r) ≤ slot < below(r + 1): by longer and longer strides, then by halves. */
static int32_t rank_at(const Distribution *d, int32_t slot, int32_t guess) {
    int32_t low = guess, high = guess + 1;
    for (int32_t stride = 1; below(d, high) <= slot; stride *= 2) low = high, high += stride;
    for (int32_t stride = 1; below(d, low) > slot; stride *= 2) high = low, low -= stride;
    while (high - low > 1) {
        int32_t middle = (low + high) >> 1;
        *(below(d, middle) <= slot ? &low : &high) = middle;
    }
    return low;
}

/* Where the bins of the sample (y, x) of the mosaic lie, with dither. */
static int32_t dithered_middle(int32_t y, int32_t x, uint32_t dither, int32_t width) {
    int32_t h = (int32_t)((65536u * (uint32_t)y + (uint32_t)x) * 0x2C1B3C6Du);
    h = (int32_t)(((uint32_t)(h ^ h >> 15) + dither) * 0x297A2D39u);
    h = (int32_t)((uint32_t)(h ^ h >> 15) * 0x1B873593u);
    return 256 * ((h >> 17 & 32767) * (width >> 8) >> 15);
}

/* Decodes one sample's bin `k`, and returns its rank. */
static int32_t decode_bin(const Scope *scope, Coder *coder, int lane, const Distribution *d,
                          Bins bins, int32_t guess, int32_t *k) {
    uint64_t state = coder->states[lane];
    int32_t slot = (int32_t)(state % SLOTS), corner = bins.middle - (bins.width >> 1);
    int32_t low, high, start, stop;
    for (;; guess = rank_at(d, slot, guess)) { /* The bin that holds the guess, or else the rank. */
        *k = divide_down(256 * guess - corner, bins.width);
        low = clip((corner + *k * bins.width + 255) >> 8, 0, d->levels);
        high = clip((corner + (*k + 1) * bins.width + 255) >> 8, 0, d->levels);
        start = below(d, low);
        stop = below(d, high);
        if (start <= slot && slot < stop) break;
    }
    state = (uint64_t)(stop - start) * (state >> 28) + (uint64_t)(slot - start);
    if (state < LOWEST_STATE) state = state << 32 | take_number(scope, &coder->words, 4);
    coder->states[lane] = state;
    int32_t sign = (*k > 0) - (*k < 0);
    return clip((bins.middle + *k * bins.width - sign * bins.offset + 127) >> 8, low, high - 1);
}

static void take_states(Tile *tile, Coder *coder) {
    for (int n = 0; n < STATES; n++) {
        uint64_t state = coder->states[n] = take_number(tile->scope, &tile->chunk, 8);
        need(tile->scope, state >= LOWEST_STATE && state >> 63 == 0, "chunks");
    }
}

static void check_finished(const Scope *scope, const Coder *coder) {
    for (int n = 0; n < STATES; n++) need(scope, coder->states[n] == LOWEST_STATE, "chunks");
    need(scope, !coder->words.size, "chunks");
}
