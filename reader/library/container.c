/* Labels, segments, chunks and their repair: format.md. */

enum { NEWEST_VERSION = 3, LABEL_BYTES = 42, OLD_LABEL_BYTES = 26, MAGIC_BYTES = 8 };
enum { MOST_HEADER_BYTES = 256 << 20, MOST_CHUNKS = 1 << 24, MOST_CHUNK_BYTES = 0x7FFF0000 };
enum { MOST_GROUP_PAGES = 64 };
enum { BYTES, PAGES, BLOCKS, MEASURES }; /* what a segment holds a run of */

static const char magic[] = "\x89LFG\r\n\x1a\n";

static const char header_dictionary[] =
    "\"others\":[{\"word\":\"int16\",\"offset\":-32768,\"axes\":[{\"name\":\"T\",\"size\":1,\"sca"
    "le\":1.0,\"unit\":\"um\"}],\"white\":1,\"coded\":false,\"growing\":true,\"first_page\":64,\""
    "first_block\":1,\"segments\":{\"#\":[\"u8\",1,3]},\"stored\":true,\"saturation\":1023,\"gain"
    "s\":[1.0,1.0],\"colour_matrix\":[],\"serial\":\"\",\"model\":\"\",\"zoom_step\":1,\"focus_st"
    "ep\":1,\"lenslets\":[],\"exposure_bias\":0.0,\"hex\",\"levels\",\"step\",\"noise\",{\"codec\""
    ":\"archive\",\"layered\",\"quality\":{\"qp\":16},\"source\":{\"format\":\"tiff\",\"exact\":t"
    "rue,\"sha256\":{\"#\":[\"u1\",32]},\"kept\":1,\"changed\":true},\"frame\":{\"shape\":[1,2],\""
    "dtype\":\"uint16\",\"bits\":12,\"bayer\":\"none\",\"domain\":\"sensor\",\"camera\":{\"black\""
    ":0,\"peak\":1},\"lattice\":{\"width\":1,\"height\":1,\"shift\":0,\"rows\":1,\"columns\":1,\""
    "matrix\":[1,-1],\"offset\":[1,1]},\"chunks\":1,\"grid\":{\"tiling\":\"square\",\"pitch\":1.0"
    ",\"row_pitch\":1.0,\"rotation\":-0.00,\"centre\":[1.0,1.0]},\"shading\":{\"#\":[\"u1\",1,1]}"
    ",\"blocks\":1,\"last\":true,\"groups\":[{\"engine\":\"archive\",\"pages\":1,\"chunks\":1,\"t"
    "ables\":{\"\":{\"#\":[\"i1\"]},\"\":{\"#\":[\"i2\"]},\"\":{\"#\":[\"i4\"]}}}],\"sizes\":{\"#"
    "\":[\"u4\",1]},\"checksums\":{\"#\":[\"u4\",1]}}";

typedef struct {
    int version, length; /* The version is 0 if the label is not whole. */
    uint32_t header_size, header_checksum, stripe;
    uint64_t start, size;
    uint8_t bytes[LABEL_BYTES];
} Label;

typedef struct {
    uint64_t first[MEASURES], end[MEASURES];
} Extent;

typedef struct {
    const char *engine;
    const Json *tables;
    uint64_t first_page; /* counted through all tracks */
    int32_t pages, first_chunk, chunks;
} GroupEntry;

typedef struct {
    Scope scope;
    bool is_open, is_last;
    Label label;
    Extent extent;
    const char *text;
    const Json *header, *checksums;
    int32_t chunk_count, group_count;
    uint64_t *starts; /* of each chunk, and then of the parity */
    GroupEntry *groups;
} Segment;

typedef struct {
    Scope scope;
    lfg_input input;
    Segment latest; /* the last that can be read, whose header describes the stream */
    Segment other;  /* the one that was needed most recently besides */
    Extent *extents;
    size_t segment_count;
    const char *flaw;
} Container;

/* Returns false if the stream lacks any of these bytes. */
static bool read_bytes(const Container *container, uint64_t at, void *data, size_t size) {
    const lfg_input *input = &container->input;
    if (at > input->size || size > input->size - at) return false;
    errno = 0;
    need_done(&container->scope, input->read(input->context, at, data, size), "read the stream");
    return true;
}

