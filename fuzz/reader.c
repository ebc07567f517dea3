/* libFuzzer's target for the reader in C. `python -m fuzz.reader` builds and runs it.
 *
 * An input is a stream taken apart, as fuzz/stream.py describes, and gets valid checksums here.
 * It includes the library's source, to use its parsers and to look at its state.
 */
#include "../reader/lfg.c"

#include <assert.h>

enum { MOST_SAMPLES = 1 << 15, MEMORY_LIMIT = 256 << 20, MOST_PARTS = 256, MARK_BYTES = 3 };

size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t most);

typedef struct {
    uint8_t data[1 << 21];
    size_t size;
} Buffer;

static void put(Buffer *buffer, const void *data, size_t size) {
    assert(size <= sizeof buffer->data - buffer->size);
    memcpy(buffer->data + buffer->size, data, size);
    buffer->size += size;
}

static void put_number(Buffer *buffer, uint64_t number, int size) {
    for (int n = 0; n < size; n++) put(buffer, &(uint8_t){(uint8_t)(number >> 8 * n)}, 1);
}

static void put_planes(Buffer *buffer, const uint64_t *numbers, size_t count, int width) {
    for (int plane = 0; plane < width; plane++)
        for (size_t n = 0; n < count; n++) put_number(buffer, numbers[n] >> 8 * plane, 1);
}

/* Takes what comes before the next `mark`. After the last piece, the data of `rest` is NULL. */
static Bytes split(Bytes *rest, const char *mark, size_t size) {
    Bytes all = *rest;
    const uint8_t *found = memmem(all.data, all.size, mark, size);
    *rest = found ? (Bytes){found + size, all.data + all.size - found - size} : (Bytes){NULL, 0};
    return (Bytes){all.data, found ? (size_t)(found - all.data) : all.size};
}

static bool read_memory(void *data, uint64_t at, void *to, size_t size) {
    return memcpy(to, (uint8_t *)data + at, size);
}

static lfg_status open_memory(lfg_stream **stream, Bytes bytes) {
    return lfg_open_input(stream,
                          (lfg_input){read_memory, (void *)bytes.data, bytes.size, MEMORY_LIMIT});
}

/* Putting a stream together. Deflate and LZMA2 both have blocks that are not compressed. */

static void put_deflated(Buffer *buffer, Bytes text) {
    put_number(buffer, 1, 1);
    put_number(buffer, text.size, 2);
    put_number(buffer, ~text.size, 2);
    put(buffer, text.data, text.size);
}

static void put_lzma2(Buffer *buffer, Bytes plain) {
    for (size_t at = 0, size; at < plain.size; at += size) {
        size = min64(plain.size - at, 1 << 16);
        put(buffer, (uint8_t[]){1, (uint8_t)((size - 1) >> 8), (uint8_t)(size - 1)}, 3);
        put(buffer, plain.data + at, size);
    }
    put_number(buffer, 0, 1);
}

/* The entries of `segments` for the stream so far. */
static size_t earlier_segments(const Buffer *so_far, uint64_t *entries) {
    lfg_stream *stream;
    open_memory(&stream, (Bytes){so_far->data, so_far->size});
    size_t count = min64(stream->container.segment_count, MOST_PARTS);
    for (size_t n = 0; n < count * MEASURES; n++) {
        const Extent *extent = &stream->container.extents[n / MEASURES];
        entries[n] = extent->end[n % MEASURES] - extent->first[n % MEASURES];
    }
    lfg_close(stream);
    return count;
}

/* The index is added at the end of the text, so an input's own fields of those names prevail. */
static void put_segment(Buffer *stream, Bytes parts) {
    static Buffer plain, header, label;
    Bytes arrays = split(&parts, "<|>", MARK_BYTES), text = split(&arrays, "", 1),
          chunks[MOST_PARTS];
    uint64_t sizes[MOST_PARTS], checksums[MOST_PARTS], entries[MOST_PARTS * MEASURES], payload = 0;
    size_t count = 0, earlier = stream->size ? earlier_segments(stream, entries) : 0;
    for (; parts.data && count < MOST_PARTS; count++) {
        chunks[count] = split(&parts, "<|>", MARK_BYTES);
        payload += sizes[count] = chunks[count].size;
        checksums[count] = checksum(chunks[count]);
    }
    bool is_old = memmem(text.data, text.size, "\"pages\":[", 9);
    plain.size = header.size = label.size = 0;
    put(&plain, text.data, text.size - (text.size > 0));
    plain.size += sprintf((char *)plain.data + plain.size,
                          ",\"sizes\":{\"#\":[\"u4\",%zu]},\"checksums\":{\"#\":[\"u4\",%zu]},"
                          "\"segments\":{\"#\":[\"u8\",%zu,3]}}",
                          count, count, earlier);
    if (is_old) {
        put_number(&plain, 0, 1);
    } else {
        put_deflated(&header, (Bytes){plain.data, plain.size});
        plain.size = 0;
    }
    if (arrays.data) put(&plain, arrays.data, arrays.size);
    put_planes(&plain, sizes, count, 4);
    put_planes(&plain, checksums, count, 4);
    put_planes(&plain, entries, earlier * MEASURES, 8);
    put_lzma2(&header, (Bytes){plain.data, plain.size});

    put(&label, magic, MAGIC_BYTES);
    put_number(&label, is_old ? 1 : 2, 2);
    put_number(&label, header.size, 4);
    put_number(&label, checksum((Bytes){header.data, header.size}), 4);
    put_number(&label, header.size, 4); /* One stripe is its own parity. */
    put_number(&label, stream->size, is_old ? 0 : 8);
    put_number(&label, 2 * (LABEL_BYTES + header.size) + payload, is_old ? 0 : 8);
    put_number(&label, checksum((Bytes){label.data, label.size}), 4);
    put(stream, label.data, label.size);
    put(stream, header.data, header.size);
    for (size_t n = 0; n < count; n++) put(stream, chunks[n].data, chunks[n].size);
    put(stream, header.data, header.size);
    put(stream, label.data, label.size);
}

