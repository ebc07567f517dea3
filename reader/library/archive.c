/* The archive engine: "Chunks", "Order", "Prediction" and "The refiner" in format-archive.md. */

enum { STORED, PREDICTED, DEFLATED }; /* the kinds of chunk */
enum { ABSENT = -1, BLOCK = 8, PATCH_BYTES = 6 };

typedef struct {
    int32_t y, x, lane, base, activity, spread, o[4];
    bool on_rim;
    int32_t roots[MOST_NEIGHBOURS + PROBES]; /* of the neighbours, and then the probes' errors */
    int16_t v[MOST_NETWORK_VALUES];
} Sample;

/* What decoding a tile keeps of each sample. A *plane* has a margin of ABSENT as wide as the edges
 * reach, so that an edge is a fixed distance in memory. Rows share their side margins. */
typedef struct {
    Tile *tile;
    const Shapes *shapes;
    int32_t margin_y, margin_x, stride, origin, plane_size;
    int32_t *roots, *errors; /* planes */
    int16_t *indices;        /* weighted: [height][width], as the grades are */
    uint8_t *grades;
    Sample *samples; /* of one batch */
    Coder coder;
} Canvas;

/* One page of the tile. A recording changes some of the fit's tables from page to page. */
typedef struct {
    int number;
    const Fit *fit;
    const int32_t *taps;
    uint32_t waves[3][WAVES]; /* a, b and c */
    uint32_t dither;
    const int32_t *references; /* the parent's four planes */
    const uint8_t *blocks;     /* not 0 for a block of known samples; NULL if there are none */

    /* The same, laid out for speed by prepare_page */
    const int32_t *sources[MOST_NEIGHBOURS + PROBES]; /* what each edge of sample (0, 0) reads */
    uint32_t filters[4][2][MOST_NEIGHBOURS];          /* [phase][on the rim], filled with zeros */
} Page;

static int32_t *new_planes(const Canvas *canvas, int count) {
    size_t size = (size_t)count * canvas->plane_size;
    return memset(NEW(canvas->tile->scope, int32_t, size), 0xFF, size * sizeof(int32_t));
}

static Canvas new_canvas(Tile *tile, const Shapes *shapes, int32_t reach) {
    int32_t margin_y = min(reach, tile->height), margin_x = min(reach, tile->width);
    int32_t stride = tile->width + margin_x, area = tile->height * tile->width;
    Canvas canvas = {
        .tile = tile,
        .shapes = shapes,
        .margin_y = margin_y,
        .margin_x = margin_x,
        .stride = stride,
        .origin = margin_y * stride + margin_x,
        .plane_size = (tile->height + 2 * margin_y) * stride + margin_x,
        .indices = NEW(tile->scope, int16_t, area),
        .grades = NEW(tile->scope, uint8_t, area),
        .samples = NEW(tile->scope, Sample, BATCH),
    };
    canvas.roots = new_planes(&canvas, 1);
    canvas.errors = new_planes(&canvas, 1);
    for (int n = 0; n < STATES; n++) canvas.coder.states[n] = LOWEST_STATE;
    return canvas;
}

static Page new_page(int number, const Fit *fit) {
    Page page = {.number = number, .fit = fit, .taps = fit->taps.at, .dither = fit->dither};
    for (int n = 0; n < 3 * WAVES; n++) page.waves[n % 3][n / 3] = fit->waves[n];
    return page;
}

static void prepare_page(const Canvas *canvas, Page *page) {
    const Fit *fit = page->fit;
    int32_t near = fit->near, all = near + fit->far;
    for (int32_t i = 0; i < all + PROBES; i++) {
        const int32_t *plane = i < all ? canvas->roots : canvas->errors;
        if (fit->planes[i]) plane = page->references + (fit->planes[i] - 1) * canvas->plane_size;
        int32_t dy = clip(fit->edges.dy[i], -canvas->margin_y, canvas->margin_y);
        int32_t dx = clip(fit->edges.dx[i], -canvas->margin_x, canvas->margin_x);
        page->sources[i] = plane + (canvas->origin + dy * canvas->stride + dx);
    }
    for (int phase = 0; phase < 4; phase++) {
        const int32_t *taps = page->taps + phase * (all + near) % fit->taps.count;
        memcpy(page->filters[phase][0], taps, all * sizeof *taps);
        memcpy(page->filters[phase][1], taps + all, near * sizeof *taps);
    }
}

static bool is_known(const Tile *tile, const Page *page, int32_t y, int32_t x) {
    return page->blocks && page->blocks[y / BLOCK * divide_up(tile->width, BLOCK) + x / BLOCK];
}

