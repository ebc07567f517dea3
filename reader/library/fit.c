/* One set of the archive engine's tables: "Tables" and "Recordings" in format-archive.md. */

enum { PROBES = 16, WAVES = 8, PROGRAM_INPUTS = 43, MOST_OFFSET = 255, MOST_STAGES = 7 };

typedef struct {
    int32_t count;
    const int32_t *dy, *dx;
    int32_t reach; /* the greatest |dy| or |dx| */
} Edges;

typedef struct {
    int32_t around, later, unit;
    Edges edges;
    Networks networks;
} Refiner;

typedef struct {
    Table values;   /* of each rank; their count is L */
    int32_t *roots; /* of each rank, or NULL if there is no predictor */
    int32_t near, far, black, least, usual, shift;
    Edges edges;
    const int32_t *planes, *waves;
    bool is_inter; /* whether any edge has a plane above 0 */
    Table taps, later_taps, own_pages, own_taps;
    Networks networks;
    int32_t widths[64], offsets[48], weights[48], dither;
    bool is_lossy; /* whether any width is above 256 */
    Program *program;
    Refiner *refiner;
} Fit;

static int32_t isqrt36(uint64_t v) {
    uint64_t root = 0;
    for (uint64_t bit = 1 << 17; bit; bit >>= 1) root += (root + bit) * (root + bit) <= v ? bit : 0;
    return (int32_t)root;
}

static Edges read_edges(const Group *group, const char *prefix, const char *name, int32_t count) {
    Table table = read_table(group, prefix, name, -MOST_OFFSET, MOST_OFFSET);
    need(group->scope, table.count == 2 * count, name);
    Edges edges = {count, table.at, table.at + count, 0};
    for (int32_t n = 0; n < table.count; n++) edges.reach = max(edges.reach, abs(table.at[n]));
    return edges;
}

static void read_graph(const Group *group, const char *prefix, Fit *fit) {
    int32_t neighbours = fit->near + fit->far, count = neighbours + PROBES;
    Table planes = read_table(group, prefix, "planes", 0, 4);
    need(group->scope, !planes.at || planes.count == count, "planes");
    fit->planes = planes.at ? planes.at : NEW(group->scope, int32_t, count);
    fit->edges = read_edges(group, prefix, "edges", count);
    for (int32_t i = 0; i < count; i++) {
        int32_t dy = fit->edges.dy[i], dx = fit->edges.dx[i];
        bool is_sound = fit->planes[i] ? i < neighbours || !(dy || dx) : dx + 2 * dy < 0;
        need(group->scope, is_sound, "edges");
        fit->is_inter |= fit->planes[i] > 0;
    }
}

static void read_taps(const Group *group, const char *prefix, Fit *fit) {
    fit->taps = read_table(group, prefix, "taps", -32767, 32767);
    fit->later_taps = read_table(group, prefix, "later_taps", -32767, 32767);
    fit->own_taps = read_table(group, prefix, "own_taps", -32767, 32767);
    fit->own_pages = read_table(group, prefix, "own_pages", 0, MOST_GROUP_PAGES - 1);
    int32_t length = 2 * fit->near + fit->far, size = fit->taps.count;
    need(group->scope, size == length || size == 4 * length, "taps");
    need(group->scope, fit->later_taps.count % size == 0, "later_taps");
    need(group->scope, fit->later_taps.count < MOST_STAGES * size, "later_taps");
    for (int32_t n = 1; n < fit->own_pages.count; n++)
        need(group->scope, fit->own_pages.at[n - 1] < fit->own_pages.at[n], "own_pages");
    need(group->scope, fit->own_taps.count == fit->own_pages.count * size, "own_taps");
}

static void read_bins(const Group *group, const char *prefix, Fit *fit) {
    for (int n = 0; n < 64; n++) fit->widths[n] = 256;
    Table cells = read_table(group, prefix, "cells", 0, 1 << 24);
    if (!cells.at) return;
    need(group->scope, cells.count == 160 && all_within(cells.at + 64, 96, 0, 127), "cells");
    memcpy(fit->widths, cells.at, sizeof fit->widths);
    memcpy(fit->offsets, cells.at + 64, sizeof fit->offsets);
    memcpy(fit->weights, cells.at + 112, sizeof fit->weights);
    Table dither = read_table(group, prefix, "dither", 1, INT32_MAX);
    need(group->scope, !dither.at || dither.count == 1, "dither");
    fit->dither = dither.at ? dither.at[0] : 0;
    for (int n = 0; n < 64; n++) {
        int32_t width = fit->widths[n];
        need(group->scope, width >= 256 && (!fit->dither || width % 512 == 256), "cells");
        fit->is_lossy |= width > 256;
    }
}

static Refiner *read_refiner(const Group *group, const char *prefix, const Fit *fit) {
    Table table = read_table(group, prefix, "refiner", 0, 1 << 20);
    if (!table.at) return NULL;
    need(group->scope, table.count == 3 && fit->is_lossy, "refiner");
    int32_t around = table.at[0], later = table.at[1], unit = table.at[2], count = around + later;
    need(group->scope, around % 2 == 0 && later % 2 == 0 && unit >= 16, "refiner");
    need(group->scope, 8 <= count && count <= MOST_NEIGHBOURS, "refiner");
    Refiner *refiner = NEW(group->scope, Refiner, 1);
    *refiner = (Refiner){around, later, unit, read_edges(group, prefix, "refiner_edges", count),
                         read_networks(group, prefix, "refiner_networks", count + 4)};
    return refiner;
}

static Fit *read_fit(const Group *group, const char *prefix) {
    Scope *scope = group->scope;
    Fit *fit = NEW(scope, Fit, 1);
    fit->values = read_levels(group, prefix);
    int32_t levels = fit->values.count;
    need(scope, levels, "levels");
    Table predictor = read_table(group, prefix, "predictor", -65536, (1 << 18) - 1);
    if (!predictor.at) return fit;

    need(scope, predictor.count == 5, "predictor");
    fit->near = predictor.at[0];
    fit->far = predictor.at[1];
    fit->black = predictor.at[2];
    fit->least = predictor.at[3];
    fit->usual = predictor.at[4];
    need(scope, fit->near >= 2 && fit->far >= 0 && fit->near % 2 == 0 && fit->far % 2 == 0,
         "predictor");
    need(scope, fit->near + fit->far <= MOST_NEIGHBOURS, "predictor");
    need(scope, fit->black < levels && fit->least >= 1 && fit->usual >= 1, "predictor");
    fit->shift = 36 - bit_length(levels - fit->black);
    fit->roots = NEW(scope, int32_t, levels);
    for (int32_t rank = 0; rank < levels; rank++)
        fit->roots[rank] = isqrt36((uint64_t)max(rank - fit->black, 0) << fit->shift);

    Table waves = read_table(group, prefix, "waves", INT32_MIN, INT32_MAX);
    need(scope, waves.count == 3 * WAVES, "waves");
    fit->waves = waves.at;
    read_graph(group, prefix, fit);
    read_taps(group, prefix, fit);
    read_bins(group, prefix, fit);
    fit->networks = read_networks(group, prefix, "networks", fit->near + fit->far + 20);
    fit->program = read_program(group, prefix, PROGRAM_INPUTS);
    fit->refiner = read_refiner(group, prefix, fit);
    return fit;
}
