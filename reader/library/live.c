/* The live engine: format-live.md, from "Chunks" to "Updating the planes".
 *
 * Each step is a plain loop over the lanes of a line, in the narrowest types that hold its numbers.
 */

enum { BAND = 32, RECENT_LINES = 8, LOWEST_LIVE_STATE = 1 << 16 };

/* A line has margins, which hold what the lanes outside the tile stand for. */
typedef struct {
    int16_t *origin;
    int32_t stride;
} Plane;

typedef struct {
    Tile *tile;
    const Live *live;
    int32_t lines, lanes;   /* T, and H filled up to whole strides */
    Plane errors, averages; /* E and A, of the recent lines */
    Plane ranks, zeros;
    uint32_t states[256];
    size_t words_read;

    /* The present page */
    const Filter *filter;
    const Plane *planes;
    int32_t age;
    uint32_t key;

    /* The present line, by lane */
    uint32_t sums[MOST_LANES];
    int16_t base[MOST_LANES];
    uint16_t dither[MOST_LANES], centre[MOST_LANES], eighth[MOST_LANES], spread[MOST_LANES];
    uint16_t size[MOST_LANES], residual[MOST_LANES], sample[MOST_LANES];
    uint8_t context[MOST_LANES];
} Sweep;

static Plane new_plane(const Sweep *sweep, int32_t lines, int32_t margin) {
    int32_t stride = sweep->lanes + 2 * margin;
    return (Plane){NEW(sweep->tile->scope, int16_t, lines * stride) + margin, stride};
}

static int16_t *line_of(Plane plane, int32_t t) { return plane.origin + t * plane.stride; }
static int16_t *recent_line(Plane plane, int32_t t) {
    return line_of(plane, t & (RECENT_LINES - 1));
}

static void fill_plane(const Sweep *sweep, Plane plane, int32_t lines, int32_t value) {
    int16_t *start = plane.origin - (plane.stride - sweep->lanes) / 2;
    for (int32_t n = 0; n < lines * plane.stride; n++) start[n] = (int16_t)value;
}

/* The line or lane, of `count`, that stands for `at`. */
static int32_t nearest(int32_t at, int32_t count, int32_t colours) {
    if (at < 0) return count == 1 ? 0 : at & (colours - 1);
    return at < count ? at : max(count - colours + ((at - count) & (colours - 1)), 0);
}

static void fill_margins(const Sweep *sweep, int16_t *line) {
    int32_t height = sweep->tile->height, colours = sweep->live->colours;
    for (int32_t n = 0; n < 2; n++) {
        line[n - 2] = line[nearest(n - 2, height, colours)];
        line[height + n] = line[nearest(height + n, height, colours)];
    }
}

static uint32_t dither_key(const Sweep *sweep, int page) {
    return (sweep->live->seed + page) * 0x9E3779B1u + (uint32_t)sweep->tile->number * 0x85EBCA77u;
}

static uint32_t dither_at(const Sweep *sweep, uint32_t t, uint32_t y) {
    uint32_t lines = (sweep->lines + 15) / 16 * 16;
    uint32_t h = (16 * (lines * (y / 32) + t) + y % 32 / 2) * 0xC2B2AE3Du ^ sweep->key;
    h = (h ^ h >> 16) * 0x7FEB352Du;
    h = (h ^ h >> 15) * 0x846CA68Bu;
    h ^= h >> 16;
    return y % 2 ? h >> 28 : (h >> 12) % 16;
}

/* Prediction */

static void add_stage(Sweep *sweep, int32_t t, int stage) {
    const Filter *filter = sweep->filter;
    int32_t colours = sweep->live->colours, colour = t % colours, count = 0;
    const Tap *taps = filter->taps + (stage ? filter->first_stage : 0);
    const int16_t *lines[MOST_TAPS];
    for (; count < (stage ? filter->tap_count - filter->first_stage : filter->first_stage);
         count++) {
        int32_t wanted = t + taps[count].dt, line = nearest(wanted, sweep->lines, colours);
        bool is_zero = taps[count].plane == PLANE_D && line != wanted;
        lines[count] = is_zero ? sweep->zeros.origin
                               : line_of(sweep->planes[taps[count].plane], line) + taps[count].dy;
    }
    for (int32_t y = 0; y < sweep->lanes; y += STRIDE) {
        uint32_t sums[STRIDE];
        for (int n = 0; n < STRIDE; n++)
            sums[n] = sweep->sums[y + n] + filter->bias[colour][stage][n];
        for (int32_t i = 0; i < count; i++) {
            const int16_t *own = taps[i].weights[colour][0], *next = taps[i].weights[colour][1],
                          *p = lines[i] + y;
            for (int n = 0; n < STRIDE; n++) sums[n] += own[n] * p[n] + next[n] * p[n + 1];
        }
        memcpy(sweep->sums + y, sums, sizeof sums);
    }
}

