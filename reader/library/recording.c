/* The recording engine: "Recordings" in format-archive.md. */

enum { PREDICTED_ON = 3, KNOWN = 4, HUFFMAN = 5 }; /* further kinds of a page's part */
enum { CODED_BLOCK, FLAT_BLOCK, REPEATED_BLOCK };
enum { NO_PAGE = -1 };

typedef struct {
    const Fit *fit;
    int parent, last_child, age;
} PageEntry;

typedef struct {
    PageEntry pages[MOST_GROUP_PAGES];
    const Shapes *shapes;
    int32_t reach;
    bool has_references; /* whether any page reads a parent's planes */
} Recording;

static void check_parent(const Group *group, const PageEntry *page, const PageEntry *parent) {
    const Fit *fit = page->fit;
    if (!parent) {
        need(group->scope, page->age == 1 && !fit->is_inter, "pages");
        return;
    }
    const Table *own = &fit->values, *inherited = &parent->fit->values;
    need(group->scope, page->age == 1 || page->age == parent->age + 1, "pages");
    need(group->scope, fit->roots && parent->fit->roots && own->count == inherited->count, "pages");
    need(group->scope, !memcmp(own->at, inherited->at, own->count * sizeof *own->at), "pages");
}

static Recording read_recording(const Group *group) {
    Table table = read_table(group, "", "pages", 0, MOST_GROUP_PAGES);
    need(group->scope, table.count == 3 * group->pages, "pages");
    const int32_t *fit_of = table.at, *back = fit_of + group->pages, *age = back + group->pages;
    const Fit *fits[MOST_GROUP_PAGES + 1];
    Recording recording = {.shapes = make_shapes(group->scope)};
    for (int p = 0, fit_count = 0; p < group->pages; p++) {
        for (; fit_count <= fit_of[p]; fit_count++) {
            char prefix[16];
            snprintf(prefix, sizeof prefix, "%d/", fit_count);
            fits[fit_count] = read_fit(group, prefix);
        }
        need(group->scope, back[p] <= p, "pages");
        PageEntry *page = &recording.pages[p], *parent = back[p] ? page - back[p] : NULL;
        *page = (PageEntry){fits[fit_of[p]], parent ? p - back[p] : NO_PAGE, NO_PAGE, age[p]};
        check_parent(group, page, parent);
        if (parent) parent->last_child = p;
        recording.reach = max(recording.reach, page->fit->edges.reach);
        recording.has_references |= page->fit->is_inter;
    }
    return recording;
}

/* Reference planes */

static int32_t towards(int32_t old, int32_t new, int32_t rate) {
    return old + (((new - old) * rate + 2048) >> 12);
}

/* Fills `planes` from those that the parent left, which may be the same memory. */
static void leave_planes(const Canvas *canvas, int number, const PageEntry *page,
                         const int32_t *inherited, int32_t *planes) {
    int32_t size = canvas->plane_size, age = page->age;
    int32_t recent_rate = 4096 / min(age, 4), mean_rate = 4096 / age,
            flicker_rate = 4096 / max(age - 1, 1);
    for (int32_t y = 0; y < canvas->tile->height; y++) {
        const uint16_t *ranks = tile_row(canvas->tile, number, y);
        for (int32_t x = 0, at = canvas->origin + y * canvas->stride; x < canvas->tile->width;
             x++, at++) {
            int32_t root = page->fit->roots[ranks[x]], recent = root, mean = root, flicker = 0;
            if (age > 1) {
                flicker = towards(inherited[3 * size + at], abs(root - inherited[size + at]),
                                  flicker_rate);
                mean = towards(inherited[2 * size + at], root, mean_rate);
                recent = towards(inherited[size + at], root, recent_rate);
            }
            planes[at] = root;
            planes[size + at] = recent;
            planes[2 * size + at] = mean;
            planes[3 * size + at] = flicker;
        }
    }
}

/* Planes are kept only while a later page needs them. A last child takes over its parent's. */
static void pass_on_planes(const Canvas *canvas, const Recording *recording, int number,
                           int32_t **planes) {
    const PageEntry *page = &recording->pages[number];
    int32_t *inherited = page->parent == NO_PAGE ? NULL : planes[page->parent];
    int32_t *spare =
        inherited && recording->pages[page->parent].last_child == number ? inherited : NULL;
    if (page->last_child == NO_PAGE) {
        discard(canvas->tile->scope, spare);
        return;
    }
    planes[number] = spare ? spare : new_planes(canvas, 4);
    leave_planes(canvas, number, page, inherited, planes[number]);
}

static Page recorded_page(const Recording *recording, int number, int32_t *const *planes) {
    const PageEntry *entry = &recording->pages[number];
    const Fit *fit = entry->fit;
    Page page = new_page(number, fit);
    if (fit->dither)
        page.dither = (uint32_t)((fit->dither - 1 + number * (int64_t)0x3C6EF35F) % INT32_MAX + 1);
    if (!fit->is_inter) return page;

    int32_t age = recording->pages[entry->parent].age, size = fit->taps.count;
    page.waves[0][WAVES - 1] = page.waves[1][WAVES - 1] = 0;
    page.waves[2][WAVES - 1] = (1 << 30) / age;
    page.references = planes[entry->parent];
    int32_t stage = min(bit_length(age - 1), fit->later_taps.count / size);
    if (stage) page.taps = fit->later_taps.at + (stage - 1) * size;
    for (int32_t n = 0; n < fit->own_pages.count; n++)
        if (fit->own_pages.at[n] == number) page.taps = fit->own_taps.at + n * size;
    return page;
}

