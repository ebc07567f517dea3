/* Records, and files made of spans: "Records" and "Spans" in format-sources.md. */

enum { SPAN_BYTES = 24, MOST_FORMS = 4096, MOST_AXES = 64, MOST_PADDING_BYTES = 1 << 26 };

typedef struct {
    int32_t rows, columns, packed, copies, channels, pages, axes, planes[MOST_AXES];
    int word_bytes;
    bool big_endian, is_float, mirrored, has_alpha, has_greys;
    uint64_t alpha, highest;
    uint8_t nearest_grey[256];
    int32_t tile_rows, tiles_down, tiles_across;
    uint64_t stride;   /* the bytes of a tile's row */
    uint64_t row_bits; /* of the pixels in a row of the rectangle */
    uint64_t size, padding;
} Form;

typedef struct {
    int number;
    int32_t pages, height, width; /* as the file has them */
    bool flipped, transposed;
    int32_t row_fields, column_fields; /* of an interleaved page */
    uint64_t offset;
    Form *forms;
    int32_t form_count;
    uint64_t samples_used, latest_page;
    bool is_scattered; /* whether the file goes back to earlier pages */
    bool is_spilled;
    uint64_t spill_at;
} Stack;

typedef struct {
    uint64_t at;
    uint16_t stack, form;
    uint32_t page, top, left;
} Span;

/* Notes */

static void read_word(const Scope *scope, const Json *notes, bool changed, Form *form) {
    const char *word = get_text(scope, notes, "word");
    need(scope, strlen(word) == 3 && strchr("<>|", word[0]), "forms");
    form->is_float = word[1] == 'f';
    need(scope, strchr("uif", word[1]) && strchr(form->is_float ? "48" : "1248", word[2]), "forms");
    form->big_endian = word[0] == '>';
    form->word_bytes = word[2] - '0';
    form->packed =
        get_int(scope, notes, "packed", 0, word[1] != 'u' ? 0 : min(8 * form->word_bytes, 16) - 1);
    int bits = form->packed ? form->packed : 8 * form->word_bytes;
    form->highest = form->is_float ? 1 << 24 : UINT64_MAX >> (64 - bits + (word[1] == 'i'));

    int32_t greys[256], count = get_ints(scope, notes, "greys", 0, 255, greys, 1 << min(bits, 8));
    if ((form->has_greys = count > 0)) form->highest = 255;
    need(scope, !count || form->word_bytes == 1, "forms");
    for (int value = 0; value < 256; value++)
        for (int n = 0; n < count; n++)
            if (abs(value - greys[n]) < abs(value - greys[form->nearest_grey[value]]))
                form->nearest_grey[value] = (uint8_t)n;
    uint64_t ceiling = get_size(scope, notes, "ceiling");
    if (changed && ceiling) form->highest = min64(form->highest, ceiling);
}

static void read_pixel(const Scope *scope, const Json *notes, Form *form) {
    form->axes = get_ints(scope, notes, "planes", 1, MOST_PAGES, form->planes, MOST_AXES);
    form->pages = 1;
    for (int n = 0; n < form->axes; n++) {
        need(scope, form->planes[n] <= MOST_PAGES / form->pages, "forms");
        form->pages *= form->planes[n];
    }
    form->copies = max(get_int(scope, notes, "copies", 0, form->axes ? 1 : 3), 1);
    form->has_alpha = get(notes, "alpha") != NULL;
    form->alpha = modular_value(scope, get(notes, "alpha"), "forms");
    form->channels = form->pages * form->copies + form->has_alpha;
}

