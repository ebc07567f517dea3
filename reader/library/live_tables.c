/* The live engine's tables: "Tables", "Frequencies" and "From ranks to samples" in format-live.md.
 */

enum { CONTEXTS = 98, TOKENS = 61, LIVE_SLOTS = 2048, MOST_TAPS = 32, MOST_LANES = 512 };
enum { PLANE_S, PLANE_M, PLANE_F, PLANE_D, PLANES };

typedef struct {
    int32_t plane, dt, dy;
    int16_t weights[2][2][STRIDE]; /* [line colour][the lane or the next][lane] */
} Tap;

typedef struct {
    int32_t first_age, tap_count, first_stage;
    uint16_t mix[6];
    int32_t bias[2][2][STRIDE]; /* [line colour][stage][lane] */
    Tap taps[MOST_TAPS];
} Filter;

typedef struct {
    uint16_t frequency, start, lead_shifted;
    uint8_t first_bits, second_bits; /* its plain bits, in the two passes through a band */
} Token;

typedef struct {
    int32_t colours, period, run, states, slowest, shift, usual, black, knees[2];
    int32_t top, fine, filter_count;
    Filter filters[3];
    Token tokens[CONTEXTS][TOKENS];
    uint8_t token_at[CONTEXTS][LIVE_SLOTS];
    uint8_t grade_of[65536]; /* by `size` */
    bool dithered;
    uint32_t seed;
    Table values; /* by rank, or with cells by 16·rank + 15 − d. If absent, a value is its rank. */
} Live;

static int32_t read_scheme(Group *group, Live *live) {
    Scope *scope = group->scope;
    Table scheme = read_table(group, "", "scheme", 0, 65535);
    need(scope, scheme.count == 13, "scheme");
    const int32_t *next = scheme.at;
    int32_t height = *next++, width = *next++;
    live->colours = *next++;
    live->period = *next++;
    live->run = *next++;
    live->states = *next++;
    live->slowest = *next++;
    live->shift = *next++;
    live->usual = *next++;
    live->black = *next++;
    live->knees[0] = *next++;
    live->knees[1] = *next++;
    need(scope, 1 <= height && height <= MOST_LANES && 1 <= width && width <= 4096, "scheme");
    need(scope, live->colours == 1 || live->colours == 2, "scheme");
    need(scope, 32 <= live->states && 256 % live->states == 0, "scheme");
    need(scope, 1 <= live->period && live->period <= 32 && live->run >= 1, "scheme");
    need(scope, (int64_t)max(live->period, live->run) * height * width <= 1 << 23, "scheme");
    need(scope, live->slowest <= 7 && 1 <= live->shift && live->shift <= 7, "scheme");
    need(scope, live->usual <= 32767 >> live->shift && live->knees[0] && live->knees[1], "scheme");
    return start_tiles(group, height, width);
}

/* Reads one column of the table `taps`, whose rows are `step` apart. */
static Tap read_tap(const Scope *scope, const int32_t *column, int32_t step, int32_t colours,
                    bool is_first) {
    Tap tap = {.plane = column[0], .dt = column[step], .dy = column[2 * step]};
    int32_t lines = tap.plane == PLANE_D ? 384 : 8, lanes = tap.plane == PLANE_D ? 128 : 2;
    need(scope, 0 <= tap.plane && tap.plane < PLANES, "taps");
    need(scope, abs(tap.dt) <= lines && -lanes <= tap.dy && tap.dy < lanes, "taps");
    need(scope, !is_first || (tap.dt < 0 && (tap.plane == PLANE_S || tap.plane == PLANE_D)),
         "taps");
    for (int line = 0; line < colours; line++)
        for (int next = 0; next < 2; next++)
            for (int lane = 0; lane < STRIDE; lane++) {
                int row = 3 + 2 * (line * colours + lane % colours) + next;
                tap.weights[line][next][lane] = (int16_t)column[row * step];
            }
    return tap;
}

static void read_filters(const Group *group, Live *live) {
    Scope *scope = group->scope;
    Table filters = read_table(group, "", "filters", INT32_MIN, INT32_MAX);
    Table taps = read_table(group, "", "taps", -32767, 32767);
    int32_t c = live->colours, length = 9 + 2 * c * c, all_taps = taps.count / (3 + 2 * c * c),
            taken = 0;
    live->filter_count = filters.count / length;
    need(scope, filters.count % length == 0 && 1 <= live->filter_count && live->filter_count <= 3,
         "filters");
    for (int32_t n = 0; n < live->filter_count; n++) {
        const int32_t *row = filters.at + n * length, *mix = row + 3, *bias = row + 9;
        Filter *filter = &live->filters[n];
        *filter = (Filter){.first_age = row[0], .tap_count = row[1], .first_stage = row[2]};
        need(scope, n ? filter->first_age > filter[-1].first_age : !filter->first_age, "filters");
        need(scope, 1 <= filter->tap_count && filter->tap_count <= min(MOST_TAPS, all_taps - taken),
             "filters");
        need(scope, 0 <= filter->first_stage && filter->first_stage <= filter->tap_count,
             "filters");
        need(scope, all_within(mix, 6, 0, 65535), "filters");
        for (int i = 0; i < 6; i++) filter->mix[i] = (uint16_t)mix[i];
        for (int line = 0; line < c; line++)
            for (int stage = 0; stage < 2; stage++)
                for (int lane = 0; lane < STRIDE; lane++)
                    filter->bias[line][stage][lane] = bias[(2 * line + stage) * c + lane % c];
        for (int32_t i = 0; i < filter->tap_count; i++)
            filter->taps[i] = read_tap(scope, taps.at + taken++, all_taps, c, n == 0);
    }
    need(scope, taps.count == taken * (3 + 2 * c * c), "taps");
}

