/* Lytro's files and their sidecars: "Lytro wrappers" in format-sources.md. */

enum { SECTION_HEADER_BYTES = 96, NAME_AT = 16, NAME_BYTES = 45, MOST_SECTIONS = 1 << 16 };

typedef struct {
    const Json *notes;
    uint8_t *blobs;   /* back to back */
    uint64_t *starts; /* of each, and then their end */
    size_t count;
} Wrapper;

static Wrapper read_wrapper(lfg_stream *stream) {
    Scope *scope = &stream->call;
    Cursor cursor = open_kept(stream, false);
    uint64_t size = cursor.end;
    need(scope, size <= (uint64_t)1 << 32, "kept bytes");
    uint8_t *data = take_kept(&cursor, size), *line_end = memchr(data, '\n', size);
    need(scope, line_end, "kept bytes");
    Wrapper wrapper = {parse_json(scope, (Bytes){data, line_end - data}), .blobs = line_end + 1};
    const Json *sizes = get_list(scope, wrapper.notes, "sizes");
    uint64_t *start = wrapper.starts = NEW(scope, uint64_t, sizes->number + 1);
    for (const Json *node = sizes->first; node; node = node->next, start++)
        start[1] = *start + value_of(scope, node, 0, data + size - wrapper.blobs - (int64_t)*start,
                                     "kept bytes");
    wrapper.count = sizes->number;
    need(scope, wrapper.count, "kept bytes");
    return wrapper;
}

static Bytes blob(const Wrapper *wrapper, size_t n) {
    return (Bytes){wrapper->blobs + wrapper->starts[n],
                   wrapper->starts[n + 1] - wrapper->starts[n]};
}

static void write_packed(lfg_stream *stream, int track, int bits, Sink *sink) {
    const lfg_track *frame = &stream->facts.tracks[0], *own = &stream->facts.tracks[track];
    size_t count = page_samples(own), group = bits == 10 ? 4 : bits == 12 ? 2 : 1;
    need(&stream->call,
         own->pages == 1 && own->height == frame->height && own->width == frame->width, "mosaics");
    need(&stream->call, (bits == 8 || bits == 16 || group > 1) && count % group == 0, "mosaics");
    const uint16_t *s = get_page(stream, track, 0), *end = s + count;
    while (s < end) {
        uint8_t bytes[8192], *to = bytes;
        for (const uint16_t *stop = s + min64(end - s, sizeof bytes / 2); s < stop; s += group) {
            if (bits == 10) {
                for (int n = 0; n < 4; n++) *to++ = (uint8_t)(s[n] >> 2);
                *to++ = (uint8_t)((s[0] & 3) | (s[1] & 3) << 2 | (s[2] & 3) << 4 | (s[3] & 3) << 6);
            } else if (bits == 12) {
                *to++ = (uint8_t)(s[0] >> 4);
                *to++ = (uint8_t)(s[0] << 4 | s[1] >> 8);
                *to++ = (uint8_t)s[1];
            } else {
                for (int shift = 0; shift < bits; shift += 8) *to++ = (uint8_t)(s[0] >> shift);
            }
        }
        emit(sink, bytes, to - bytes);
    }
}

/* The names of changed mosaics */

static void write_name(Hash hash, uint8_t *name) {
    uint8_t digest[20];
    char text[NAME_BYTES + 1] = "sha1-";
    get_digest(hash, digest);
    for (int n = 0; n < 20; n++) snprintf(text + 5 + 2 * n, 3, "%02x", digest[n]);
    memcpy(name, text, NAME_BYTES);
}

static int lower_case(int c) { return 'A' <= c && c <= 'Z' ? c - 'A' + 'a' : c; }

static bool starts_with(const char *text, const char *start, size_t size) {
    while (size && lower_case(*text) == lower_case(*start)) size--, text++, start++;
    return !size;
}

static void rename_in_contents(uint8_t *text, size_t size, const uint8_t *old, const uint8_t *new) {
    for (size_t at = 0; at + NAME_BYTES <= size; at++)
        if (starts_with((char *)text + at, (const char *)old, NAME_BYTES))
            memcpy(text + at, new, NAME_BYTES);
    Hash hash = new_sha1();
    add_to_hash(&hash, text, size);
    write_name(hash, text - SECTION_HEADER_BYTES + NAME_AT);
}

/* Gives a mosaic a new name in the tables of contents of one blob, which starts between sections.
 */
static void rename_in_blob(const Wrapper *wrapper, size_t n, const uint8_t *old,
                           const uint8_t *new) {
    uint8_t *at = wrapper->blobs + wrapper->starts[n],
            *end = wrapper->blobs + wrapper->starts[n + 1];
    while (end - at >= SECTION_HEADER_BYTES) {
        if (memcmp(at, "\x89LF", 3) || at[3] == 'P' || memcmp(at + 4, "\r\n\x1a\n", 4)) {
            at++;
            continue;
        }
        uint8_t *payload = at + SECTION_HEADER_BYTES;
        size_t size = min64(big_endian32(at + 12), end - payload);
        if (at[3] == 'M') rename_in_contents(payload, size, old, new);
        at = payload + size;
    }
}