/* Returns NULL if the stream lacks any of these bytes. */
static uint8_t *read_copy(Scope *scope, const Container *container, uint64_t at, size_t size) {
    if (at > container->input.size || size > container->input.size - at) return NULL;
    uint8_t *data = NEW(scope, uint8_t, size);
    read_bytes(container, at, data, size);
    return data;
}

/* Labels */

static Label read_label(const Container *container, uint64_t at) {
    Label label = {0};
    const uint8_t *bytes = label.bytes;
    if (!read_bytes(container, at, label.bytes, OLD_LABEL_BYTES)) return label;
    int version = (int)little_endian(bytes + 8, 2);
    int length = version == 1 ? OLD_LABEL_BYTES : LABEL_BYTES;
    if (memcmp(bytes, magic, MAGIC_BYTES) || version > NEWEST_VERSION) return label;
    if (!read_bytes(container, at, label.bytes, length)) return label;
    if (checksum((Bytes){bytes, length - 4}) != little_endian(bytes + length - 4, 4)) return label;
    label.version = version;
    label.length = length;
    label.header_size = (uint32_t)little_endian(bytes + 10, 4);
    label.header_checksum = (uint32_t)little_endian(bytes + 14, 4);
    label.stripe = (uint32_t)little_endian(bytes + 18, 4);
    label.start = version == 1 ? 0 : little_endian(bytes + 22, 8);
    label.size = version == 1 ? container->input.size : little_endian(bytes + 30, 8);
    return label;
}

static Label label_at(const Container *container, uint64_t start) {
    Label label = read_label(container, start);
    return label.start == start ? label : (Label){0};
}

static Label label_before(const Container *container, uint64_t end) {
    Label label = read_label(container, end - LABEL_BYTES);
    if (label.version > 1 && label.start < end && label.size == end - label.start) return label;
    label = read_label(container, end - OLD_LABEL_BYTES);
    return label.version == 1 ? label : (Label){0};
}

/* The next label, first or second, that stands where it says it does. */
static Label search_label(const Container *container, uint64_t from) {
    uint8_t piece[8192];
    for (uint64_t base = from; base < container->input.size; base += sizeof piece - MAGIC_BYTES) {
        size_t size = min64(sizeof piece, container->input.size - base);
        read_bytes(container, base, piece, size);
        for (size_t n = 0; n + MAGIC_BYTES <= size; n++) {
            if (memcmp(piece + n, magic, MAGIC_BYTES)) continue;
            uint64_t at = base + n;
            Label label = read_label(container, at);
            if (label.version < 2 || label.start < from || label.start > at) continue;
            if (at == label.start || at + LABEL_BYTES - label.start == label.size) return label;
        }
    }
    return (Label){0};
}

/* Parity */

/* Adds bytes to a stripe, where the first of them is byte `at` of what the stripe covers. */
static void add_parity(uint8_t *stripe, size_t size, uint64_t at, Bytes bytes) {
    for (size_t n = 0, k = at % size; n < bytes.size; n++, k = k + 1 < size ? k + 1 : 0)
        stripe[k] ^= bytes.data[n];
}

/* Tries `errors`, the stored parity XOR the present one, on each window of `data`.
 * A CRC is linear, so each trial needs only the window's own bytes. */
static bool mend(uint8_t *data, size_t size, uint32_t expected, Bytes errors, uint64_t at) {
    uint32_t whole = checksum((Bytes){data, size});
    int64_t step = max((int32_t)(errors.size / 8), 1);
    for (int64_t start = -7 * step; start < (int64_t)size; start += step) {
        int32_t low = clip64(start, 0, (int32_t)size);
        int32_t high = clip64(start + (int64_t)errors.size, 0, (int32_t)size);
        uint32_t change = checksum((Bytes){data + low, high - low});
        for (int32_t n = low; n < high; n++) data[n] ^= errors.data[(at + n) % errors.size];
        change ^= checksum((Bytes){data + low, high - low});
        if ((whole ^ crc32_combine(change, 0, (z_off_t)(size - high))) == expected) return true;
        for (int32_t n = low; n < high; n++) data[n] ^= errors.data[(at + n) % errors.size];
    }
    return false;
}

/* Segments */

