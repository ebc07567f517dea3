/* Failure, memory, runs of bytes, and the two decompressors.
 *
 * A failure jumps straight back to the function of lfg.h that was called. Nothing leaks, because
 * all memory, that of zlib and liblzma too, belongs to a scope, and every scope to the stream.
 */

typedef struct {
    jmp_buf exit;
    lfg_status status;
    char message[400];
    uint64_t memory_left;
} Trap;

typedef struct Allocation {
    struct Allocation *next;
    uint64_t size;
} Allocation;

/* Memory that is released together, and the way out on a failure. */
typedef struct {
    Trap *trap;
    Allocation *latest;
} Scope;

#ifdef __GNUC__
__attribute__((noreturn, format(printf, 3, 4)))
#endif
static void
fail(const Scope *scope, lfg_status status, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(scope->trap->message, sizeof scope->trap->message, format, arguments);
    va_end(arguments);
    scope->trap->status = status;
    longjmp(scope->trap->exit, 1);
}

/* Refuses a part that has passed its checksum and still breaks a rule of the format. */
static void need(const Scope *scope, bool condition, const char *part) {
    if (!condition)
        fail(scope, LFG_DAMAGED, "the stream is invalid in its %s; lfgnn did not write it", part);
}

/* Reports a failure of the system, for which errno was cleared beforehand. */
static void need_done(const Scope *scope, bool done, const char *action) {
    if (!done) fail(scope, LFG_SYSTEM, "cannot %s: %s", action, strerror(errno ? errno : EIO));
}

/* Files beyond 2 GiB, and paths, are all that the library needs beyond C99. */
#ifdef _WIN32
#undef fseeko
#undef ftello
#define fseeko _fseeki64
#define ftello _ftelli64
#define SEPARATORS "/\\"
#else
#define SEPARATORS "/"
#endif

/* Memory */

/* The memory is zeroed. */
static void *allocate(Scope *scope, uint64_t count, size_t size) {
    uint64_t room = min64(scope->trap->memory_left, SIZE_MAX / 2);
    Allocation *block = count <= room / size ? calloc(1, sizeof *block + count * size) : NULL;
    if (!block) fail(scope, LFG_SYSTEM, "there is not enough memory for this stream");
    *block = (Allocation){scope->latest, count * size};
    scope->trap->memory_left -= block->size;
    scope->latest = block;
    return block + 1;
}

#define NEW(scope, Type, count) ((Type *)allocate(scope, count, sizeof(Type)))

static void discard(Scope *scope, const void *memory) {
    for (Allocation **link = &scope->latest; memory && *link; link = &(*link)->next) {
        Allocation *block = *link;
        if (block + 1 != memory) continue;
        *link = block->next;
        scope->trap->memory_left += block->size;
        free(block);
        return;
    }
}

static void release(Scope *scope) {
    while (scope->latest) discard(scope, scope->latest + 1);
}

static void *enlarge(Scope *scope, void *memory, size_t size, uint64_t new_size) {
    void *larger = allocate(scope, new_size, 1);
    if (size) memcpy(larger, memory, size);
    discard(scope, memory);
    return larger;
}

/* Runs of bytes */

typedef struct {
    const uint8_t *data;
    size_t size;
} Bytes;

static Bytes take(const Scope *scope, Bytes *from, uint64_t size) {
    need(scope, size <= from->size, "lengths");
    Bytes front = {from->data, size};
    *from = (Bytes){from->data + size, from->size - size};
    return front;
}

static uint64_t take_number(const Scope *scope, Bytes *from, int size) {
    return little_endian(take(scope, from, size).data, size);
}

static uint32_t checksum(Bytes bytes) { return crc32(0, bytes.data, (uInt)bytes.size); }

/* Decompression. The output grows as it comes, so that a false claim costs no memory. */

static void *zlib_allocate(void *scope, uInt count, uInt size) {
    return allocate(scope, count, size);
}

static void *lzma_allocate(void *scope, size_t count, size_t size) {
    return allocate(scope, count, size);
}

static void library_discard(void *scope, void *memory) { discard(scope, memory); }

/* Makes room after `*size` bytes. One byte beyond `most` shows that there are too many. */
static uint8_t *grow_output(Scope *scope, uint8_t *output, size_t *size, size_t most) {
    size_t filled = *size;
    need(scope, filled <= most, "compressed data");
    *size = min64(4 * (uint64_t)filled + 16384, most + 1);
    return enlarge(scope, output, filled, *size);
}

/* Takes a zlib stream from the front of `packed`, or with a dictionary a raw deflate stream. */
static Bytes take_deflated(Scope *scope, Bytes *packed, size_t most, const char *dictionary) {
    z_stream z = {.next_in = packed->data,
                  .avail_in = (uInt)packed->size,
                  .zalloc = zlib_allocate,
                  .zfree = library_discard,
                  .opaque = scope};
    int status = inflateInit2(&z, dictionary ? -15 : 15);
    if (status == Z_OK && dictionary)
        status = inflateSetDictionary(&z, (const Bytef *)dictionary, (uInt)strlen(dictionary));
    uint8_t *output = NULL;
    for (size_t size = 0; status == Z_OK; status = inflate(&z, Z_NO_FLUSH)) {
        if (z.avail_out) continue;
        output = grow_output(scope, output, &size, most);
        z.next_out = output + z.total_out;
        z.avail_out = (uInt)(size - z.total_out);
    }
    need(scope, status == Z_STREAM_END && z.total_out <= most, "compressed data");
    take(scope, packed, z.total_in);
    Bytes plain = {output, z.total_out};
    inflateEnd(&z);
    return plain;
}

static Bytes expand_zlib(Scope *scope, Bytes packed, size_t most) {
    Bytes plain = take_deflated(scope, &packed, most, NULL);
    need(scope, !packed.size, "compressed data");
    return plain;
}

static Bytes expand_lzma2(Scope *scope, Bytes packed, size_t most) {
    lzma_allocator allocator = {lzma_allocate, library_discard, scope};
    lzma_options_lzma options = {.dict_size = (uint32_t)clip64((int64_t)most, 1 << 12, 4 << 20)};
    lzma_filter filters[] = {{LZMA_FILTER_LZMA2, &options}, {LZMA_VLI_UNKNOWN, NULL}};
    lzma_stream z = {.next_in = packed.data, .avail_in = packed.size, .allocator = &allocator};
    lzma_ret status = lzma_raw_decoder(&z, filters);
    uint8_t *output = NULL;
    for (size_t size = 0; status == LZMA_OK; status = lzma_code(&z, LZMA_FINISH)) {
        if (z.avail_out) continue;
        output = grow_output(scope, output, &size, most);
        z.next_out = output + z.total_out;
        z.avail_out = size - z.total_out;
    }
    need(scope, status == LZMA_STREAM_END && !z.avail_in && z.total_out <= most, "compressed data");
    Bytes plain = {output, z.total_out};
    lzma_end(&z);
    return plain;
}