/* Chunks of a recording */

static Bytes take_counted(Tile *tile) {
    return take(tile->scope, &tile->chunk, take_number(tile->scope, &tile->chunk, 4));
}

static void decode_huffman(Tile *tile, int page, int32_t top_rank) {
    int low = bit_length(top_rank >> 8);
    size_t area = (size_t)tile->height * tile->width;
    Tile part = *tile;
    part.chunk = take_counted(tile);
    take_bit_planes(&part, page, top_rank >> 8);
    Bytes top = expand_zlib(tile->scope, part.chunk, area);
    need(tile->scope, top.size == area, "chunks");
    for (int32_t y = 0; y < tile->height; y++) {
        uint16_t *ranks = tile_row(tile, page, y);
        for (int32_t x = 0; x < tile->width; x++) ranks[x] |= *top.data++ << low;
    }
}

/* Writes the ranks of a page's known blocks, and returns how many there are. */
static size_t fill_known(const Tile *tile, int number, const PageEntry *page, Bytes blocks,
                         Bytes *flat_ranks) {
    size_t known = 0, across = divide_up(tile->width, BLOCK);
    for (size_t n = 0; n < blocks.size; n++) {
        int sort = blocks.data[n];
        if (sort == CODED_BLOCK) continue;
        need(tile->scope, sort == FLAT_BLOCK || (sort == REPEATED_BLOCK && page->parent != NO_PAGE),
             "outlines");
        int32_t flat = sort == FLAT_BLOCK ? (int32_t)take_number(tile->scope, flat_ranks, 2) : 0;
        need(tile->scope, flat < page->fit->values.count, "outlines");
        int32_t top = (int32_t)(n / across) * BLOCK, left = (int32_t)(n % across) * BLOCK;
        for (int32_t y = top; y < min(top + BLOCK, tile->height); y++)
            for (int32_t x = left; x < min(left + BLOCK, tile->width); x++)
                tile_row(tile, number, y)[x] =
                    sort == FLAT_BLOCK ? (uint16_t)flat : tile_row(tile, page->parent, y)[x];
        known++;
    }
    return known;
}

static void decode_recorded_tile(Tile *tile, const Recording *recording) {
    Scope *scope = tile->scope;
    int pages = tile->group->pages;
    size_t block_count = (size_t)divide_up(tile->height, BLOCK) * divide_up(tile->width, BLOCK);
    Bytes outline = expand_zlib(scope, take_counted(tile), pages * (1 + 3 * block_count));
    Bytes kinds = take(scope, &outline, pages),
          all_blocks = take(scope, &outline, pages * block_count);
    Canvas canvas = new_canvas(tile, recording->shapes, recording->reach);
    int32_t *planes[MOST_GROUP_PAGES] = {NULL};

    for (int p = 0; p < pages; p++) {
        const Fit *fit = recording->pages[p].fit;
        int kind = kinds.data[p];
        Bytes blocks = take(scope, &all_blocks, block_count);
        size_t known = fill_known(tile, p, &recording->pages[p], blocks, &outline);
        if (kind == STORED && !known) {
            take_bit_planes(tile, p, fit->values.count - 1);
        } else if (kind == DEFLATED && !known) {
            decode_deflated(tile, p, take_counted(tile));
        } else if (kind == HUFFMAN && !known) {
            decode_huffman(tile, p, fit->values.count - 1);
        } else if (kind == PREDICTED || kind == PREDICTED_ON) {
            if (kind == PREDICTED) {
                check_finished(scope, &canvas.coder);
                take_states(tile, &canvas.coder);
                canvas.coder.words = take_counted(tile);
            }
            need(scope, fit->roots && canvas.coder.words.data, "outlines");
            Page page = recorded_page(recording, p, planes);
            page.blocks = known ? blocks.data : NULL;
            decode_predicted(&canvas, &page, fit->is_lossy ? take_counted(tile) : (Bytes){NULL, 0});
        } else {
            need(scope, kind == KNOWN && known == block_count, "outlines");
        }
        check_ranks(tile, p, fit);
        if (recording->has_references) pass_on_planes(&canvas, recording, p, planes);
    }
    check_finished(scope, &canvas.coder);
    need(scope, !tile->chunk.size && !outline.size, "chunks");
    for (int p = 0; p < pages; p++) ranks_to_values(tile, p, recording->pages[p].fit);
}

static void decode_recording(Group *group) {
    Recording recording = read_recording(group);
    int32_t count = start_archive_tiles(group), side = max(group->tile_height, group->tile_width);
    need(group->scope, !recording.has_references || side <= 512, "tile");
    for (int32_t n = 0; n < count; n++) {
        Tile tile = open_tile(group, n);
        decode_recorded_tile(&tile, &recording);
    }
}