static int phase_of(int32_t y, int32_t x) { return 2 * (y & 1) + (x & 1); }

/* Prediction */

static int32_t log256(uint32_t v) {
    int32_t e = bit_length(v) - 1, f = (int32_t)((uint64_t)v << 8 >> e) - 256;
    return 256 * e + f + (88 * f * (256 - f) >> 16);
}

/* Step 1, and the probes of step 3. */
static void gather(const Canvas *canvas, const Page *page, Sample *restrict sample) {
    int32_t near = page->fit->near, all = near + page->fit->far, *roots = sample->roots, signs = 0;
    size_t at = (size_t)sample->y * canvas->stride + sample->x;
    for (size_t i = 0; i < (size_t)all + PROBES; i += 2) {
        int32_t first = roots[i] = page->sources[i][at];
        int32_t second = roots[i + 1] = page->sources[i + 1][at];
        signs |= first | second;
    }

    sample->on_rim = false;
    if (signs >= 0) return; /* Nothing is absent. */
    int32_t stand_in = roots[0] != ABSENT   ? roots[0]
                       : roots[1] != ABSENT ? roots[1]
                                            : (1 << 17) - 1;
    for (int32_t i = 0; i < near; i++) roots[i] = roots[i] == ABSENT ? stand_in : roots[i];
    for (int32_t i = near; i < all; i++) sample->on_rim |= roots[i] == ABSENT;
    for (int32_t j = all; j < all + PROBES; j++)
        roots[j] = roots[j] == ABSENT ? page->fit->usual : roots[j];
}

/* Steps 2 and 3. */
static void filter(const Page *page, Sample *restrict sample) {
    const Fit *fit = page->fit;
    const uint32_t *taps = page->filters[phase_of(sample->y, sample->x)][sample->on_rim];
    uint32_t sum = 0;
    for (int32_t i = 0; i < whole_strides(fit->near + fit->far); i++)
        sum += taps[i] * sample->roots[i];
    sample->base = clip((int32_t)sum >> 12, 0, (1 << 18) - 1);
    int32_t total = 0, *errors = sample->roots + fit->near + fit->far;
    for (int j = 0; j < PROBES; j++) total += errors[j];
    int32_t activity = (total >> 4) + fit->least;
    sample->activity = activity & -(1 << max(bit_length(activity) - 5, 0));
}

/* Step 4. */
static void make_inputs(const Tile *tile, const Page *page, Sample *restrict sample) {
    const Fit *fit = page->fit;
    int32_t base = sample->base, activity = sample->activity, all = fit->near + fit->far;
    int32_t reciprocal = (1 << 21) / activity, limit = 1023 * activity,
            *errors = sample->roots + all;
    for (int32_t i = 0; i < whole_strides(all); i++)
        sample->v[i] = (int16_t)(clip(sample->roots[i] - base, -limit, limit) * reciprocal >> 16);
    if (sample->on_rim) memset(sample->v + fit->near, 0, fit->far * sizeof *sample->v);
    uint32_t y = tile->top + sample->y, x = tile->left + sample->x;
    int32_t p[WAVES];
    for (int j = 0; j < WAVES; j++)
        p[j] = (int32_t)(page->waves[0][j] * y + page->waves[1][j] * x + page->waves[2][j]) >> 16;
    int16_t *v = sample->v + all;
    for (int j = 0; j < PROBES / 2; j++)
        v[j] = (int16_t)(((errors[2 * j] + errors[2 * j + 1]) * reciprocal >> 14) - 256);
    for (int j = 0; j < WAVES; j++) v[8 + j] = (int16_t)(p[j] * (32768 - abs(p[j])) >> 20);
    v[16] = (int16_t)(log256(activity) - log256(fit->usual));
    v[17] = (int16_t)(log256(base + 1024) - 4352);
    v[18] = sample->on_rim ? 256 : 0;
    v[19] = 256;
    int64_t spread = (int64_t)(2 * base + activity) * activity >> (fit->shift - 8);
    sample->spread = clip64(spread, 16, (1 << 24) - 1);
}