static void predict_line(Sweep *sweep, int32_t t) {
    int32_t lanes = sweep->lanes, fine = sweep->live->fine, top = sweep->live->top;
    for (int32_t y = 0; y < lanes; y++) sweep->sums[y] = 1 << 27;
    add_stage(sweep, t, 0);
    for (int32_t y = 0; y < lanes; y++) sweep->base[y] = (int16_t)(sweep->sums[y] >> 12);
    add_stage(sweep, t, 1);
    if (sweep->live->dithered)
        for (int32_t y = 0; y < lanes; y++) {
            uint32_t d = sweep->dither[y] = (uint16_t)dither_at(sweep, t, y);
            sweep->sums[y] += (2 * d - 15) << (7 + fine);
        }
    for (int32_t y = 0; y < lanes; y++) {
        int32_t eighths = clip((int32_t)sweep->sums[y] >> (9 + fine), 4, 8 * top + 4);
        sweep->centre[y] = (uint16_t)(eighths >> 3);
        sweep->eighth[y] = eighths & 7;
    }
}

static uint16_t mixed(uint16_t mix, uint16_t v) { return (uint16_t)((uint32_t)mix * v >> 16); }
static uint16_t capped_sum(uint16_t a, uint16_t b) { return a + min16(b, 65535 - a); }

static void choose_contexts(Sweep *restrict sweep, int32_t t, bool is_first) {
    const Live *live = sweep->live;
    const uint16_t *mix = sweep->filter->mix;
    int32_t c = live->colours, lanes = sweep->lanes;
    const int16_t *e1 = recent_line(sweep->errors, t - c),
                  *e2 = recent_line(sweep->errors, t - 2 * c) - c;
    const int16_t *a1 = recent_line(sweep->averages, t - 1),
                  *a2 = recent_line(sweep->averages, t - 2) - 1;
    const uint16_t most = 32767 >> live->shift, unit = 1 << live->shift,
                   fine_unit = 1 << live->fine;
    const uint16_t black = live->black, knee1 = live->knees[0], knee2 = live->knees[1];
    const uint16_t slope1 = 65535 / knee1, slope2 = 65535 / knee2;
    for (int32_t y = 0; y < lanes; y++) {
        uint16_t centre = sweep->centre[y], spread = a1[y] + a2[y];
        uint16_t difference = centre * fine_unit - sweep->base[y];
        uint16_t change = min16(min16(difference, -difference), most) * 2 * unit;
        uint16_t light = centre - min16(centre, black);
        uint16_t scale = capped_sum(mix[0], mixed(mix[1], e1[y] + e2[y]));
        scale = capped_sum(scale, mixed(mix[2], spread));
        scale = capped_sum(scale, mixed(mix[3], change));
        scale = capped_sum(scale, mixed(mix[4], min16(light, knee1) * slope1));
        scale = capped_sum(scale, mixed(mix[5], min16(light, knee2) * slope2));
        sweep->size[y] = capped_sum(scale > spread / 2 ? scale : spread / 2, unit / 2);
        sweep->spread[y] = spread;
    }
    for (int32_t y = 0; y < lanes; y++) sweep->context[y] = live->grade_of[sweep->size[y]];
    for (int32_t y = 0; y < lanes; y++) {
        uint16_t grade = sweep->context[y], eighth = sweep->eighth[y];
        uint16_t phase = eighth >= 4 ? eighth - 4 : 3 - eighth;
        sweep->context[y] = (uint8_t)(grade < 12 ? 2 + 4 * grade + phase : 38 + grade);
    }
    if (is_first) memset(sweep->context, 1, sizeof sweep->context);
}

/* Residuals */

/* `take(k)`. Past the end of the words it reads the last again, which decode_live_page refuses. */
static inline uint32_t take_bits(uint32_t *state, int count, Bytes words, size_t *words_read) {
    uint32_t bits = *state & ((1u << count) - 1), rest = *state >> count;
    const uint8_t *word = words.data + min64(2 * *words_read, words.size - 2);
    uint32_t is_low = rest < LOWEST_LIVE_STATE;
    *state = rest << 16 * is_low | ((word[0] | word[1] << 8) & (0 - is_low));
    *words_read += is_low;
    return bits;
}

