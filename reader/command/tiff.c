/* Pages as an uncompressed TIFF: one directory and one strip for each. Beyond 4 GiB, a BigTIFF. */

enum { SHORT = 3, LONG = 4, RATIONAL = 5, LONG8 = 16, TAGS = 14 };

/* How a sample is written: plus `offset`, in a little-endian word. */
typedef struct {
    int bytes;
    bool is_signed;
    int64_t offset;
} Word;

typedef struct {
    const lfg_track *track;
    Word word;
    bool is_big;
    uint64_t strip_size, written;
} Tiff;

static void put_number(FILE *file, uint64_t number, int size) {
    for (int n = 0; n < size; n++) putc((int)(number >> 8 * n & 0xFF), file);
}

static void put_samples(FILE *file, const uint16_t *samples, size_t count, Word word) {
    uint64_t highest = UINT64_MAX >> (64 - 8 * word.bytes + word.is_signed);
    uint16_t most = highest - word.offset < 65535 ? (uint16_t)(highest - word.offset) : 65535;
    uint8_t bytes[1 << 15];
    for (size_t some; count; samples += some, count -= some) {
        some = count < sizeof bytes / 8 ? count : sizeof bytes / 8;
        for (size_t n = 0; word.bytes == 2 && n < some; n++) { /* by far the most usual */
            uint16_t value =
                (uint16_t)((samples[n] < most ? samples[n] : most) + (uint16_t)word.offset);
            bytes[2 * n] = (uint8_t)value;
            bytes[2 * n + 1] = (uint8_t)(value >> 8);
        }
        for (size_t n = 0; word.bytes != 2 && n < some; n++) {
            uint64_t value = (samples[n] < most ? samples[n] : most) + (uint64_t)word.offset;
            for (int k = 0; k < word.bytes; k++)
                bytes[n * word.bytes + k] = (uint8_t)(value >> 8 * k);
        }
        fwrite(bytes, word.bytes, some, file);
    }
}

/* The source's type of number. Fiji opens no 64-bit words, so those take 32 bits if they fit.
 * Floating-point numbers are whole here, and become integers. */
static Word word_of(const lfg_track *track) {
    if (!strncmp(track->word, "float", 5)) return (Word){4, true, track->offset};
    const char *name = track->word + (track->word[0] == 'u');
    int bits = strncmp(name, "int", 3) ? 0 : (int)strtol(name + 3, NULL, 10);
    if (bits != 8 && bits != 16 && bits != 32 && bits != 64)
        quit(EXIT_FAILED, "this reader cannot write numbers of the type %s; use --samples",
             track->word);
    bool is_signed = name == track->word;
    bool fits = (is_signed ? INT32_MIN : 0) <= track->offset && track->offset <= INT32_MAX - 65535;
    return (Word){bits == 64 && fits ? 4 : bits / 8, is_signed, track->offset};
}

/* A directory is followed by the one fraction that a classic tag has no room for. */
static uint64_t directory_size(bool is_big) {
    return is_big ? 16 + 20 * TAGS + 8 : 6 + 12 * TAGS + 8;
}

static Tiff start_tiff(FILE *file, const lfg_track *track, int32_t pages) {
    Tiff tiff = {track, word_of(track), false, 0, 0};
    tiff.strip_size = (uint64_t)track->height * track->width * tiff.word.bytes;
    tiff.is_big = 8 + pages * (directory_size(false) + tiff.strip_size + 1) > UINT32_MAX;
    tiff.written = tiff.is_big ? 16 : 8;
    fputs("II", file);
    put_number(file, tiff.is_big ? 43 : 42, 2);
    if (tiff.is_big) put_number(file, 8, 4);
    put_number(file, tiff.written, tiff.is_big ? 8 : 4);
    return tiff;
}

static void put_tiff_page(FILE *file, Tiff *tiff, const uint16_t *samples, bool is_last) {
    const lfg_track *track = tiff->track;
    const uint64_t one = (uint64_t)1 << 32 | 1; /* as a fraction */
    int field = tiff->is_big ? 8 : 4, place = tiff->is_big ? LONG8 : LONG;
    uint64_t strip = tiff->written + directory_size(tiff->is_big),
             resolution = tiff->is_big ? one : strip - 8;
    const uint64_t tags[TAGS][3] = {
        {254, LONG, 0},                             /* NewSubfileType: a full image */
        {256, LONG, track->width},                  /* ImageWidth */
        {257, LONG, track->height},                 /* ImageLength */
        {258, SHORT, 8 * tiff->word.bytes},         /* BitsPerSample */
        {259, SHORT, 1},                            /* Compression: none */
        {262, SHORT, 1},                            /* PhotometricInterpretation: 0 is black */
        {273, place, strip},                        /* StripOffsets */
        {277, SHORT, 1},                            /* SamplesPerPixel */
        {278, LONG, track->height},                 /* RowsPerStrip */
        {279, place, tiff->strip_size},             /* StripByteCounts */
        {282, RATIONAL, resolution},                /* XResolution */
        {283, RATIONAL, resolution},                /* YResolution */
        {296, SHORT, 1},                            /* ResolutionUnit: none */
        {339, SHORT, tiff->word.is_signed ? 2 : 1}, /* SampleFormat */
    };
    put_number(file, TAGS, tiff->is_big ? 8 : 2);
    for (int n = 0; n < TAGS; n++) {
        put_number(file, tags[n][0], 2);
        put_number(file, tags[n][1], 2);
        put_number(file, 1, field);
        put_number(file, tags[n][2], field);
    }
    tiff->written = strip + tiff->strip_size + tiff->strip_size % 2;
    put_number(file, is_last ? 0 : tiff->written, field);
    put_number(file, one, 8);
    put_samples(file, samples, (size_t)track->height * track->width, tiff->word);
    put_number(file, 0, tiff->strip_size % 2); /* A directory starts on an even byte. */
}