/* Renames the mosaic that follows blob `gap`. */
static void rename_mosaic(lfg_stream *stream, const Wrapper *wrapper, size_t gap, int track) {
    need(&stream->call, blob(wrapper, gap).size >= SECTION_HEADER_BYTES, "kept bytes");
    uint8_t old[NAME_BYTES],
        *name = wrapper->blobs + wrapper->starts[gap + 1] - SECTION_HEADER_BYTES + NAME_AT;
    memcpy(old, name, NAME_BYTES);
    Hash hash = new_sha1();
    write_packed(stream, track, stream->facts.tracks[0].bits,
                 &(Sink){&stream->call, .hash = &hash});
    write_name(hash, name);
    for (size_t n = 0; n < wrapper->count; n++) rename_in_blob(wrapper, n, old, name);
}

/* The two formats */

static void write_lytro(lfg_stream *stream, Sink *sink) {
    Scope *scope = &stream->call;
    Wrapper wrapper = read_wrapper(stream);
    size_t gaps = wrapper.count - 1;
    need(scope,
         gaps <= MOST_SECTIONS && gaps <= MOST_PAGE_SAMPLES / page_samples(stream->facts.tracks),
         "mosaics");
    int32_t *is_white = NEW(scope, int32_t, gaps), white = stream->facts.white;
    need(scope,
         get_ints(scope, wrapper.notes, "mosaics", 0, white > 0, is_white, (int)gaps) == (int)gaps,
         "mosaics");
    for (size_t n = 0; stream->source.changed && n < gaps; n++)
        rename_mosaic(stream, &wrapper, n, is_white[n] * white);
    for (size_t n = 0; n <= gaps; n++) {
        emit(sink, blob(&wrapper, n).data, blob(&wrapper, n).size);
        if (n < gaps) write_packed(stream, is_white[n] * white, stream->facts.tracks[0].bits, sink);
    }
}

static void write_lytro_raw(lfg_stream *stream, Sink *sink) {
    Wrapper wrapper = read_wrapper(stream);
    write_packed(stream, 0, get_int(&stream->call, wrapper.notes, "word", 8, 16), sink);
    emit(sink, blob(&wrapper, 0).data, blob(&wrapper, 0).size);
}

/* Sidecars. Only known endings pass, so that nothing in a stream steers where a file goes. */

static size_t digits(const char *text) { return strspn(text, "0123456789"); }

static bool is_plain_ending(const char *ending) {
    static const char *const plain[] = {".TXT", ".txt", ".Txt", ".json", ".JSON", ".Json"};
    for (size_t n = 0; n < LENGTH(plain); n++)
        if (is(ending, plain[n])) return true;
    return false;
}

/* What follows `start` and at most `most` digits in `text`, or NULL if it has another start. */
static const char *after_number(const char *text, const char *start, size_t most) {
    if (strncmp(text, start, strlen(start))) return NULL;
    text += strlen(start);
    return digits(text) <= most ? text + digits(text) : NULL;
}

static char *sidecar_path(Scope *scope, const char *path, const char *ending) {
    size_t size = strlen(path) + strlen(ending) + 1;
    char *result = strcpy(NEW(scope, char, size), path), *name = result;
    for (char *at = result; *at; at++)
        if (strchr(SEPARATORS, *at)) name = at + 1;
    char *dot = strrchr(name, '.');
    if (dot && dot > name && dot[1]) *dot = '\0';

    const char *rest = after_number(ending, "_metadataRef", 3);
    if (!rest) rest = after_number(ending, "_privateMetadataRef", 3);
    size_t volume = digits(ending);
    if (rest && is(rest, ".json")) {
        char *last = strrchr(name, '_');
        if (last && (rest = after_number(last, "_imageRef", SIZE_MAX)) && !*rest) *last = '\0';
    } else if (1 <= volume && volume <= 2 && !strncmp(ending + volume, "__", 2)) {
        size_t own = starts_with(name, "data.c.", 7) ? digits(name + 7) : 0;
        if (1 <= own && own <= 2 && !strncmp(name + 7 + own, "__", 2)) {
            memmove(name + 7 + volume, name + 7 + own, strlen(name + 7 + own) + 1);
            memcpy(name + 7, ending, volume);
        }
        ending += volume + 2;
        need(scope, is_plain_ending(ending), "sidecars");
    } else {
        bool is_known = is(ending, "_metadata.json") || is(ending, "_private_metadata.json");
        need(scope, is_known || is_plain_ending(ending), "sidecars");
    }
    return strcat(result, ending);
}

static void write_sidecars(lfg_stream *stream, const char *path, lfg_write_file *write,
                           void *context) {
    Scope *scope = &stream->call;
    if (!is(stream->facts.format, "lytro-raw") ||
        (stream->source.stored && !stream->source.stored_at))
        return;
    Wrapper wrapper = read_wrapper(stream);
    const Json *endings = get_list(scope, wrapper.notes, "sidecars");
    need(scope, endings->number == wrapper.count - 1, "sidecars");
    size_t n = 1;
    for (const Json *ending = endings->first; ending; ending = ending->next, n++) {
        need(scope, ending->kind == STRING, "sidecars");
        const char *beside = sidecar_path(scope, path, ending->text);
        if (is(beside, path))
            fail(scope, LFG_USAGE, "the output has the name of its own sidecar; end it in .RAW");
        errno = 0;
        need_done(scope,
                  !write || write(context, beside, blob(&wrapper, n).data, blob(&wrapper, n).size),
                  "write a sidecar");
    }
}