static Form read_form(const Scope *scope, const Json *notes, bool changed) {
    Form form = {
        .rows = get_int(scope, notes, "rows", 1, MOST_PAGE_SAMPLES),
        .columns = get_int(scope, notes, "columns", 1, MOST_PAGE_SAMPLES),
        .mirrored = get_flag(scope, notes, "mirrored"),
    };
    read_word(scope, notes, changed, &form);
    read_pixel(scope, notes, &form);
    int32_t tile[2] = {form.rows, form.columns};
    need(scope, get_ints(scope, notes, "tile", 1, INT32_MAX, tile, 2) != 1, "forms");
    uint64_t align = max(get_int(scope, notes, "align", 0, INT32_MAX), 1);
    uint64_t pixel_bits =
        (uint64_t)form.channels * (form.packed ? form.packed : 8 * form.word_bytes);
    form.tile_rows = tile[0];
    form.tiles_down = divide_up(form.rows, tile[0]);
    form.tiles_across = divide_up(form.columns, tile[1]);
    form.stride = (tile[1] * pixel_bits + 8 * align - 1) / (8 * align) * align;
    form.row_bits = form.columns * pixel_bits;
    need(scope, form.tiles_across == 1 || 8 * form.stride == tile[1] * pixel_bits, "forms");
    uint64_t rows = (uint64_t)form.tiles_down * tile[0];
    need(scope, form.stride <= ((uint64_t)1 << 58) / rows / form.tiles_across, "forms");
    form.size = rows * form.tiles_across * form.stride;
    form.padding = form.size - form.rows * (form.row_bits / 8);
    need(scope, form.padding <= 16 * (form.size - form.padding) + MOST_PADDING_BYTES, "forms");
    return form;
}

static Stack read_stack(lfg_stream *stream, const Json *notes, int number) {
    Scope *scope = &stream->call;
    const lfg_track *track = &stream->facts.tracks[number];
    int32_t shape[3], expected[3] = {track->pages, track->height, track->width};
    need(scope, get_ints(scope, notes, "shape", 1, INT32_MAX, shape, 3) == 3, "stacks");
    need(scope, !memcmp(shape, expected, sizeof shape), "stacks");
    const char *turn = get_text(scope, notes, "turn");
    const Json *forms = get_list(scope, notes, "forms");
    need(scope, forms->number <= MOST_FORMS, "stacks");
    bool transposed = is(turn, "transposed");
    Stack stack = {
        .number = number,
        .pages = track->pages,
        .height = transposed ? track->width : track->height,
        .width = transposed ? track->height : track->width,
        .flipped = is(turn, "flipped"),
        .transposed = transposed,
        .row_fields = 1,
        .column_fields = 1,
        .offset = modular_value(scope, get(notes, "offset"), "stacks"),
        .forms = NEW(scope, Form, forms->number),
    };
    if (*turn && !stack.flipped && !transposed) {
        int count = sscanf(turn, "interleaved %5" SCNd32 " %5" SCNd32, &stack.row_fields,
                           &stack.column_fields);
        need(scope, count == 2 && stack.row_fields > 0 && stack.column_fields > 0, "stacks");
    }
    for (const Json *form = forms->first; form; form = form->next)
        stack.forms[stack.form_count++] = read_form(scope, form, stream->source.changed);
    return stack;
}

static int by_place(const void *a, const void *b) {
    uint64_t first = ((const Edit *)a)->at, second = ((const Edit *)b)->at;
    return (first > second) - (first < second);
}

static void read_edits(Scope *scope, const Json *list, Sink *sink) {
    Edit *edits = NEW(scope, Edit, list->number), *edit = edits;
    for (const Json *node = list->first; node; node = node->next, edit++) {
        need(scope, node->kind == LIST && node->number == 3, "edits");
        const Json *place = node->first, *hex = place->next, *repeats = hex->next;
        need(scope, hex->kind == STRING && !hex->text[strspn(hex->text, "0123456789abcdefABCDEF")],
             "edits");
        size_t size = strlen(hex->text) / 2;
        uint8_t *pattern = NEW(scope, uint8_t, size);
        for (size_t n = 0; n < size; n++)
            pattern[n] =
                (uint8_t)strtoul((char[]){hex->text[2 * n], hex->text[2 * n + 1], 0}, NULL, 16);
        edit->at = value_of(scope, place, 0, INT64_MAX, "edits");
        edit->size = size * (uint64_t)value_of(scope, repeats, 0, 1 << 26, "edits");
        edit->pattern = (Bytes){pattern, size};
    }
    qsort(edits, list->number, sizeof *edits, by_place);
    sink->edits = edits;
    sink->edit_count = list->number;
}

/* The table */

