/* What a header says of the stream, and the pages of its tracks, a group at a time: format.md. */

enum { MOST_PAGES = 1 << 24, MOST_PAGE_SAMPLES = 1 << 30, KEPT_BLOCK_BYTES = 1 << 20 };

typedef struct {
    uint64_t first_page; /* counted through all tracks */
    const uint8_t *sha256;
    Hash hash;
    int32_t hashed_pages;
    Scope scope; /* for the one group that is held */
    const uint16_t *held;
    int32_t first_held, held_pages;
} Track;

typedef struct {
    uint64_t kept, stored_at;
    bool stored, changed;
    const uint8_t *sha256;
} Source;

struct lfg_stream {
    Trap trap;
    Scope call, tables, tile; /* These are released at the end of each call, if not before. */
    FILE *file, *spill;
    Container container;
    lfg_facts facts;
    Source source;
    Track *tracks;
    bool coded, growing;
    bool skips_hashes; /* while the source's own hash covers the samples */
};

typedef void Engine(Group *group);

static Engine *engine_of(const GroupEntry *entry) {
    return is(entry->engine, "archive")     ? decode_archive
           : is(entry->engine, "recording") ? decode_recording
           : is(entry->engine, "live")      ? decode_live
                                            : NULL;
}

/* A user's own model for these engines may have given the codec another name. */
static void check_codec(Container *container) {
    const Scope *scope = &container->scope;
    const char *codec = get_name(scope, container->latest.header, "codec");
    if (is(codec, "archive")) return;
    if (container->latest.extent.end[PAGES] && engine_of(segment_of(container, PAGES, 0)->groups))
        return;
    fail(scope, LFG_UNSUPPORTED,
         "the stream has codec=%s, and this reader knows only codec=archive; use `lfgnn decode`",
         codec);
}

static lfg_track read_track(const Scope *scope, const Json *fields) {
    int32_t shape[3];
    int axes = get_ints(scope, fields, "shape", 1, MOST_PAGE_SAMPLES, shape, 3);
    need(scope, axes >= 2, "shape");
    const char *dtype = get_name(scope, fields, "dtype");
    need(scope, is(dtype, "uint8") || is(dtype, "uint16"), "dtype");
    lfg_track track = {
        .pages = axes == 3 ? shape[0] : 1,
        .height = shape[axes - 2],
        .width = shape[axes - 1],
        .bits = get_int(scope, fields, "bits", 1, is(dtype, "uint8") ? 8 : 16),
        .bayer = get_name(scope, fields, "bayer"),
        .word = get(fields, "word") ? get_name(scope, fields, "word") : dtype,
        .offset = (int64_t)modular_value(scope, get(fields, "offset"), "offset"),
    };
    need(scope, track.pages <= MOST_PAGES && track.height <= MOST_PAGE_SAMPLES / track.width,
         "shape");
    return track;
}

static void read_tracks(lfg_stream *stream, const Json *header) {
    Scope *scope = &stream->container.scope;
    bool is_old = stream->facts.version == 1;
    const Json *others = get_list(scope, header, "others");
    const Json *next = is_old ? get(header, "white") : others->first;
    int count = 1 + (is_old ? next != NULL : (int)others->number);
    lfg_track *described = NEW(scope, lfg_track, count);
    stream->tracks = NEW(scope, Track, count);
    stream->facts.tracks = described;
    stream->facts.track_count = count;
    stream->facts.white = is_old ? count - 1 : get_int(scope, header, "white", 0, count - 1);
    uint64_t pages = 0;
    for (int n = 0; n < count; n++) {
        const Json *fields = n ? next : get(header, "frame");
        if (n) next = next->next;
        described[n] = read_track(scope, fields);
        stream->tracks[n] =
            (Track){pages, get_sha256(scope, fields), new_sha256(), .scope = {scope->trap, NULL}};
        need(scope, stream->tracks[n].sha256 || !stream->container.latest.is_last, "hashes");
        pages += described[n].pages;
    }
    const Segment *latest = &stream->container.latest;
    uint64_t blocks = is_old ? 1 : (stream->source.kept + KEPT_BLOCK_BYTES - 1) / KEPT_BLOCK_BYTES;
    bool is_complete =
        latest->extent.end[PAGES] == stream->coded * pages && latest->extent.end[BLOCKS] == blocks;
    need(scope, is_complete || !latest->is_last, "index");
}