/* "A program's correction" */
static void offer_to_program(const Fit *fit, int place, const Sample *sample) {
    const int16_t *v = sample->v;
    int32_t inputs[PROGRAM_INPUTS], *next = inputs, o0 = sample->o[0];
    for (int i = 0; i < 12; i++)
        *next++ = i < fit->near ? clip((8 * v[i] - o0) >> 1, -2048, 2048) : 0;
    for (int i = 0; i < 6; i++)
        *next++ = i < fit->far ? clip((8 * v[fit->near + i] - o0) >> 1, -2048, 2048) : 0;
    for (int i = 0; i < 19; i++) *next++ = v[fit->near + fit->far + i];
    *next++ = clip(o0, -2048, 2048);
    *next++ = sample->o[1];
    *next++ = sample->o[2];
    *next++ = max(log256(fit->widths[sample->base >> 12]) - log256(sample->spread) + 512, 0) >> 1;
    *next++ = 256 * (sample->y & 1);
    *next++ = 256 * (sample->x & 1);
    set_program_inputs(fit->program, place, inputs);
}

static void correct(const Fit *fit, Sample *samples, int count) {
    for (int n = 0; n < count; n++) offer_to_program(fit, n, &samples[n]);
    Register *results = run_program(fit->program);
    for (int n = 0; n < count; n++)
        for (int i = 0; i < 2; i++) samples[n].o[i] += results[i][n];
}

/* Step 5. */
static Distribution distribution_of(const Shapes *shapes, const Fit *fit, const Sample *sample) {
    int32_t levels = fit->values.count;
    int64_t centre = ((int64_t)sample->base * sample->base >> (fit->shift - 8)) + 256 * fit->black;
    int32_t mean =
        clip64(centre + ((int64_t)sample->o[0] * sample->spread >> 8), -256 * levels, 512 * levels);
    int32_t scale = clip((log256(sample->spread) + sample->o[1]) >> 4, 32, 383);
    int32_t shape = clip((sample->o[2] >> 6) + 4, 0, 7);
    return distribution(&shapes->of[shape], mean, scale, levels);
}

/* Decoding */

static void keep_sample(Canvas *canvas, int32_t y, int32_t x, int32_t root, int32_t error) {
    canvas->roots[canvas->origin + y * canvas->stride + x] = root;
    canvas->errors[canvas->origin + y * canvas->stride + x] = error;
}

static void decode_sample(Canvas *canvas, const Page *page, const Sample *sample,
                          const Distribution *d, int32_t guess) {
    const Fit *fit = page->fit;
    const Tile *tile = canvas->tile;
    int32_t y = sample->y, x = sample->x, grade = d->scale >> 3, k;
    Bins bins = {d->mean, fit->widths[sample->base >> 12], 0};
    if (page->dither)
        bins.middle = dithered_middle(tile->top + y, tile->left + x, page->dither, bins.width);
    else
        bins.offset = (bins.width >> 4) * fit->offsets[grade] >> 4;
    int32_t rank = decode_bin(tile->scope, &canvas->coder, sample->lane, d, bins, guess, &k);
    int32_t root = fit->roots[rank];
    keep_sample(canvas, y, x, root, abs(root - sample->base));
    if (fit->refiner) {
        canvas->indices[y * tile->width + x] = (int16_t)(4 * clip(k, -4, 4) * fit->weights[grade]);
        canvas->grades[y * tile->width + x] = (uint8_t)grade;
    }
    tile_row(tile, page->number, y)[x] = (uint16_t)rank;
}

/* Samples of one time read none of each other. So each step is taken for all of them in turn,
 * which lets the processor work on several at once. */
static void decode_batch(Canvas *canvas, const Page *page, Sample *samples, int count) {
    const Fit *fit = page->fit;
    Distribution distributions[BATCH];
    int32_t guesses[BATCH];
    for (int n = 0; n < count; n++) gather(canvas, page, &samples[n]);
    for (int n = 0; n < count; n++) filter(page, &samples[n]);
    for (int n = 0; n < count; n++) make_inputs(canvas->tile, page, &samples[n]);
    for (int layer = 0; layer <= fit->networks.hidden; layer++)
        for (Sample *s = samples; s < samples + count; s++)
            run_layer(&fit->networks, layer, phase_of(s->y, s->x), s->v, s->o);
    if (fit->program) correct(fit, samples, count);
    for (int n = 0; n < count; n++) {
        distributions[n] = distribution_of(canvas->shapes, fit, &samples[n]);
        guesses[n] = guess_rank(&distributions[n], canvas->coder.states[samples[n].lane] % SLOTS);
    }
    for (int n = 0; n < count; n++)
        decode_sample(canvas, page, &samples[n], &distributions[n], guesses[n]);
}