/* The packed header, mended if need be. Its data is NULL if it is lost. */
static Bytes read_header(Scope *scope, Container *container, const Label *label) {
    uint64_t size = label->header_size, stripe = label->stripe;
    need(scope, 0 < stripe && stripe <= size && size <= min64(64 * stripe, MOST_HEADER_BYTES),
         "labels");
    uint8_t *data = read_copy(scope, container, label->start + label->length, size);
    Bytes header = {data, size};
    if (!data || checksum(header) == label->header_checksum) return header;
    uint8_t *errors =
        read_copy(scope, container, label->start + label->size - label->length - stripe, stripe);
    if (!errors) return (Bytes){NULL, 0};
    add_parity(errors, stripe, 0, header);
    if (!mend(data, size, label->header_checksum, (Bytes){errors, stripe}, 0))
        return (Bytes){NULL, 0};
    container->flaw = "a header is damaged, and was mended from its parity";
    return header;
}

static void unpack_header(Segment *segment, Bytes packed) {
    Scope *scope = &segment->scope;
    Bytes text, arrays;
    if (segment->label.version == 1) {
        arrays = expand_lzma2(scope, packed, MOST_HEADER_BYTES);
        const uint8_t *zero = memchr(arrays.data, 0, arrays.size);
        need(scope, zero, "header");
        text = take(scope, &arrays, zero - arrays.data);
        take(scope, &arrays, 1);
    } else {
        text = take_deflated(scope, &packed, MOST_JSON_BYTES, header_dictionary);
        arrays = expand_lzma2(scope, packed, MOST_HEADER_BYTES - text.size);
    }
    Json *header = parse_json(scope, text);
    attach_arrays(scope, header, &arrays);
    need(scope, !arrays.size, "header");
    segment->header = header;
    segment->text = copy_text(scope, text);
}

static void index_chunks(Segment *segment) {
    Scope *scope = &segment->scope;
    const Label *label = &segment->label;
    const Json *sizes = get_array(scope, segment->header, "sizes");
    segment->checksums = get_array(scope, segment->header, "checksums");
    need(scope, sizes->number == segment->checksums->number && sizes->number <= MOST_CHUNKS,
         "index");
    segment->chunk_count = (int32_t)sizes->number;
    uint64_t *starts = segment->starts = NEW(scope, uint64_t, sizes->number + 1);
    starts[0] = label->start + label->length + label->header_size;
    for (int32_t n = 0; n < segment->chunk_count; n++)
        starts[n + 1] = starts[n] + element(scope, sizes, n, 0, MOST_CHUNK_BYTES);
    uint64_t end = starts[segment->chunk_count] + label->stripe + label->length;
    need(scope, label->version == 1 || end - label->start == label->size, "labels");
    segment->extent.first[BYTES] = label->start;
    segment->extent.end[BYTES] = end;
}

/* Version 1 lists each track's pages, and names their `engine` once. */
static void add_groups(Segment *segment, const Json *list, const char *engine, int32_t *chunk) {
    Scope *scope = &segment->scope;
    for (const Json *node = list->first; node; node = node->next) {
        GroupEntry *group = &segment->groups[segment->group_count++];
        group->engine = engine ? engine : get_name(scope, node, "engine");
        group->tables = get(node, "tables");
        group->first_page = segment->extent.end[PAGES];
        group->pages = engine ? 1 : get_int(scope, node, "pages", 1, MOST_GROUP_PAGES);
        group->first_chunk = *chunk;
        group->chunks = get_int(scope, node, "chunks", 0, segment->chunk_count - *chunk);
        segment->extent.end[PAGES] += group->pages;
        *chunk += group->chunks;
    }
}

static void index_groups(Segment *segment) {
    Scope *scope = &segment->scope;
    const Json *header = segment->header;
    Extent *extent = &segment->extent;
    bool is_old = segment->label.version == 1;
    int32_t chunk = is_old ? 1 : get_int(scope, header, "blocks", 0, segment->chunk_count);
    extent->end[PAGES] = extent->first[PAGES] = is_old ? 0 : get_size(scope, header, "first_page");
    extent->first[BLOCKS] = is_old ? 0 : get_size(scope, header, "first_block");
    extent->end[BLOCKS] = extent->first[BLOCKS] + chunk;
    segment->is_last = is_old || get_flag(scope, header, "last");
    if (is_old) {
        const Json *frame = get(header, "frame"), *white = get(header, "white");
        const Json *pages = get_list(scope, frame, "pages"),
                   *more = get_list(scope, white, "pages");
        segment->groups = NEW(scope, GroupEntry, pages->number + more->number);
        add_groups(segment, pages, get_name(scope, frame, "engine"), &chunk);
        if (white) add_groups(segment, more, get_name(scope, white, "engine"), &chunk);
    } else {
        const Json *groups = get_list(scope, header, "groups");
        segment->groups = NEW(scope, GroupEntry, groups->number);
        add_groups(segment, groups, NULL, &chunk);
    }
    need(scope, chunk == segment->chunk_count, "count of chunks");
}