static Bytes put_together(Bytes input) {
    static Buffer stream;
    if (!memmem(input.data, input.size, "<|>", MARK_BYTES)) return input;
    stream.size = 0;
    for (int n = 0; input.data && n < 8; n++)
        put_segment(&stream, split(&input, "<#>", MARK_BYTES));
    return (Bytes){stream.data, stream.size};
}

/* Asking */

static bool take_bytes(void *sum, const void *data, size_t size) {
    return *(uint32_t *)sum ^= checksum((Bytes){data, size}), true;
}

static bool take_sidecar(void *sum, const char *path, const void *data, size_t size) {
    assert(!strncmp(path, "folder/data.C.", 14) && !strpbrk(path + 14, "/\\"));
    return take_bytes(sum, data, size);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static uint16_t samples[MOST_SAMPLES];
    lfg_stream *stream;
    if (open_memory(&stream, put_together((Bytes){data, size})) == LFG_OK) {
        const lfg_facts *facts = lfg_describe(stream);
        uint64_t all = 0;
        for (int n = 0; n < facts->track_count; n++)
            all += facts->tracks[n].pages * page_samples(&facts->tracks[n]);
        uint32_t sum = 0;
        lfg_restore_sidecars(stream, "folder/data.C.1__a_imageRef0.RAW", take_sidecar, &sum);
        if (all > MOST_SAMPLES) { /* Such a stream may be sound, but would make each input slow. */
            lfg_check(stream);
        } else {
            lfg_status status = lfg_restore(stream, take_bytes, &sum);
            if (status != LFG_DAMAGED) status = lfg_verify(stream);
            if (status == LFG_OK || !facts->finished)
                lfg_read_pages(stream, 0, facts->tracks[0].pages - 1, 1, samples);
            assert(status == LFG_OK || *lfg_message(stream));
        }
    }
    lfg_close(stream);
    return 0;
}

/* Mutating. Most changes keep every length, or the input would be refused at once. */

static void choose_array(const Json *node, const Json **chosen, int *seen) {
    if (node->kind == ARRAY && node->number && rand() % ++*seen == 0) *chosen = node;
    for (node = node->first; node; node = node->next) choose_array(node, chosen, seen);
}

/* One array of a header, where a scalar is as likely as a large table; or else nothing. */
static Bytes some_array(Bytes arrays) {
    static Trap trap = {.memory_left = UINT64_MAX};
    static Scope scope = {&trap, NULL};
    release(&scope);
    if (setjmp(trap.exit)) return (Bytes){NULL, 0};
    Bytes rest = arrays;
    Json *header = parse_json(&scope, split(&rest, "", 1));
    const Json *chosen = NULL;
    if (!rest.data) return rest;
    attach_arrays(&scope, header, &rest);
    choose_array(header, &chosen, &(int){0});
    return chosen ? (Bytes){chosen->planes, chosen->number * chosen->width} : (Bytes){NULL, 0};
}

static Bytes some_piece(Bytes rest, const char *mark) {
    Bytes chosen = split(&rest, mark, MARK_BYTES);
    for (int seen = 2; rest.data; seen++) {
        Bytes piece = split(&rest, mark, MARK_BYTES);
        if (rand() % seen == 0) chosen = piece;
    }
    return chosen;
}

size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t most, unsigned seed) {
    srand(seed);
    int choice = rand() % 10;
    Bytes segment = some_piece((Bytes){data, size}, "<#>");
    Bytes part = choice < 4   ? some_array(segment)
                 : choice < 6 ? split(&segment, "", 1)
                              : some_piece(segment, "<|>");
    if (!part.size || choice == 9) return LLVMFuzzerMutate(data, size, most);
    size_t at = part.data - data, place = at + rand() % part.size;
    if (choice == 5 || choice == 6) { /* A number in JSON gets another digit, or a further one. */
        while (place < size && (data[place] < '0' || data[place] > '9')) place++;
        bool grows = choice == 5 && size < most && rand() % 2;
        if (grows) memmove(data + place + 1, data + place, size - place);
        if (place < size) data[place] = (uint8_t)('0' + rand() % 10);
        return size + grows;
    }
    LLVMFuzzerMutate(data + at, part.size, part.size);
    return size;
}