static void read_facts(lfg_stream *stream) {
    const Scope *scope = &stream->container.scope;
    const Segment *latest = &stream->container.latest;
    const Json *header = latest->header, *fields = get(header, "source"),
               *quality = get(header, "quality");
    lfg_facts *facts = &stream->facts;
    facts->version = latest->label.version;
    facts->format = get_name(scope, fields, "format");
    facts->exact = get_flag(scope, fields, "exact");
    facts->finished = latest->is_last && latest->extent.end[BYTES] <= stream->container.input.size;
    facts->header = latest->text;
    Source *source = &stream->source;
    source->kept = get_size(scope, fields, "kept");
    source->stored = get_flag(scope, fields, "stored");
    source->stored_at = get_size(scope, fields, "stored_at");
    source->changed = facts->version == 1 ? !facts->exact : get_flag(scope, fields, "changed");
    source->sha256 = get_sha256(scope, fields);
    bool says_if_changed = facts->version > 1 && latest->is_last;
    facts->lossy = says_if_changed ? source->changed : quality && quality->first && !facts->exact;
    stream->coded = !get(header, "coded") || get_flag(scope, header, "coded");
    stream->growing = get_flag(scope, header, "growing");
    need(scope, source->stored_at <= source->kept && (source->stored || stream->coded), "source");
    need(scope, source->sha256 || !facts->exact, "hashes");
    read_tracks(stream, header);
}

static void need_finished(const lfg_stream *stream) {
    if (stream->facts.finished) return;
    if (stream->growing && !stream->container.latest.is_last)
        fail(&stream->call, LFG_DAMAGED,
             "the recording was never closed, or is cut off; only its pages 0:%" PRId32
             " can be read",
             stream->facts.tracks[0].pages);
    fail(&stream->call, LFG_DAMAGED, "the stream is cut off, or its end is damaged; copy it again");
}

/* Pages */

static size_t page_samples(const lfg_track *track) { return (size_t)track->height * track->width; }

static void hash_samples(Hash *hash, const uint16_t *samples, size_t count) {
    uint8_t bytes[4096];
    for (size_t some; count; samples += some, count -= some) {
        some = min64(count, sizeof bytes / 2);
        for (size_t n = 0; n < some; n++) {
            bytes[2 * n] = (uint8_t)samples[n];
            bytes[2 * n + 1] = (uint8_t)(samples[n] >> 8);
        }
        add_to_hash(hash, bytes, 2 * some);
    }
}

static void drop_group(Track *track) {
    track->held_pages = 0;
    release(&track->scope);
}

static void hold_group(lfg_stream *stream, int number, int32_t page) {
    const lfg_track *described = &stream->facts.tracks[number];
    Track *track = &stream->tracks[number];
    if (!stream->coded)
        fail(&stream->call, LFG_UNSUPPORTED,
             "the stream has no samples of its own, as it stores its %s file whole; restore that "
             "file, and open it",
             stream->facts.format);
    uint64_t wanted = track->first_page + page;
    const Segment *segment = segment_of(&stream->container, PAGES, wanted);
    const GroupEntry *entry = segment->groups;
    while (entry->first_page + entry->pages <= wanted) entry++;
    int32_t first = page - (int32_t)(wanted - entry->first_page), end = first + entry->pages;
    need(&stream->call, first >= 0 && end <= described->pages, "groups");

    drop_group(track);
    release(&stream->tables);
    Group group = {
        .scope = &stream->tables,
        .scratch = &stream->tile,
        .output = &track->scope,
        .container = &stream->container,
        .segment = segment,
        .entry = entry,
        .pages = entry->pages,
        .height = described->height,
        .width = described->width,
        .bits = described->bits,
    };
    if (!engine_of(entry))
        fail(&stream->call, LFG_UNSUPPORTED,
             "this reader does not know the engine `%s`; use `lfgnn decode`", entry->engine);
    engine_of(entry)(&group);
    release(&stream->tile);

    if (first == track->hashed_pages && track->sha256 && !stream->skips_hashes) {
        Hash hash = track->hash;
        hash_samples(&hash, group.samples, group.pages * page_samples(described));
        if (end == described->pages && !has_sha256(&hash, track->sha256))
            fail(&stream->call, LFG_DAMAGED, "the decoded samples do not match the stream's hash");
        track->hash = hash;
        track->hashed_pages = end;
    }
    track->held = group.samples;
    track->first_held = first;
    track->held_pages = group.pages;
}

/* The samples last until a page of another group of the track is asked for. */
static const uint16_t *get_page(lfg_stream *stream, int number, int32_t page) {
    const Track *track = &stream->tracks[number];
    if (page < track->first_held || page >= track->first_held + track->held_pages)
        hold_group(stream, number, page);
    return track->held + (page - track->first_held) * page_samples(&stream->facts.tracks[number]);
}

/* Decodes whatever the tracks' hashes have not covered yet. */
static void check_hashes(lfg_stream *stream) {
    for (int n = 0; stream->coded && n < stream->facts.track_count; n++) {
        Track *track = &stream->tracks[n];
        while (track->hashed_pages < stream->facts.tracks[n].pages)
            hold_group(stream, n, track->hashed_pages);
        drop_group(track);
    }
}

static void check_checksums(lfg_stream *stream) {
    Container *container = &stream->container;
    need_finished(stream);
    for (size_t n = 0; n < container->segment_count; n++) {
        const Segment *segment = segment_at(container, &container->extents[n]);
        for (int32_t chunk = 0; chunk < segment->chunk_count; chunk++) {
            read_chunk(&stream->tile, container, segment, chunk);
            release(&stream->tile);
        }
    }
}
