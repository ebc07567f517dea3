/* The command. It uses the library through lfg.h alone. */
#define _POSIX_C_SOURCE 200809L
#define _FILE_OFFSET_BITS 64

#include "lfg.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <utime.h>

#ifdef _WIN32
#define WINDOWS 1
#define fsync _commit
#define lstat stat
#else
#define WINDOWS 0
#endif
#ifndef O_BINARY
#define O_BINARY 0
#endif

static const char usage[] =
    "usage: unlfg STREAM OUTPUT                  restore the source file, and check its hash\n"
    "       unlfg --samples STREAM OUTPUT        write the samples as little-endian 16-bit words\n"
    "       unlfg --pages A:B STREAM OUTPUT.tif  write the pages from A up to B as a TIFF;\n"
    "                                            they count from 0, and a bare : is all\n"
    "       unlfg --verify STREAM                check everything, and write nothing\n"
    "       unlfg --info STREAM                  say what the stream holds\n"
    "An output that exists is replaced only with --overwrite.";

enum { EXIT_FAILED = 1, EXIT_USAGE = 2, EXIT_INTERRUPTED = 130 };

typedef struct {
    enum { RESTORE, SAMPLES, PAGES, VERIFY, INFO } mode;
    const char *stream, *output;
    int32_t first, end; /* The end is -1 for the frame's own. */
    bool overwrite;
} Request;

#ifdef __GNUC__
__attribute__((noreturn, format(printf, 2, 3)))
#endif
static void
quit(int status, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fputs("unlfg: ", stderr);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    exit(status);
}

#include "command/output.c"
#include "command/tiff.c"

/* Arguments */

static int32_t take_page(const char **text, int32_t if_absent) {
    size_t length = strspn(*text, "0123456789");
    if (!length || length > 9) return if_absent;
    *text += length;
    return (int32_t)strtol(*text - length, NULL, 10);
}

static void parse_pages(Request *request, const char *text) {
    request->first = take_page(&text, 0);
    bool has_colon = *text == ':';
    text += has_colon;
    request->end = take_page(&text, -1);
    if (!has_colon || *text || (request->end >= 0 && request->end <= request->first))
        quit(EXIT_USAGE, "--pages takes A:B with A below B, such as 0:10 for the first ten");
}

static Request parse_arguments(char **words) {
    static const char *const modes[] = {"", "--samples", "--pages", "--verify", "--info"};
    Request request = {RESTORE, .end = -1};
    const char *paths[2] = {NULL, NULL};
    int path_count = 0;
    for (bool options_ended = false; *words; words++) {
        int mode = INFO;
        while (mode > RESTORE && strcmp(*words, modes[mode])) mode--;
        if (options_ended || **words != '-') {
            if (path_count == 2) quit(EXIT_USAGE, "there are too many files\n%s", usage);
            paths[path_count++] = *words;
        } else if (!strcmp(*words, "--")) {
            options_ended = true;
        } else if (!strcmp(*words, "--help") || !strcmp(*words, "-h")) {
            exit(puts(usage) < 0);
        } else if (!strcmp(*words, "--overwrite")) {
            request.overwrite = true;
        } else if (mode == RESTORE || request.mode != RESTORE) {
            quit(EXIT_USAGE, "%s is %s\n%s", *words, mode ? "one option too many" : "unknown",
                 usage);
        } else if ((request.mode = mode) == PAGES) {
            parse_pages(&request, words[1] ? *++words : "");
        }
    }
    bool writes = request.mode != VERIFY && request.mode != INFO;
    if (path_count != 1 + writes)
        quit(EXIT_USAGE, "give %s\n%s", writes ? "a stream and an output" : "one stream", usage);
    request.stream = paths[0];
    request.output = paths[1];
    return request;
}

/* Work */

static void check(const Request *request, const lfg_stream *stream, lfg_status status) {
    if (status == LFG_OK) return;
    quit(status == LFG_USAGE ? EXIT_USAGE : EXIT_FAILED, "%s: %s", request->stream,
         lfg_message(stream));
}

static void warn(const Request *request, const char *text) {
    fprintf(stderr, "unlfg: %s: warning: %s\n", request->stream, text);
}

static bool write_bytes(void *file, const void *data, size_t size) {
    return fwrite(data, 1, size, file) == size;
}

