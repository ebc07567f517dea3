/* The functions of lfg.h. Each sets the trap that `fail` jumps to, and ends in `finish`. */

static lfg_status finish(lfg_stream *stream, lfg_status status) {
    release(&stream->call);
    release(&stream->tables);
    release(&stream->tile);
    if (stream->spill) fclose(stream->spill);
    stream->spill = NULL;
    stream->skips_hashes = false;
    return status;
}

#define BEGIN(stream)                                                                              \
    if (setjmp((stream)->trap.exit)) return finish(stream, (stream)->trap.status)

static lfg_stream *new_stream(uint64_t memory_limit) {
    lfg_stream *stream = calloc(1, sizeof *stream);
    if (!stream) return NULL;
    Container *container = &stream->container;
    stream->trap.memory_left = memory_limit ? memory_limit : UINT64_MAX;
    stream->call = stream->tables = stream->tile = (Scope){&stream->trap, NULL};
    container->scope = container->latest.scope = container->other.scope = stream->call;
    return stream;
}

static bool read_file(void *file, uint64_t at, void *data, size_t size) {
    return !fseeko(file, (int64_t)at, SEEK_SET) && fread(data, 1, size, file) == size;
}

static lfg_status open_stream(lfg_stream *stream, const char *path) {
    BEGIN(stream);
    if (path) {
        errno = 0;
        FILE *file = stream->file = fopen(path, "rb");
        need_done(&stream->call, file && !fseeko(file, 0, SEEK_END), "open the stream");
        stream->container.input = (lfg_input){read_file, file, (uint64_t)ftello(file), 0};
    }
    open_container(&stream->container);
    check_codec(&stream->container);
    read_facts(stream);
    return finish(stream, LFG_OK);
}

lfg_status lfg_open(lfg_stream **stream, const char *path) {
    return (*stream = new_stream(0)) ? open_stream(*stream, path) : LFG_SYSTEM;
}

lfg_status lfg_open_input(lfg_stream **stream, lfg_input input) {
    if (!(*stream = new_stream(input.memory_limit))) return LFG_SYSTEM;
    (*stream)->container.input = input;
    return open_stream(*stream, NULL);
}

void lfg_close(lfg_stream *stream) {
    if (!stream) return;
    for (int n = 0; n < stream->facts.track_count; n++) release(&stream->tracks[n].scope);
    release(&stream->container.latest.scope);
    release(&stream->container.other.scope);
    release(&stream->container.scope);
    if (stream->file) fclose(stream->file);
    free(stream);
}

const lfg_facts *lfg_describe(const lfg_stream *stream) { return &stream->facts; }

const char *lfg_message(const lfg_stream *stream) {
    return stream ? stream->trap.message : "there is not enough memory";
}

const char *lfg_flaw(const lfg_stream *stream) { return stream->container.flaw; }

lfg_status lfg_read_pages(lfg_stream *stream, int track, int32_t first, int32_t count,
                          uint16_t *samples) {
    BEGIN(stream);
    if (track < 0 || track >= stream->facts.track_count)
        fail(&stream->call, LFG_USAGE, "there is no track %d", track);
    const lfg_track *described = &stream->facts.tracks[track];
    if (first < 0 || count < 0 || count > described->pages - first)
        fail(&stream->call, LFG_USAGE, "the track has only the pages 0:%" PRId32, described->pages);
    size_t area = page_samples(described);
    for (int32_t n = 0; n < count; n++)
        memcpy(samples + n * area, get_page(stream, track, first + n), area * sizeof *samples);
    return finish(stream, LFG_OK);
}

static void write_source(lfg_stream *stream, lfg_write *write, void *context) {
    const char *format = stream->facts.format;
    const char *domain =
        get_text(&stream->call, get(stream->container.latest.header, "frame"), "domain");
    Hash hash = new_sha256();
    Sink sink = {&stream->call, write, context, .hash = stream->facts.exact ? &hash : NULL};
    if (is(format, "none")) {
        fail(&stream->call, LFG_UNSUPPORTED, "the stream holds no source file, only samples");
    } else if (stream->source.stored) {
        Cursor cursor = open_kept(stream, true);
        copy_kept(&cursor, &sink, cursor.end - cursor.at);
    } else if (!is(domain, "sensor") && !stream->facts.exact) {
        refuse_to_restore(stream, "its samples were changed for display");
    } else if (is(format, "lytro")) {
        write_lytro(stream, &sink);
    } else if (is(format, "lytro-raw")) {
        write_lytro_raw(stream, &sink);
    } else {
        write_record(stream, &sink);
    }
    if (sink.hash && !has_sha256(&hash, stream->source.sha256))
        fail(&stream->call, LFG_DAMAGED, "the restored file does not match the original's hash");
}

lfg_status lfg_restore(lfg_stream *stream, lfg_write *write, void *context) {
    BEGIN(stream);
    need_finished(stream);
    stream->skips_hashes = stream->facts.exact;
    write_source(stream, write, context);
    if (!stream->facts.exact) check_hashes(stream);
    return finish(stream, LFG_OK);
}

lfg_status lfg_restore_sidecars(lfg_stream *stream, const char *path, lfg_write_file *write,
                                void *context) {
    BEGIN(stream);
    write_sidecars(stream, path, write, context);
    return finish(stream, LFG_OK);
}

lfg_status lfg_check(lfg_stream *stream) {
    BEGIN(stream);
    check_checksums(stream);
    return finish(stream, LFG_OK);
}

lfg_status lfg_verify(lfg_stream *stream) {
    BEGIN(stream);
    check_checksums(stream);
    write_sidecars(stream, "source", NULL, NULL);
    if (stream->facts.exact) write_source(stream, NULL, NULL);
    check_hashes(stream);
    return finish(stream, LFG_OK);
}
