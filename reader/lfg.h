/* Reads .lfg streams of the codec `archive`. docs/reader.md is the manual.
 *
 * The library has no global state. Each stream belongs to one thread at a time, and threads that
 * open the same file decode side by side. A stream stays usable after a call has failed.
 */
#ifndef LFG_H
#define LFG_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct lfg_stream lfg_stream;

/* After any status but LFG_OK, lfg_message says what happened. */
typedef enum {
    LFG_OK,
    LFG_DAMAGED,     /* The stream is foreign, cut off, damaged or invalid. */
    LFG_UNSUPPORTED, /* It is sound, but only lfgnn can do what was asked. */
    LFG_USAGE,       /* There is no such track or page. */
    LFG_SYSTEM       /* Reading or writing failed, or memory ran out. */
} lfg_status;

/* Pages of one size and type. The source's number is the sample plus `offset`, in `word`. */
typedef struct {
    int32_t pages, height, width, bits;
    const char *bayer; /* "rggb", "bggr", "grbg", "gbrg" or "none" */
    const char *word;  /* such as "uint16" or "int32" */
    int64_t offset;
} lfg_track;

typedef struct {
    int version;
    const char *format; /* The source file's, or "none" if there are only samples. */
    bool lossy;         /* The samples may differ from the source's. */
    bool exact;         /* The source comes back byte for byte. */
    bool finished;      /* If not, the stream is cut off or was never closed. */
    int track_count;
    const lfg_track *tracks; /* The frame comes first. */
    int white;               /* The track that is an embedded white image, or 0 if none is. */
    const char *header;      /* The last header's JSON, which has the camera, axes and grid. */
} lfg_facts;

/* Each callback returns whether it did all that was asked. If not, it may set errno. */
typedef bool lfg_read(void *context, uint64_t at, void *data, size_t size);
typedef bool lfg_write(void *context, const void *data, size_t size);
typedef bool lfg_write_file(void *context, const char *path, const void *data, size_t size);

typedef struct {
    lfg_read *read;
    void *context;
    uint64_t size;
    uint64_t memory_limit; /* The bytes that the library may allocate, or 0 for no limit. */
} lfg_input;

/* Both set *stream even if they fail, for lfg_message and lfg_close, and then for nothing else. */
lfg_status lfg_open(lfg_stream **stream, const char *path);
lfg_status lfg_open_input(lfg_stream **stream, lfg_input input);
void lfg_close(lfg_stream *stream);

/* The facts last until the stream is closed. */
const lfg_facts *lfg_describe(const lfg_stream *stream);
const char *lfg_message(const lfg_stream *stream);

/* Names damage that has been found so far and changes no sample, or is NULL. */
const char *lfg_flaw(const lfg_stream *stream);

/* Fills `samples`, of count × height × width. It works on an unfinished stream too.
 * Each chunk's checksum is checked, and so is the track's hash if all pages are read in order. */
lfg_status lfg_read_pages(lfg_stream *stream, int track, int32_t first, int32_t count,
                          uint16_t *samples);

/* Writes the source file from its first byte to its last, and then checks its hash.
 * So keep what was written only if the status is LFG_OK. A lossy stream gives a lossy file. */
lfg_status lfg_restore(lfg_stream *stream, lfg_write *write, void *context);

/* Writes each file that belongs beside the source, if that is at `path`. */
lfg_status lfg_restore_sidecars(lfg_stream *stream, const char *path, lfg_write_file *write,
                                void *context);

/* Checks the stream's length and every checksum, without decoding. */
lfg_status lfg_check(lfg_stream *stream);

/* Checks that too, and decodes everything to check every hash. Ask lfg_flaw afterwards. */
lfg_status lfg_verify(lfg_stream *stream);

#ifdef __cplusplus
}
#endif
#endif