/* Frequencies */

static int plain_bits(int token) { return token == TOKENS - 1 ? 16 : max(token / 4 - 1, 0); }
static int lead(int token) { return token == TOKENS - 1 ? 0 : token - 4 * plain_bits(token); }

static void default_weights(int context, uint64_t *weights) {
    int grade = context == 1 ? 44 : context < 50 ? (context - 2) / 4 : context - 38;
    uint64_t a = 5 * ((uint64_t)(9 + 2 * (grade % 4)) << grade / 4) >> 1, total = 0;
    for (int n = 0; n < TOKENS - 1; n++) {
        uint64_t b = 16 * (((uint64_t)(2 * lead(n) + 1) << plain_bits(n)) - 1);
        uint64_t ratio = (a * a << 16) / (a * a + b * b);
        total += weights[n] = ratio * ratio * ratio >> 24 << plain_bits(n);
    }
    for (int n = 0; n < TOKENS - 1; n++)
        if (weights[n] << 13 < total) weights[n] = 0;
}

static void make_tokens(const Scope *scope, Live *live, int context, const uint64_t *weights) {
    int32_t frequencies[TOKENS], greatest = 0, spare = LIVE_SLOTS - 1;
    uint64_t total = 0;
    for (int n = 0; n < TOKENS - 1; n++) total += weights[n];
    for (int n = 0; n < TOKENS - 1; n++) {
        frequencies[n] =
            max((int32_t)((LIVE_SLOTS * weights[n] + total / 2) / total), weights[n] > 0);
        spare -= frequencies[n];
        if (weights[n] > weights[greatest]) greatest = n;
    }
    frequencies[TOKENS - 1] = 1;
    need(scope, (frequencies[greatest] += spare) > 0, "roots");
    for (int n = 0, start = 0; n < TOKENS; start += frequencies[n++]) {
        live->tokens[context][n] = (Token){
            .frequency = (uint16_t)frequencies[n],
            .start = (uint16_t)start,
            .lead_shifted = (uint16_t)(lead(n) << plain_bits(n)),
            .first_bits = (uint8_t)min(plain_bits(n), 5),
            .second_bits = (uint8_t)max(plain_bits(n) - 5, 0),
        };
        memset(live->token_at[context] + start, n, frequencies[n]);
    }
}

static void read_frequencies(const Group *group, Live *live) {
    Table steps = read_table(group, "", "roots", -127, 127);
    need(group->scope, !steps.at || steps.count == CONTEXTS * (TOKENS - 1), "roots");
    for (int context = 1; context < CONTEXTS; context++) {
        uint64_t weights[TOKENS - 1];
        bool is_given = false;
        for (int32_t n = 0, root = 0; steps.at && n < TOKENS - 1; n++) {
            root += steps.at[context * (TOKENS - 1) + n];
            need(group->scope, 0 <= root && root <= 127, "roots");
            weights[n] = (uint64_t)root * root;
            is_given |= root > 0;
        }
        if (!is_given) default_weights(context, weights);
        make_tokens(group->scope, live, context, weights);
    }
    for (int32_t size = 1 << (live->shift - 1), e = live->shift - 1; size < 65536; size++) {
        e += size >> (e + 1);
        live->grade_of[size] = (uint8_t)min(4 * (e - live->shift + 1) + (4 * size >> e) - 4, 59);
    }
}

/* From ranks to samples */

static Table values_of_bins(const Group *group, const int32_t *widths, int32_t levels) {
    Table values = {NEW(group->scope, int32_t, 16 * levels), 16 * levels};
    int64_t sum = 15 - 15 * widths[0]; /* 16 times edge(k) */
    for (int32_t k = 0; k < values.count; sum += widths[k++ / 16]) {
        int32_t own = widths[k / 16], next = widths[k / 16 + 1], part = k % 16;
        int64_t edge = sum >> 4, last = ((sum + (16 - part) * own + part * next) >> 4) - 1;
        int32_t bend = (next - own) * min(part, 16 - part);
        int32_t offset = divide_down(2 * bend + 3 * (7 * k % 16) + 1, 48);
        int64_t middle = ((edge + last + k % 2) >> 1) - offset, lowest = last - (next >> 1);
        values.at[k] = clip64(middle > lowest ? middle : lowest, 0, (1 << group->bits) - 1);
    }
    return values;
}

static void read_values(const Group *group, Live *live) {
    live->values = read_levels(group, "");
    live->top = (live->values.at ? live->values.count : 1 << group->bits) - 1;
    Table cells = read_table(group, "", "cells", 0, INT32_MAX);
    if (!cells.at) return;
    int32_t levels = cells.count - 2;
    need(group->scope, !live->values.at && 1 <= levels && levels <= 65536, "cells");
    need(group->scope, all_within(cells.at + 1, levels + 1, 1, 65535), "cells");
    live->dithered = true;
    live->seed = cells.at[0];
    live->top = levels - 1;
    live->fine = min(16 - bit_length(live->top), 4);
    live->values = values_of_bins(group, cells.at + 1, levels);
}