/* The samples of one time in every other row, from `y` to `last_y`. */
static void decode_list(Canvas *canvas, const Page *page, int32_t time, int32_t y, int32_t last_y) {
    while (y <= last_y) {
        Sample *next = canvas->samples;
        for (int lane = 0; lane < STATES && y <= last_y; lane++, y += 2) {
            int32_t x = time - 2 * y;
            if (is_known(canvas->tile, page, y, x)) {
                keep_sample(canvas, y, x,
                            page->fit->roots[tile_row(canvas->tile, page->number, y)[x]], 0);
                continue;
            }
            next->y = y;
            next->x = x;
            next++->lane = lane;
        }
        if (next > canvas->samples)
            decode_batch(canvas, page, canvas->samples, (int)(next - canvas->samples));
    }
}

static void decode_in_order(Canvas *canvas, const Page *page) {
    int32_t height = canvas->tile->height, width = canvas->tile->width;
    for (int32_t time = 0; time < width + 2 * (height - 1); time++) {
        int32_t first_y = max(divide_up(time - width + 1, 2), 0),
                last_y = min(time / 2, height - 1);
        for (int parity = 0; parity < 2; parity++)
            decode_list(canvas, page, time, first_y + ((first_y ^ parity) & 1), last_y);
    }
}

/* The refiner */

static int32_t mirrored(int32_t at, int32_t size) {
    if (size == 1) return 0;
    at = modulo(at, 2 * size - 2);
    return at < size ? at : 2 * size - 2 - at;
}

/* Copies the ranks, less 2¹⁵, and then the weighted indices, each with `margin` more on every side.
 */
static int16_t *refiner_planes(const Canvas *canvas, int page, int32_t margin) {
    const Tile *tile = canvas->tile;
    int32_t height = tile->height + 2 * margin, width = tile->width + 2 * margin;
    int16_t *planes = NEW(tile->scope, int16_t, 2 * height * width);
    for (int32_t y = 0; y < height; y++) {
        const uint16_t *ranks = tile_row(tile, page, mirrored(y - margin, tile->height));
        for (int32_t x = -margin; x < tile->width + margin; x++)
            planes[y * width + margin + x] =
                (int16_t)(ranks[0 <= x && x < tile->width ? x : mirrored(x, tile->width)] - 32768);
    }
    for (int32_t y = 0; y < tile->height; y++)
        memcpy(planes + (height + margin + y) * width + margin, canvas->indices + y * tile->width,
               tile->width * sizeof *planes);
    return planes;
}

static void make_refiner_inputs(const Refiner *refiner, const int16_t *rank, const int32_t *offsets,
                                int32_t index, int32_t grade, int16_t *restrict v) {
    int32_t count = refiner->edges.count, reciprocal = (1 << 18) / refiner->unit;
    for (int32_t i = 0; i < count; i += 2) {
        v[i] = rank[offsets[i]];
        v[i + 1] = rank[offsets[i + 1]];
    }
    for (int32_t i = 0; i < refiner->around; i++)
        v[i] = (int16_t)clip((v[i] - *rank) * reciprocal >> 8, -32767, 32767);
    v[count] = (int16_t)index;
    v[count + 1] = (int16_t)abs(index);
    v[count + 2] = (int16_t)(64 * (grade - 2 * bit_length(refiner->unit) - 7));
    v[count + 3] = 256;
}

static void refine(const Canvas *canvas, const Page *page) {
    const Tile *tile = canvas->tile;
    const Refiner *refiner = page->fit->refiner;
    int32_t margin = refiner->edges.reach, stride = tile->width + 2 * margin,
            offsets[MOST_NEIGHBOURS];
    for (int32_t i = 0; i < refiner->edges.count; i++) {
        int32_t plane = i < refiner->around ? 0 : tile->height + 2 * margin;
        offsets[i] = (plane + refiner->edges.dy[i]) * stride + refiner->edges.dx[i];
    }
    const int16_t *planes = refiner_planes(canvas, page->number, margin);
    Sample *samples = canvas->samples;
    for (int32_t y = 0; y < tile->height; y++)
        for (int32_t left = 0; left < tile->width; left += BLOCK) {
            if (is_known(tile, page, y, left)) continue;
            int32_t count = min(BLOCK, tile->width - left), at = y * tile->width + left;
            const int16_t *old = planes + (margin + y) * stride + margin + left;
            uint16_t *ranks = tile_row(tile, page->number, y) + left;
            for (int32_t n = 0; n < count; n++)
                make_refiner_inputs(refiner, old + n, offsets, canvas->indices[at + n],
                                    canvas->grades[at + n], samples[n].v);
            for (int layer = 0; layer <= refiner->networks.hidden; layer++)
                for (int32_t n = 0; n < count; n++)
                    run_layer(&refiner->networks, layer, phase_of(y, n), samples[n].v,
                              samples[n].o);
            for (int32_t n = 0; n < count; n++) {
                int32_t change = (clip(samples[n].o[0], -256, 256) * refiner->unit + 2048) >> 12;
                ranks[n] = (uint16_t)clip(ranks[n] + change, 0, page->fit->values.count - 1);
            }
        }
    discard(tile->scope, planes);
}