static void read_residuals(Sweep *restrict sweep) {
    const Live *live = sweep->live;
    Bytes words = sweep->tile->chunk;
    size_t words_read = sweep->words_read;
    for (int32_t first = 0; first < sweep->tile->height; first += BAND) {
        int32_t count = min(BAND, sweep->tile->height - first);
        uint32_t *states = sweep->states + (first & (live->states - 1));
        uint16_t *u = sweep->residual + first;
        uint8_t second_bits[BAND], any_second_bits = 0;
        for (int32_t n = 0; n < count; n++) {
            uint32_t context = sweep->context[first + n], slot = states[n] % LIVE_SLOTS;
            const Token *token = &live->tokens[context][live->token_at[context][slot]];
            states[n] = token->frequency * (states[n] >> 11) + slot - token->start;
            u[n] =
                token->lead_shifted + take_bits(&states[n], token->first_bits, words, &words_read);
            any_second_bits |= second_bits[n] = token->second_bits;
        }
        for (int32_t n = 0; any_second_bits && n < count; n++)
            u[n] += 32 * take_bits(&states[n], second_bits[n], words, &words_read);
    }
    sweep->words_read = words_read;
}

/* Updating the planes */

static void update_samples(Sweep *restrict sweep, int32_t t) {
    int16_t *ranks = line_of(sweep->ranks, t), *d = line_of(sweep->planes[PLANE_D], t);
    int32_t height = sweep->tile->height, fine = sweep->live->fine;
    const uint16_t fine_unit = 1 << fine;
    for (int32_t y = 0; y < sweep->lanes; y++) {
        uint16_t u = sweep->residual[y], gap = u % 2 ? ~(u / 2) : u / 2;
        uint16_t rank = sweep->centre[y] + (sweep->eighth[y] >= 4 ? -gap : gap);
        uint16_t fraction = (uint16_t)((15 - sweep->dither[y]) * fine_unit) / 16;
        ranks[y] = (int16_t)rank;
        sweep->sample[y] = rank * fine_unit + fraction;
    }
    for (int32_t y = 0; y < height; y++) d[y] = (int16_t)(sweep->sample[y] - sweep->base[y]);
}

static void update_errors(Sweep *restrict sweep, int32_t t, bool is_first) {
    int16_t *e = recent_line(sweep->errors, t), *a = recent_line(sweep->averages, t);
    const uint16_t most = is_first ? sweep->live->usual : 32767 >> sweep->live->shift;
    const uint16_t unit = 1 << sweep->live->shift;
    for (int32_t y = 0; y < sweep->lanes; y++) {
        int16_t error = min16(sweep->residual[y], most) * unit, half = sweep->spread[y] / 2;
        e[y] = error;
        a[y] = half + ((int16_t)(error - half) >> 3);
    }
    fill_margins(sweep, e);
    fill_margins(sweep, a);
}

static void update_means(Sweep *restrict sweep, int32_t t) {
    int16_t *s = line_of(sweep->planes[PLANE_S], t), *m = line_of(sweep->planes[PLANE_M], t);
    int16_t *fractions = line_of(sweep->planes[PLANE_F], t);
    int rate = min(bit_length(sweep->age), sweep->live->slowest) & 7;
    const int16_t mask = (1 << rate) - 1, unit = 256 >> rate;
    for (int32_t y = 0; y < sweep->lanes; y++) s[y] = (int16_t)(sweep->sample[y] - 32768);
    fill_margins(sweep, s);
    if (sweep->live->filter_count == 1) return; /* The first filter reads neither M nor F. */
    for (int32_t y = 0; y < sweep->lanes; y++) {
        int16_t step = s[y] - m[y];
        int16_t f = fractions[y] + (step & mask) * unit - (fractions[y] >> rate);
        int16_t carry = (int16_t)(f + 128) >> 8;
        m[y] += (step >> rate) + carry;
        fractions[y] = f - 256 * carry;
    }
    fill_margins(sweep, m);
    fill_margins(sweep, fractions);
}

/* Pages and chunks */

static void decode_live_page(Sweep *sweep, int page) {
    const Live *live = sweep->live;
    const Tile *tile = sweep->tile;
    fill_plane(sweep, sweep->errors, RECENT_LINES, live->usual << live->shift);
    fill_plane(sweep, sweep->averages, RECENT_LINES, live->usual << live->shift);
    for (int32_t t = 0; t < sweep->lines; t++) {
        bool is_first = sweep->age == 0 && t < live->colours;
        predict_line(sweep, t);
        choose_contexts(sweep, t, is_first);
        read_residuals(sweep);
        need(tile->scope, 2 * sweep->words_read <= tile->chunk.size, "chunks");
        update_samples(sweep, t);
        update_errors(sweep, t, is_first);
        update_means(sweep, t);
    }
    for (int32_t y = 0; y < tile->height; y++) {
        uint16_t *row = tile_row(tile, page, y);
        for (int32_t x = 0, t = 2 * y % sweep->lines; x < tile->width; x++) {
            row[x] = (uint16_t)line_of(sweep->ranks, t)[y];
            if (++t == sweep->lines) t = 0;
        }
    }
}

