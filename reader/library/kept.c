/* Reading the kept bytes, and writing the source: "The source" in format.md. */

enum { MOST_OLD_KEPT_BYTES = 1 << 30 };

/* A place in the kept bytes, with the block that holds it. */
typedef struct {
    lfg_stream *stream;
    uint64_t at, end, block_start;
    Bytes block;
} Cursor;

typedef struct {
    uint64_t at, size; /* in the file */
    Bytes pattern;     /* which is repeated */
} Edit;

/* Takes the file's bytes in order. */
typedef struct {
    const Scope *scope;
    lfg_write *write; /* NULL if they are only checked */
    void *context;
    Hash *hash;
    uint64_t written;
    const Edit *edits; /* those still to make, in order */
    size_t edit_count;
} Sink;

/* The bytes that the format's own record or wrapper takes, or else the stored file. */
static Cursor open_kept(lfg_stream *stream, bool stored_file) {
    const Source *source = &stream->source;
    Cursor cursor = {stream, .end = source->kept};
    if (stream->facts.version == 1) {
        cursor.block = read_chunk(&stream->call, &stream->container, &stream->container.latest, 0);
        if (cursor.block.size)
            cursor.block = expand_lzma2(&stream->call, cursor.block, MOST_OLD_KEPT_BYTES);
        cursor.end = cursor.block.size;
    } else if (stored_file) {
        cursor.at = source->stored_at;
    } else if (source->stored) {
        cursor.end = source->stored_at;
    }
    return cursor;
}

static void load_block(Cursor *cursor) {
    lfg_stream *stream = cursor->stream;
    uint64_t number = cursor->at / KEPT_BLOCK_BYTES;
    const Segment *segment = segment_of(&stream->container, BLOCKS, number);
    Bytes block = read_chunk(&stream->tile, &stream->container, segment,
                             (int32_t)(number - segment->extent.first[BLOCKS]));
    uint64_t is_packed = take_number(&stream->tile, &block, 1);
    if (is_packed) block = expand_lzma2(&stream->tile, block, KEPT_BLOCK_BYTES);
    cursor->block_start = number * KEPT_BLOCK_BYTES;
    size_t size = min64(KEPT_BLOCK_BYTES, stream->source.kept - cursor->block_start);
    need(&stream->tile, is_packed <= 1 && block.size == size, "kept bytes");
    discard(&stream->call, cursor->block.data);
    cursor->block = (Bytes){memcpy(NEW(&stream->call, uint8_t, size), block.data, size), size};
    release(&stream->tile);
}

static void need_kept(const Cursor *cursor, uint64_t size) {
    need(&cursor->stream->call, size <= cursor->end - cursor->at, "kept bytes");
}

static void skip_kept(Cursor *cursor, uint64_t size) {
    need_kept(cursor, size);
    cursor->at += size;
}

/* Takes at least one byte of the `size` that are wanted. */
static Bytes take_some_kept(Cursor *cursor, uint64_t size) {
    need_kept(cursor, size);
    if (cursor->at - cursor->block_start >= cursor->block.size) load_block(cursor);
    size_t inside = cursor->at - cursor->block_start;
    Bytes piece = {cursor->block.data + inside, min64(size, cursor->block.size - inside)};
    cursor->at += piece.size;
    return piece;
}

static void read_kept(Cursor *cursor, uint8_t *data, uint64_t size) {
    for (Bytes piece; size; data += piece.size, size -= piece.size) {
        piece = take_some_kept(cursor, size);
        memcpy(data, piece.data, piece.size);
    }
}

static uint8_t *take_kept(Cursor *cursor, uint64_t size) {
    need_kept(cursor, size);
    uint8_t *data = NEW(&cursor->stream->call, uint8_t, size);
    read_kept(cursor, data, size);
    return data;
}

/* Writing */

static void pass_on(Sink *sink, const uint8_t *data, size_t size) {
    if (sink->hash) add_to_hash(sink->hash, data, size);
    errno = 0;
    need_done(sink->scope, !sink->write || sink->write(sink->context, data, size),
              "write the output");
    sink->written += size;
}

static void emit(Sink *sink, const uint8_t *data, size_t size) {
    for (size_t some; size; data += some, size -= some) {
        for (; sink->edit_count && sink->edits->at + sink->edits->size <= sink->written;
             sink->edits++)
            sink->edit_count--;
        const Edit *edit = sink->edit_count ? sink->edits : NULL;
        if (!edit || sink->written < edit->at) {
            some = edit ? min64(size, edit->at - sink->written) : size;
            pass_on(sink, data, some);
        } else {
            size_t inside = (sink->written - edit->at) % edit->pattern.size;
            some = min64(size, edit->pattern.size - inside);
            pass_on(sink, edit->pattern.data + inside, some);
        }
    }
}

static void copy_kept(Cursor *cursor, Sink *sink, uint64_t size) {
    for (Bytes piece; size; size -= piece.size) {
        piece = take_some_kept(cursor, size);
        emit(sink, piece.data, piece.size);
    }
}

static void refuse_to_restore(const lfg_stream *stream, const char *why) {
    fail(&stream->call, LFG_UNSUPPORTED,
         "the %s file cannot come back byte for byte, since %s; `lfgnn decode` can write it",
         stream->facts.format, why);
}
