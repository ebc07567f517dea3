/* What the engines share: a group's tables, its tiles, its levels, and stored bit planes. */

typedef struct {
    Scope *scope;   /* for the tables */
    Scope *scratch; /* for one tile */
    Scope *output;  /* for the samples */
    Container *container;
    const Segment *segment;
    const GroupEntry *entry;
    int32_t pages, height, width, bits, tile_height, tile_width;
    uint16_t *samples; /* [pages][height][width] */
} Group;

/* An engine writes ranks into the tile's part of the samples, and then turns them into values. */
typedef struct {
    const Group *group;
    Scope *scope;
    int32_t number, top, left, height, width;
    Bytes chunk; /* what has not been read yet */
} Tile;

typedef struct {
    int32_t *at; /* NULL if the table is absent */
    int32_t count;
} Table;

/* Reads the table `prefix` + `name`, all of whose entries must be from `low` to `high`. */
static Table read_table(const Group *group, const char *prefix, const char *name, int32_t low,
                        int32_t high) {
    char key[40];
    snprintf(key, sizeof key, "%s%s", prefix, name);
    const Json *array = get_array(group->scope, group->entry->tables, key);
    if (!array->planes) return (Table){NULL, 0};
    need(group->scope, array->number <= 1 << 23, name); /* No table's own limits allow more. */
    Table table = {NEW(group->scope, int32_t, array->number), (int32_t)array->number};
    for (int32_t n = 0; n < table.count; n++)
        table.at[n] = (int32_t)element(group->scope, array, n, low, high);
    return table;
}

static bool all_within(const int32_t *values, int32_t count, int32_t low, int32_t high) {
    while (count--)
        if (values[count] < low || values[count] > high) return false;
    return true;
}

/* The table `levels`, turned from gaps into the value of each rank. */
static Table read_levels(const Group *group, const char *prefix) {
    Table levels = read_table(group, prefix, "levels", 0, 65535);
    need(group->scope, !levels.at || levels.count, "levels");
    for (int32_t rank = 0, value = -1; rank < levels.count; rank++) {
        levels.at[rank] = value += 1 + levels.at[rank];
        need(group->scope, value < 1 << group->bits, "levels");
    }
    return levels;
}

/* Cuts the group into tiles, makes room for its samples, and returns the count of tiles. */
static int32_t start_tiles(Group *group, int32_t height, int32_t width) {
    int32_t count = divide_up(group->height, height) * divide_up(group->width, width);
    need(group->scope, count == group->entry->chunks, "count of chunks");
    group->tile_height = height;
    group->tile_width = width;
    uint64_t samples = (uint64_t)group->pages * group->height * group->width;
    group->samples = NEW(group->output, uint16_t, samples);
    return count;
}

static Tile open_tile(const Group *group, int32_t number) {
    int32_t across = divide_up(group->width, group->tile_width);
    int32_t top = number / across * group->tile_height, left = number % across * group->tile_width;
    release(group->scratch);
    return (Tile){
        .group = group,
        .scope = group->scratch,
        .number = number,
        .top = top,
        .left = left,
        .height = min(group->tile_height, group->height - top),
        .width = min(group->tile_width, group->width - left),
        .chunk = read_chunk(group->scratch, group->container, group->segment,
                            group->entry->first_chunk + number),
    };
}

static uint16_t *tile_row(const Tile *tile, int page, int32_t y) {
    const Group *group = tile->group;
    size_t row = (size_t)page * group->height + tile->top + y;
    return group->samples + row * group->width + tile->left;
}

static void take_bit_planes(Tile *tile, int page, int32_t top_rank) {
    for (int bit = 0; bit < bit_length(top_rank); bit++) {
        Bytes plane = take(tile->scope, &tile->chunk, divide_up(tile->height * tile->width, 8));
        for (int32_t y = 0, n = 0; y < tile->height; y++) {
            uint16_t *ranks = tile_row(tile, page, y);
            for (int32_t x = 0; x < tile->width; x++, n++)
                ranks[x] |= (plane.data[n / 8] >> (7 - n % 8) & 1) << bit;
        }
    }
}