/* One that is there already, unchanged, is no obstacle. */
static bool write_sidecar(void *request, const char *path, const void *data, size_t size) {
    return holds(path, data, size) || write_bytes(open_output(request, path), data, size);
}

static void restore(Request *request, lfg_stream *stream) {
    FILE *file = open_output(request, request->output);
    check(request, stream, lfg_restore_sidecars(stream, request->output, write_sidecar, request));
    lfg_status status = lfg_restore(stream, write_bytes, file);
    if (status == LFG_UNSUPPORTED)
        quit(EXIT_FAILED,
             "%s: %s\nunlfg gives its samples with --samples, or as a TIFF with --pages :",
             request->stream, lfg_message(stream));
    check(request, stream, status);
}

static void write_pages(const Request *request, lfg_stream *stream) {
    const lfg_facts *facts = lfg_describe(stream);
    const lfg_track *frame = &facts->tracks[0];
    int32_t end = request->end < 0 ? frame->pages : request->end;
    if (request->first >= end || end > frame->pages)
        quit(EXIT_USAGE, "%s has only the pages 0:%" PRId32, request->stream, frame->pages);
    FILE *file = open_output(request, request->output);
    if (request->mode == SAMPLES) check(request, stream, lfg_check(stream));
    size_t area = (size_t)frame->height * frame->width;
    uint16_t *samples = calloc(area, sizeof *samples);
    need_written(samples, request->output);
    Tiff tiff = request->mode == PAGES ? start_tiff(file, frame, end - request->first) : (Tiff){0};
    lfg_status status = LFG_OK;
    for (int32_t page = request->first; page < end && !ferror(file); page++) {
        if ((status = lfg_read_pages(stream, 0, page, 1, samples))) break;
        if (request->mode == PAGES)
            put_tiff_page(file, &tiff, samples, page + 1 == end);
        else
            put_samples(file, samples, area, (Word){2, false, 0});
    }
    need_written(!ferror(file), request->output);
    free(samples);
    check(request, stream, status);
    if (!facts->finished) warn(request, "it is cut off or was never closed, so its end is missing");
    if (facts->track_count > 1 + (facts->white > 0))
        warn(request, "its pages of other sizes or types are left out");
    if (request->mode == SAMPLES && frame->offset)
        warn(request, "the source's numbers are the samples plus the offset that --info gives");
}

static void describe(const lfg_facts *facts) {
    printf("version: %d\nfinished: %s\n", facts->version, facts->finished ? "yes" : "no");
    printf("samples: %s\n", facts->lossy ? "lossy" : "lossless");
    printf("source: %s%s\n", facts->format, facts->exact ? ", byte for byte" : "");
    for (int n = 0; n < facts->track_count; n++) {
        const lfg_track *track = &facts->tracks[n];
        printf("%s: pages=%" PRId32 " height=%" PRId32 " width=%" PRId32 " bits=%" PRId32
               " bayer=%s word=%s offset=%" PRId64 "\n",
               !n                  ? "frame"
               : n == facts->white ? "white"
                                   : "other",
               track->pages, track->height, track->width, track->bits, track->bayer, track->word,
               track->offset);
    }
}

int main(int count, char **words) {
    Request request = parse_arguments(words + (count > 0));
    guard_outputs();
    lfg_stream *stream;
    lfg_status status = lfg_open(&stream, request.stream);
    check(&request, stream, status);
    const lfg_facts *facts = lfg_describe(stream);
    if (request.mode == INFO) {
        describe(facts);
    } else if (request.mode == VERIFY) {
        check(&request, stream, lfg_verify(stream));
        if (lfg_flaw(stream))
            quit(EXIT_FAILED, "%s: %s; it still decodes exactly, so replace it while it does",
                 request.stream, lfg_flaw(stream));
        printf("%s: intact, %s\n", request.stream,
               facts->lossy   ? "lossy"
               : facts->exact ? "lossless, byte for byte"
                              : "lossless");
    } else {
        if (request.mode == RESTORE)
            restore(&request, stream);
        else
            write_pages(&request, stream);
        publish_outputs(&request);
        if (facts->lossy && !(facts->exact && request.mode == RESTORE))
            warn(&request, "it is lossy, so the output only looks like the original");
    }
    if (lfg_flaw(stream)) warn(&request, lfg_flaw(stream));
    lfg_close(stream);
    return EXIT_SUCCESS;
}