static void next_span(Cursor *table, Span *span) {
    uint8_t row[SPAN_BYTES];
    read_kept(table, row, sizeof row);
    span->at += little_endian(row, 8);
    span->stack += (uint16_t)little_endian(row + 8, 2);
    span->form += (uint16_t)little_endian(row + 10, 2);
    span->page += (uint32_t)little_endian(row + 12, 4);
    span->top += (uint32_t)little_endian(row + 16, 4);
    span->left += (uint32_t)little_endian(row + 20, 4);
}

/* "Safety". Returns how many bytes the body must have after the table and the appendix. */
static uint64_t check_spans(Cursor *table, uint64_t count, Stack *stacks, uint64_t file_size) {
    const Scope *scope = &table->stream->call;
    uint64_t end = 0, body = file_size;
    for (Span span = {0}; count--;) {
        next_span(table, &span);
        need(scope, span.stack < table->stream->facts.track_count, "spans");
        Stack *stack = &stacks[span.stack];
        need(scope, span.form < stack->form_count, "spans");
        const Form *form = &stack->forms[span.form];
        need(scope, end <= span.at && span.at <= file_size && form->size <= file_size - span.at,
             "spans");
        need(scope, (int64_t)span.page + form->pages <= stack->pages, "spans");
        need(scope, (int64_t)span.top + form->rows <= stack->height, "spans");
        need(scope, (int64_t)span.left + form->columns <= stack->width, "spans");
        stack->samples_used += (uint64_t)form->pages * form->rows * form->columns;
        need(scope,
             stack->samples_used <= (uint64_t)3 * stack->pages * stack->height * stack->width,
             "spans");
        stack->is_scattered |= span.page < stack->latest_page || form->pages > 1;
        stack->latest_page = span.page;
        end = span.at + form->size;
        body -= form->size - form->padding;
    }
    return body;
}

/* Samples, in the file's order */

/* An interleaved file has every nth row or column together, in `fields` runs. */
static int32_t deinterleaved(int32_t at, int32_t size, int32_t fields) {
    int32_t length = size / fields, longer = size % fields, in_longer = longer * (length + 1);
    if (at < in_longer) return at % (length + 1) * fields + at / (length + 1);
    return (at - in_longer) % length * fields + longer + (at - in_longer) / length;
}

static void turned_row(const Stack *stack, const uint16_t *page, int32_t y, int32_t left,
                       int32_t count, uint16_t *row) {
    y = stack->flipped ? stack->height - 1 - y : deinterleaved(y, stack->height, stack->row_fields);
    const uint16_t *start = page + (stack->transposed ? y : y * stack->width);
    if (stack->transposed)
        for (int32_t n = 0; n < count; n++) row[n] = start[(left + n) * stack->height];
    else if (stack->column_fields > 1)
        for (int32_t n = 0; n < count; n++)
            row[n] = start[deinterleaved(left + n, stack->width, stack->column_fields)];
    else
        memcpy(row, start + left, count * sizeof *row);
}

/* Going back to an earlier group would decode it again each time. So a scattered stack of several
 * groups is decoded once, into a temporary file. */
static void spill_stack(lfg_stream *stream, Stack *stack) {
    get_page(stream, stack->number, 0);
    if (stream->tracks[stack->number].held_pages == stack->pages) return;
    errno = 0;
    need_done(&stream->call, stream->spill || (stream->spill = tmpfile()), "make a temporary file");
    stack->is_spilled = true;
    stack->spill_at = (uint64_t)ftello(stream->spill);
    uint16_t *row = NEW(&stream->call, uint16_t, stack->width);
    for (int32_t page = 0; page < stack->pages; page++)
        for (int32_t y = 0; y < stack->height; y++) {
            turned_row(stack, get_page(stream, stack->number, page), y, 0, stack->width, row);
            need_done(&stream->call, fwrite(row, stack->width * sizeof *row, 1, stream->spill),
                      "write a temporary file");
        }
}

