/* SHA-256, and the SHA-1 by which Lytro's files name their sections, as in FIPS 180-4. */

typedef struct {
    void (*compress)(uint32_t *state, const uint8_t *block);
    int words; /* of the digest */
    uint32_t state[8];
    uint64_t length;
    uint8_t block[64];
} Hash;

static uint32_t rotate(uint32_t v, int right) { return v >> right | v << (32 - right); }

/* Word n of the schedule, which takes the place of word n − 16. */
static inline uint32_t next_word(uint32_t *w, int n) {
    uint32_t far = w[(n + 1) % 16], near = w[(n + 14) % 16];
    return w[n % 16] += (rotate(far, 7) ^ rotate(far, 18) ^ far >> 3) + w[(n + 9) % 16] +
                        (rotate(near, 17) ^ rotate(near, 19) ^ near >> 10);
}

/* The caller turns the eight words, by naming them in another order for each round. */
#define SHA256_ROUND(a, b, c, d, e, f, g, h, n)                                                    \
    h += k[n] + (n < 16 ? w[(n) % 16] : next_word(w, n)) + (g ^ (e & (f ^ g)));                    \
    h += rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25);                                             \
    d += h;                                                                                        \
    h += (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + (b ^ ((a ^ b) & (b ^ c)))

#define EIGHT_ROUNDS(n)                                                                            \
    SHA256_ROUND(a, b, c, d, e, f, g, h, n);                                                       \
    SHA256_ROUND(h, a, b, c, d, e, f, g, n + 1);                                                   \
    SHA256_ROUND(g, h, a, b, c, d, e, f, n + 2);                                                   \
    SHA256_ROUND(f, g, h, a, b, c, d, e, n + 3);                                                   \
    SHA256_ROUND(e, f, g, h, a, b, c, d, n + 4);                                                   \
    SHA256_ROUND(d, e, f, g, h, a, b, c, n + 5);                                                   \
    SHA256_ROUND(c, d, e, f, g, h, a, b, n + 6);                                                   \
    SHA256_ROUND(b, c, d, e, f, g, h, a, n + 7)

static void compress_sha256(uint32_t *state, const uint8_t *block) {
    static const uint32_t k[64] = {
        0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4,
        0xab1c5ed5, 0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe,
        0x9bdc06a7, 0xc19bf174, 0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f,
        0x4a7484aa, 0x5cb0a9dc, 0x76f988da, 0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7,
        0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967, 0x27b70a85, 0x2e1b2138, 0x4d2c6dfc,
        0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85, 0xa2bfe8a1, 0xa81a664b,
        0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070, 0x19a4c116,
        0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
        0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7,
        0xc67178f2,
    };
    uint32_t w[16], a = state[0], b = state[1], c = state[2], d = state[3];
    uint32_t e = state[4], f = state[5], g = state[6], h = state[7];
    for (int n = 0; n < 16; n++) w[n] = big_endian32(block + 4 * n);
    EIGHT_ROUNDS(0);
    EIGHT_ROUNDS(8);
    EIGHT_ROUNDS(16);
    EIGHT_ROUNDS(24);
    EIGHT_ROUNDS(32);
    EIGHT_ROUNDS(40);
    EIGHT_ROUNDS(48);
    EIGHT_ROUNDS(56);
    const uint32_t words[8] = {a, b, c, d, e, f, g, h};
    for (int n = 0; n < 8; n++) state[n] += words[n];
}

static void compress_sha1(uint32_t *state, const uint8_t *block) {
    uint32_t w[80], v[5];
    memcpy(v, state, sizeof v);
    for (int n = 0; n < 80; n++) {
        w[n] = n < 16 ? big_endian32(block + 4 * n)
                      : rotate(w[n - 3] ^ w[n - 8] ^ w[n - 14] ^ w[n - 16], 31);
        uint32_t mixed = n < 20   ? (v[3] ^ (v[1] & (v[2] ^ v[3]))) + 0x5a827999
                         : n < 40 ? (v[1] ^ v[2] ^ v[3]) + 0x6ed9eba1
                         : n < 60 ? ((v[1] & v[2]) | (v[3] & (v[1] | v[2]))) + 0x8f1bbcdc
                                  : (v[1] ^ v[2] ^ v[3]) + 0xca62c1d6;
        uint32_t next[5] = {rotate(v[0], 27) + mixed + v[4] + w[n], v[0], rotate(v[1], 2), v[2],
                            v[3]};
        memcpy(v, next, sizeof v);
    }
    for (int n = 0; n < 5; n++) state[n] += v[n];
}

static Hash new_sha256(void) {
    return (Hash){compress_sha256, 8,
                  .state = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c,
                            0x1f83d9ab, 0x5be0cd19}};
}

static Hash new_sha1(void) {
    return (Hash){compress_sha1, 5,
                  .state = {0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0}};
}

static void add_to_hash(Hash *hash, const uint8_t *data, size_t size) {
    for (size_t some; size; data += some, size -= some) {
        size_t held = hash->length % 64;
        some = min64(size, 64 - held);
        hash->length += some;
        if (some < 64) memcpy(hash->block + held, data, some);
        if (held + some == 64) hash->compress(hash->state, some < 64 ? hash->block : data);
    }
}

static void get_digest(Hash hash, uint8_t *digest) {
    uint8_t padding[72] = {0x80};
    size_t size = 64 - (hash.length + 8) % 64;
    for (int n = 0; n < 8; n++) padding[size + n] = (uint8_t)(8 * hash.length >> (56 - 8 * n));
    add_to_hash(&hash, padding, size + 8);
    for (int n = 0; n < 4 * hash.words; n++)
        digest[n] = (uint8_t)(hash.state[n / 4] >> (24 - 8 * (n % 4)));
}

static bool has_sha256(const Hash *hash, const uint8_t *expected) {
    uint8_t digest[32];
    get_digest(*hash, digest);
    return !memcmp(digest, expected, sizeof digest);
}