/* The first label, the parity and the second label are checked by being computed again. */
static void check_spare_data(Container *container, Segment *segment, Bytes packed) {
    const Label *label = &segment->label;
    uint8_t *tail = read_copy(&segment->scope, container, segment->starts[segment->chunk_count],
                              label->stripe + label->length);
    bool is_whole =
        tail && !memcmp(label_at(container, label->start).bytes, label->bytes, label->length);
    if (is_whole) {
        add_parity(tail, label->stripe, 0, packed);
        for (uint32_t n = 0; n < label->stripe; n++) is_whole &= !tail[n];
        is_whole &= !memcmp(tail + label->stripe, label->bytes, label->length);
    }
    if (!is_whole && !container->flaw) container->flaw = "a label or a header's parity is damaged";
}

/* Opens a segment as `other`, and returns false if its label or its header is lost. */
static bool open_segment(Container *container, Label label) {
    Segment *segment = &container->other;
    release(&segment->scope);
    *segment = (Segment){.scope = segment->scope, .label = label};
    Bytes packed =
        label.version ? read_header(&segment->scope, container, &label) : (Bytes){NULL, 0};
    if (!packed.data) return false;
    unpack_header(segment, packed);
    index_chunks(segment);
    index_groups(segment);
    check_spare_data(container, segment, packed);
    return segment->is_open = true;
}

static void make_latest(Container *container) {
    Segment earlier = container->latest;
    container->latest = container->other;
    container->other = earlier;
}

/* The directory of segments */

static void add_extent(Container *container, const Extent *extent) {
    size_t count = container->segment_count, size = count * sizeof *extent;
    for (int measure = 0; count && measure < MEASURES; measure++)
        need(&container->scope,
             container->extents[count - 1].end[measure] <= extent->first[measure], "index");
    if ((count & (count - 1)) == 0) /* The list doubles at each power of two. */
        container->extents =
            enlarge(&container->scope, container->extents, size, 2 * size + sizeof *extent);
    container->extents[container->segment_count++] = *extent;
}

static void index_segments(Container *container) {
    const Scope *scope = &container->scope;
    const Extent *last = &container->latest.extent;
    const Json *sizes = get_array(scope, container->latest.header, "segments");
    need(scope, sizes->number % MEASURES == 0, "index");
    Extent extent = {{0}, {0}};
    container->segment_count = 0;
    for (uint64_t n = 0; n < sizes->number; n += MEASURES) {
        for (int measure = 0; measure < MEASURES; measure++) {
            int64_t left = (int64_t)(last->first[measure] - extent.end[measure]);
            extent.first[measure] = extent.end[measure];
            extent.end[measure] += element(scope, sizes, n + measure, measure == BYTES, left);
        }
        add_extent(container, &extent);
    }
    need(scope, !memcmp(extent.end, last->first, sizeof extent.end), "index");
    add_extent(container, last);
}

static void walk_segments(Container *container) {
    for (uint64_t at = 0; at < container->input.size && !container->latest.is_last;) {
        Label label = label_at(container, at);
        if (!label.version) label = search_label(container, at);
        if (!label.version) return;
        at = label.start + min64(label.size, container->input.size) + !label.size;
        if (!open_segment(container, label)) continue;
        const Segment *segment = &container->other;
        bool is_half_written =
            !segment->is_last && segment->extent.end[BYTES] > container->input.size;
        if (is_half_written && container->latest.is_open && get(segment->header, "growing")) return;
        add_extent(container, &segment->extent);
        make_latest(container);
    }
}

static void refuse_unreadable(const Container *container) {
    const Scope *scope = &container->scope;
    uint8_t start[MAGIC_BYTES + 2] = {0};
    size_t size = min64(sizeof start, container->input.size);
    read_bytes(container, 0, start, size);
    int version = (int)little_endian(start + MAGIC_BYTES, 2);
    if (memcmp(start, magic, min64(size, MAGIC_BYTES)))
        fail(scope, LFG_DAMAGED, "this is no .lfg stream");
    if (version > NEWEST_VERSION)
        fail(scope, LFG_UNSUPPORTED,
             "the stream has format version %d, and this reader knows up to %d; get a newer one",
             version, NEWEST_VERSION);
    fail(scope, LFG_DAMAGED,
         "the stream's header is cut off, or damaged beyond repair; use another copy");
}