static void fetch_row(lfg_stream *stream, const Stack *stack, int32_t page, int32_t y, int32_t left,
                      int32_t count, uint16_t *row) {
    if (!stack->is_spilled) {
        turned_row(stack, get_page(stream, stack->number, page), y, left, count, row);
        return;
    }
    uint64_t at = stack->spill_at +
                  sizeof *row * (((uint64_t)page * stack->height + y) * stack->width + left);
    errno = 0;
    need_done(&stream->call,
              !fseeko(stream->spill, (int64_t)at, SEEK_SET) &&
                  fread(row, count * sizeof *row, 1, stream->spill),
              "read a temporary file");
}

/* "Forms" */

/* Pages count with the last axis of `planes` fastest, and a pixel's values with the first. */
static int32_t channel_of_page(const Form *form, int32_t page) {
    int32_t channel = 0;
    for (int axis = form->axes; axis--; page /= form->planes[axis])
        channel = channel * form->planes[axis] + page % form->planes[axis];
    return channel;
}

/* The bits of a whole number in IEEE 754's binary32 or binary64. Up to 2²⁴ they are exact. */
static uint64_t ieee_bits(uint64_t value, int bytes) {
    uint64_t sign = value >> 63, size = min64(sign ? 0 - value : value, 1 << 24);
    if (!size) return 0;
    int fraction_bits = bytes == 4 ? 23 : 52, bias = bytes == 4 ? 127 : 1023;
    int exponent = bit_length((uint32_t)size) - 1;
    uint64_t fraction =
        (size - ((uint64_t)1 << exponent)) << (52 - exponent) >> (52 - fraction_bits);
    return sign << (8 * bytes - 1) | (uint64_t)(bias + exponent) << fraction_bits | fraction;
}

/* Packed bits replace those of the padding that lies under them. */
static inline void put_value(const Form *form, uint8_t *row, uint64_t index, uint64_t value) {
    if (form->is_float) value = ieee_bits(value, form->word_bytes);
    for (int n = 0; n < form->packed; n++) {
        uint64_t bit = index * form->packed + n;
        uint8_t mask = 0x80 >> bit % 8;
        row[bit / 8] =
            value >> (form->packed - 1 - n) & 1 ? row[bit / 8] | mask : row[bit / 8] & ~mask;
    }
    for (int n = 0, size = form->packed ? 0 : form->word_bytes; n < size; n++)
        row[index * size + (form->big_endian ? size - 1 - n : n)] = (uint8_t)(value >> 8 * n);
}

static void put_channel(const Form *form, uint64_t offset, int32_t channel, const uint16_t *samples,
                        uint8_t *restrict row) {
    const uint16_t most = (uint16_t)min64(form->highest - offset, 65535);
    if (form->channels == 1 && form->word_bytes == 2 && !form->packed) { /* by far the most usual */
        int low = form->big_endian ? 8 : 0, high = 8 - low;
        for (size_t x = 0; x < (size_t)form->columns; x++) {
            uint16_t value = (uint16_t)(min16(samples[x], most) + offset);
            row[2 * x] = (uint8_t)(value >> low);
            row[2 * x + 1] = (uint8_t)(value >> high);
        }
        return;
    }
    for (uint64_t x = 0; x < (uint64_t)form->columns; x++) {
        uint64_t value = min16(samples[x], most) + offset;
        put_value(form, row, x * form->channels + channel,
                  form->has_greys ? form->nearest_grey[value % 256] : value);
    }
}

static void put_pixels(lfg_stream *stream, const Stack *stack, const Span *span, int32_t y,
                       uint16_t *samples, uint8_t *row) {
    const Form *form = &stack->forms[span->form];
    for (int32_t page = 0; page < form->pages; page++) {
        fetch_row(stream, stack, span->page + page, span->top + y, span->left, form->columns,
                  samples);
        for (int32_t copy = 0; copy < form->copies; copy++)
            put_channel(form, stack->offset, channel_of_page(form, page) + copy, samples, row);
    }
    for (uint64_t x = 1; form->has_alpha && x <= (uint64_t)form->columns; x++)
        put_value(form, row, x * form->channels - 1, form->alpha);
}