static void start_run(Sweep *sweep) {
    Bytes rest = sweep->tile->chunk;
    take(sweep->tile->scope, &rest, 2 * sweep->words_read);
    for (int32_t n = 0; n < sweep->live->states; n++, sweep->words_read += 2) {
        sweep->states[n] = (uint32_t)take_number(sweep->tile->scope, &rest, 4);
        need(sweep->tile->scope, sweep->states[n] >= LOWEST_LIVE_STATE, "chunks");
    }
}

static void decode_live_pages(Sweep *sweep) {
    const Live *live = sweep->live;
    int pages = sweep->tile->group->pages, period = live->filter_count > 1 ? live->period : 1;
    Plane planes[32][PLANES];
    for (int n = 0; n < min(period, pages); n++)
        for (int plane = 0; plane < PLANES; plane++)
            planes[n][plane] = new_plane(sweep, sweep->lines, plane == PLANE_D ? 128 : 8);
    sweep->errors = new_plane(sweep, RECENT_LINES, 8);
    sweep->averages = new_plane(sweep, RECENT_LINES, 8);
    sweep->ranks = new_plane(sweep, sweep->lines, 8);
    sweep->zeros = new_plane(sweep, 1, 8);

    for (int page = 0; page < pages; page++) {
        sweep->key = dither_key(sweep, page);
        sweep->age = live->filter_count > 1 ? page / period : 0;
        sweep->planes = planes[page % period];
        sweep->filter = live->filters + live->filter_count - 1;
        while (sweep->filter->first_age > sweep->age) sweep->filter--;
        /* At age 0 only earlier lines are read, so the one line of each colour that stands for
         * those before the tile is all that must be new. */
        if (sweep->age == 0) fill_plane(sweep, sweep->planes[PLANE_S], live->colours, -32768);
        if (page % live->run == 0) start_run(sweep);
        decode_live_page(sweep, page);
        if ((page + 1) % live->run == 0 || page + 1 == pages)
            for (int32_t n = 0; n < live->states; n++)
                need(sweep->tile->scope, sweep->states[n] == LOWEST_LIVE_STATE, "chunks");
    }
    take(sweep->tile->scope, &sweep->tile->chunk, 2 * sweep->words_read);
}

static void live_ranks_to_values(Sweep *sweep, int page) {
    const Live *live = sweep->live;
    const int32_t *values = live->values.at, width = sweep->tile->width;
    const uint16_t top = (uint16_t)live->top;
    sweep->key = dither_key(sweep, page);
    for (int32_t y = 0; y < sweep->tile->height; y++) {
        uint16_t *row = tile_row(sweep->tile, page, y);
        for (int32_t x = 0; x < width; x++) row[x] = min16(row[x], top);
        for (int32_t x = 0, t = 2 * y % sweep->lines; values && x < width; x++) {
            row[x] = (uint16_t)
                values[live->dithered ? 16u * row[x] + 15 - dither_at(sweep, t, y) : row[x]];
            if (++t == sweep->lines) t = 0;
        }
    }
}

static void decode_live(Group *group) {
    Live *live = NEW(group->scope, Live, 1);
    int32_t count = read_scheme(group, live);
    read_filters(group, live);
    read_frequencies(group, live);
    read_values(group, live);
    for (int32_t n = 0; n < count; n++) {
        Tile tile = open_tile(group, n);
        Sweep *sweep = NEW(tile.scope, Sweep, 1);
        sweep->tile = &tile;
        sweep->live = live;
        sweep->lines = live->colours * divide_up(tile.width, live->colours);
        sweep->lanes = whole_strides(tile.height);
        uint64_t kind = take_number(tile.scope, &tile.chunk, 1);
        if (kind == PREDICTED) decode_live_pages(sweep);
        for (int page = 0; page < group->pages; page++) {
            if (kind == STORED) take_bit_planes(&tile, page, live->top);
            live_ranks_to_values(sweep, page);
        }
        need(tile.scope, kind <= PREDICTED && !tile.chunk.size, "chunks");
    }
}