static void open_container(Container *container) {
    Label label = label_at(container, 0);
    if (label.version != 1) label = label_before(container, container->input.size);
    if (open_segment(container, label) && container->other.is_last)
        make_latest(container);
    else
        walk_segments(container);
    if (!container->latest.is_open) refuse_unreadable(container);
    if (!container->latest.is_last) return;
    index_segments(container);
    if (container->input.size > container->latest.extent.end[BYTES])
        container->flaw = "foreign bytes follow the stream";
}

/* The segment stays open until another is asked for. */
static const Segment *segment_at(Container *container, const Extent *extent) {
    uint64_t start = extent->first[BYTES];
    if (start == container->latest.label.start) return &container->latest;
    if (!container->other.is_open || start != container->other.label.start) {
        Label label = label_at(container, start);
        if (!label.version) label = label_before(container, extent->end[BYTES]);
        if (label.start != start || !open_segment(container, label))
            fail(&container->scope, LFG_DAMAGED,
                 "the header at byte %" PRIu64 " is damaged beyond repair; use another copy",
                 start);
    }
    need(&container->scope, !memcmp(&container->other.extent, extent, sizeof *extent), "index");
    return &container->other;
}

/* The segment that holds this page or block. */
static const Segment *segment_of(Container *container, int measure, uint64_t number) {
    size_t low = 0, high = container->segment_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (container->extents[middle].end[measure] <= number)
            low = middle + 1;
        else
            high = middle;
    }
    if (low == container->segment_count || number < container->extents[low].first[measure])
        fail(&container->scope, LFG_DAMAGED,
             "a part of the stream is cut off or damaged; use another copy");
    return segment_at(container, &container->extents[low]);
}

/* Chunks */

static uint8_t *read_unchecked_chunk(Scope *scope, const Container *container,
                                     const Segment *segment, int32_t number, size_t *size) {
    *size = segment->starts[number + 1] - segment->starts[number];
    uint8_t *data = read_copy(scope, container, segment->starts[number], *size);
    if (!data) fail(scope, LFG_DAMAGED, "the stream is cut off; copy it again");
    return data;
}

/* The header holds the parity of the `shared` chunks, which can therefore be mended. */
static bool mend_chunk(Scope *scope, const Container *container, const Segment *segment,
                       int32_t number, uint8_t *data, uint32_t expected) {
    const Json *shared = get_array(scope, segment->header, "shared");
    const Json *parity = get_array(scope, segment->header, "parity");
    if (!shared->number) return false;
    need(scope, parity->number && parity->width == 1, "parity");
    uint8_t *errors = memcpy(NEW(scope, uint8_t, parity->number), parity->planes, parity->number);
    uint64_t at = 0, own_at = UINT64_MAX;
    for (int32_t n = 0, other = -1; (uint64_t)n < shared->number; n++) {
        other = (int32_t)element(scope, shared, n, other + 1, segment->chunk_count - 1);
        if (other == number) own_at = at;
        size_t size;
        uint8_t *bytes = read_unchecked_chunk(scope, container, segment, other, &size);
        add_parity(errors, parity->number, at, (Bytes){bytes, size});
        discard(scope, bytes);
        at += size;
    }
    size_t size = segment->starts[number + 1] - segment->starts[number];
    return own_at != UINT64_MAX &&
           mend(data, size, expected, (Bytes){errors, parity->number}, own_at);
}

static Bytes read_chunk(Scope *scope, Container *container, const Segment *segment,
                        int32_t number) {
    size_t size;
    uint8_t *data = read_unchecked_chunk(scope, container, segment, number, &size);
    uint32_t expected = (uint32_t)element(scope, segment->checksums, number, 0, UINT32_MAX);
    if (checksum((Bytes){data, size}) == expected) return (Bytes){data, size};
    if (!mend_chunk(scope, container, segment, number, data, expected))
        fail(scope, LFG_DAMAGED,
             "the chunk at byte %" PRIu64
             " is damaged; use another copy, or let lfgnn decode the rest with salvage=true",
             segment->starts[number]);
    container->flaw = "a chunk is damaged, and was mended from its parity";
    return (Bytes){data, size};
}