static void mirror_bits(uint8_t *bytes, size_t size) {
    static const uint8_t of_nibble[16] = {0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15};
    for (size_t n = 0; n < size; n++)
        bytes[n] = (uint8_t)(of_nibble[bytes[n] & 15] << 4 | of_nibble[bytes[n] >> 4]);
}

/* The raster is made a band at a time: a row of tiles, or one row if no tiles lie side by side. */
static void write_span(Cursor *body, const Stack *stack, const Span *span, Sink *sink) {
    lfg_stream *stream = body->stream;
    const Form *form = &stack->forms[span->form];
    uint64_t width = form->tiles_across * form->stride,
             band_rows = form->tiles_across > 1 ? form->tile_rows : 1;
    uint8_t *band = NEW(&stream->call, uint8_t, band_rows * width);
    uint16_t *samples = NEW(&stream->call, uint16_t, form->columns);
    for (uint64_t y = 0; y < (uint64_t)form->tiles_down * form->tile_rows;) {
        for (uint8_t *row = band; row < band + band_rows * width; row += width, y++) {
            bool has_pixels = y < (uint64_t)form->rows;
            uint64_t filled = has_pixels ? form->row_bits / 8 : 0;
            read_kept(body, row + filled, width - filled);
            if (has_pixels) put_pixels(stream, stack, span, (int32_t)y, samples, row);
        }
        if (form->mirrored) mirror_bits(band, band_rows * width);
        for (uint64_t left = 0; left < width; left += form->stride)
            for (uint64_t row = 0; row < band_rows; row++)
                emit(sink, band + row * width + left, form->stride);
    }
    discard(&stream->call, samples);
    discard(&stream->call, band);
}

static void write_spans(Cursor *body, const Json *notes, Sink *sink) {
    lfg_stream *stream = body->stream;
    Scope *scope = &stream->call;
    const Json *described = get_list(scope, notes, "stacks");
    need(scope, described->number == (uint64_t)stream->facts.track_count, "stacks");
    Stack *stacks = NEW(scope, Stack, described->number);
    int stack_count = 0;
    for (const Json *node = described->first; node; node = node->next, stack_count++)
        stacks[stack_count] = read_stack(stream, node, stack_count);
    if (stream->source.changed) read_edits(scope, get_list(scope, notes, "edits"), sink);

    uint64_t size = get_size(scope, notes, "size"),
             count = get_int(scope, notes, "spans", 0, 1 << 26);
    Cursor table = open_kept(stream, false);
    table.at = body->at;
    uint64_t rest = check_spans(body, count, stacks, size);
    skip_kept(body, get_size(scope, notes, "appendix"));
    need(scope, rest == body->end - body->at, "kept bytes");

    for (int n = 0; n < stack_count; n++)
        if (stacks[n].is_scattered) spill_stack(stream, &stacks[n]);
    for (Span span = {0}; count--;) {
        next_span(&table, &span);
        copy_kept(body, sink, span.at - sink->written);
        write_span(body, &stacks[span.stack], &span, sink);
    }
    copy_kept(body, sink, size - sink->written);
}

static void write_record(lfg_stream *stream, Sink *sink) {
    Scope *scope = &stream->call;
    if (stream->facts.version == 1)
        refuse_to_restore(stream, "format version 1 kept only its samples");
    Cursor cursor = open_kept(stream, false);
    const uint8_t *start = take_kept(&cursor, 8);
    size_t size = little_endian(start + 4, 4);
    need(scope, !memcmp(start, "KEPT", 4) && size <= MOST_JSON_BYTES, "kept bytes");
    const Json *notes = parse_json(scope, (Bytes){take_kept(&cursor, size), size});
    const char *kind = get_name(scope, notes, "kind");
    if (is(kind, "whole") && !stream->source.changed)
        copy_kept(&cursor, sink, cursor.end - cursor.at);
    else if (is(kind, "spans") && !get(notes, "codings"))
        write_spans(&cursor, notes, sink);
    else if (stream->facts.exact)
        fail(scope, LFG_UNSUPPORTED,
             "this reader does not know kept bytes of the kind `%s`; get a newer one", kind);
    else
        refuse_to_restore(stream, is(kind, "pgm") ? "its digits would be written anew"
                                                  : "its samples would be compressed anew");
}