/* Chunks */

static void decode_predicted(Canvas *canvas, Page *page, Bytes patches) {
    const Tile *tile = canvas->tile;
    prepare_page(canvas, page);
    if (page->fit->refiner)
        memset(canvas->indices, 0, tile->height * tile->width * sizeof(int16_t));
    decode_in_order(canvas, page);
    if (page->fit->refiner) refine(canvas, page);
    while (patches.size) {
        uint64_t at = take_number(tile->scope, &patches, 4);
        uint64_t rank = take_number(tile->scope, &patches, 2);
        need(tile->scope, at < (uint64_t)tile->height * tile->width, "patches");
        tile_row(tile, page->number, (int32_t)at / tile->width)[at % tile->width] = (uint16_t)rank;
    }
}

static void decode_deflated(const Tile *tile, int page, Bytes packed) {
    size_t area = (size_t)tile->height * tile->width;
    Bytes bytes = expand_zlib(tile->scope, packed, 2 * area);
    need(tile->scope, bytes.size == 2 * area, "chunks");
    const uint8_t *low = bytes.data, *high = low + area;
    for (int32_t y = 0; y < tile->height; y++) {
        uint16_t *ranks = tile_row(tile, page, y), sums[2] = {0, 0};
        const uint16_t *above = y >= 2 ? tile_row(tile, page, y - 2) : NULL;
        for (int32_t x = 0; x < tile->width; x++) {
            sums[x & 1] += *low++ | *high++ << 8;
            ranks[x] = (uint16_t)(sums[x & 1] + (above ? above[x] : 0));
        }
    }
    discard(tile->scope, bytes.data);
}

static void check_ranks(const Tile *tile, int page, const Fit *fit) {
    int32_t highest = 0;
    for (int32_t y = 0; y < tile->height; y++) {
        const uint16_t *ranks = tile_row(tile, page, y);
        for (int32_t x = 0; x < tile->width; x++) highest = max(highest, ranks[x]);
    }
    need(tile->scope, highest < fit->values.count, "chunks");
}

static void ranks_to_values(const Tile *tile, int page, const Fit *fit) {
    for (int32_t y = 0; y < tile->height; y++) {
        uint16_t *row = tile_row(tile, page, y);
        for (int32_t x = 0; x < tile->width; x++) row[x] = (uint16_t)fit->values.at[row[x]];
    }
}

static int32_t start_archive_tiles(Group *group) {
    Table size = read_table(group, "", "tile", 2, 4096);
    need(group->scope, size.count == 2 && size.at[0] % 2 == 0 && size.at[1] % 2 == 0, "tile");
    return start_tiles(group, size.at[0], size.at[1]);
}

static void decode_archive_tile(Tile *tile, const Fit *fit, const Shapes *shapes) {
    Scope *scope = tile->scope;
    uint64_t kind = take_number(scope, &tile->chunk, 1);
    if (kind == STORED) {
        take_bit_planes(tile, 0, fit->values.count - 1);
        need(scope, !tile->chunk.size, "chunks");
    } else if (kind == DEFLATED) {
        decode_deflated(tile, 0, tile->chunk);
    } else {
        need(scope, kind == PREDICTED && fit->roots, "chunks");
        Canvas canvas = new_canvas(tile, shapes, fit->edges.reach);
        Page page = new_page(0, fit);
        take_states(tile, &canvas.coder);
        uint64_t patch_count = take_number(scope, &tile->chunk, 4);
        Bytes patches = take(scope, &tile->chunk, PATCH_BYTES * patch_count);
        canvas.coder.words = tile->chunk;
        decode_predicted(&canvas, &page, patches);
        check_finished(scope, &canvas.coder);
    }
    check_ranks(tile, 0, fit);
    ranks_to_values(tile, 0, fit);
}

static void decode_archive(Group *group) {
    const Fit *fit = read_fit(group, "");
    need(group->scope, group->pages == 1 && !fit->is_inter, "groups");
    const Shapes *shapes = make_shapes(group->scope);
    for (int32_t n = 0, count = start_archive_tiles(group); n < count; n++) {
        Tile tile = open_tile(group, n);
        decode_archive_tile(&tile, fit, shapes);
    }
}
