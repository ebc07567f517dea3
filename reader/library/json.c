/* JSON, and the arrays that a header puts into it: "Header" in format.md. */

enum { MOST_JSON_BYTES = 1 << 24, MOST_JSON_DEPTH = 64 };

/* No decoded byte depends on a fraction, so those are of the kind OTHER, as null is. */
typedef enum { OTHER, WHOLE, STRING, LIST, OBJECT, ARRAY } JsonKind;

typedef struct Json {
    JsonKind kind;
    bool negative;   /* of a whole number; of an array, whether its type is signed */
    uint8_t width;   /* the bytes of an array's element */
    uint64_t number; /* a whole number modulo 2⁶⁴; else the count of children or of elements */
    const char *key, *text;
    const uint8_t *planes;
    struct Json *first, *next;
} Json;

/* Parsing. The text is a copy that ends in a zero byte, and strings are unescaped inside it. */

static bool accept(char **at, const char *token) {
    *at += strspn(*at, " \t\r\n");
    if (strncmp(*at, token, strlen(token))) return false;
    *at += strlen(token);
    return true;
}

/* Only ASCII names are ever compared, so any other escaped character becomes a question mark. */
static const char *parse_string(const Scope *scope, char **at) {
    need(scope, accept(at, "\""), "JSON");
    char *start = *at, *from = start, *to = start;
    for (; *from != '"'; from++) {
        bool escaped = *from == '\\';
        from += escaped;
        need(scope, *from, "JSON");
        *to++ = !escaped || strchr("\"\\/", *from) ? *from : '?';
    }
    *at = from + 1;
    *to = '\0';
    return start;
}

static void parse_number(const Scope *scope, char **at, Json *node) {
    node->negative = accept(at, "-");
    char *end = *at + strspn(*at, "0123456789");
    need(scope, end > *at, "JSON");
    errno = 0;
    uint64_t size = strtoull(*at, NULL, 10);
    *at = end + strspn(end, "0123456789.eE+-");
    bool fits = !errno && !(node->negative && size > (uint64_t)1 << 63);
    node->kind = *at == end && fits ? WHOLE : OTHER;
    node->number = node->negative ? 0 - size : size;
}

static Json *parse_value(Scope *scope, char **at, int depth) {
    Json *node = NEW(scope, Json, 1);
    bool is_object = accept(at, "{");
    if (is_object || accept(at, "[")) {
        need(scope, depth < MOST_JSON_DEPTH, "JSON");
        node->kind = is_object ? OBJECT : LIST;
        for (Json **link = &node->first; !accept(at, is_object ? "}" : "]"); node->number++) {
            need(scope, !node->number || accept(at, ","), "JSON");
            const char *key = is_object ? parse_string(scope, at) : NULL;
            need(scope, !is_object || accept(at, ":"), "JSON");
            *link = parse_value(scope, at, depth + 1);
            (*link)->key = key;
            link = &(*link)->next;
        }
    } else if (**at == '"') {
        *node = (Json){.kind = STRING, .text = parse_string(scope, at)};
    } else if (accept(at, "true")) {
        *node = (Json){.kind = WHOLE, .number = 1};
    } else if (accept(at, "false")) {
        *node = (Json){.kind = WHOLE, .number = 0};
    } else if (!accept(at, "null")) {
        parse_number(scope, at, node);
    }
    return node;
}

static char *copy_text(Scope *scope, Bytes text) {
    return memcpy(NEW(scope, char, text.size + 1), text.data, text.size);
}

static Json *parse_json(Scope *scope, Bytes text) {
    need(scope, text.size <= MOST_JSON_BYTES, "JSON");
    char *at = copy_text(scope, text);
    Json *root = parse_value(scope, &at, 0);
    need(scope, root->kind == OBJECT, "JSON");
    return root;
}

/* Fields. Each function takes NULL for one that is absent, which counts as 0, false or empty. */

static const Json *get(const Json *object, const char *key) {
    const Json *field = object && object->kind == OBJECT ? object->first : NULL;
    while (field && strcmp(field->key, key)) field = field->next;
    return field;
}

static uint64_t modular_value(const Scope *scope, const Json *node, const char *name) {
    need(scope, !node || node->kind == WHOLE, name);
    return node ? node->number : 0;
}

static int64_t value_of(const Scope *scope, const Json *node, int64_t low, int64_t high,
                        const char *name) {
    int64_t value = (int64_t)modular_value(scope, node, name);
    need(scope, low <= value && value <= high && (value >= 0 || node->negative), name);
    return value;
}

static int32_t get_int(const Scope *scope, const Json *object, const char *key, int32_t low,
                       int32_t high) {
    return (int32_t)value_of(scope, get(object, key), low, high, key);
}

/* Sizes stay below 2⁶⁰, so that a few can be added. */
static uint64_t get_size(const Scope *scope, const Json *object, const char *key) {
    return (uint64_t)value_of(scope, get(object, key), 0, ((int64_t)1 << 60) - 1, key);
}

static bool get_flag(const Scope *scope, const Json *object, const char *key) {
    return get_int(scope, object, key, 0, 1);
}

static const char *get_text(const Scope *scope, const Json *object, const char *key) {
    const Json *node = get(object, key);
    need(scope, !node || node->kind == STRING, key);
    return node ? node->text : "";
}

/* A name is safe to print. */
static const char *get_name(const Scope *scope, const Json *object, const char *key) {
    const char *name = get_text(scope, object, key);
    size_t length =
        strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.+-");
    need(scope, 1 <= length && length <= 64 && !name[length], key);
    return name;
}

static const Json *get_list(const Scope *scope, const Json *object, const char *key) {
    static const Json empty = {.kind = LIST};
    const Json *node = get(object, key);
    need(scope, !node || node->kind == LIST, key);
    return node ? node : &empty;
}

/* Reads a list of at most `most` numbers from `low` to `high`, and returns its length. */
static int get_ints(const Scope *scope, const Json *object, const char *key, int32_t low,
                    int32_t high, int32_t *values, int most) {
    int count = 0;
    for (const Json *node = get_list(scope, object, key)->first; node; node = node->next) {
        need(scope, count < most, key);
        values[count++] = (int32_t)value_of(scope, node, low, high, key);
    }
    return count;
}

static bool is(const char *text, const char *other) { return !strcmp(text, other); }

/* Arrays */

/* Turns each {"#": [type, n₁, n₂, …]} under `node` into an array, in the order of the text. */
static void attach_arrays(const Scope *scope, Json *node, Bytes *data) {
    if (!get(node, "#")) {
        for (Json *child = node->first; child; child = child->next)
            attach_arrays(scope, child, data);
        return;
    }
    const Json *type = get_list(scope, node, "#")->first;
    need(scope, type && type->kind == STRING && strlen(type->text) == 2, "arrays");
    bool is_integer = strchr("iu", type->text[0]) && strchr("1248", type->text[1]);
    need(scope, is_integer || is(type->text, "b1"), "arrays");
    uint64_t count = 1;
    for (const Json *side = type->next; side; side = side->next)
        count = min64(count * (uint64_t)value_of(scope, side, 0, INT32_MAX, "arrays"), INT32_MAX);
    node->kind = ARRAY;
    node->negative = type->text[0] == 'i';
    node->width = (uint8_t)(type->text[1] - '0');
    node->number = count;
    node->planes = take(scope, data, count * node->width).data;
}

static const Json *get_array(const Scope *scope, const Json *object, const char *key) {
    static const Json empty = {.kind = ARRAY};
    const Json *node = get(object, key);
    need(scope, !node || node->kind == ARRAY, key);
    return node ? node : &empty;
}

static int64_t element(const Scope *scope, const Json *array, uint64_t index, int64_t low,
                       int64_t high) {
    uint64_t stored = 0;
    for (int plane = array->width; plane--;)
        stored = stored << 8 | array->planes[plane * array->number + index];
    int64_t value = (int64_t)(array->negative ? stored >> 1 ^ (0 - (stored & 1)) : stored);
    need(scope, low <= value && value <= high && (value >= 0 || array->negative), array->key);
    return value;
}

/* The 32 bytes of an object's `sha256`, or NULL if it has none. */
static const uint8_t *get_sha256(const Scope *scope, const Json *object) {
    const Json *array = get_array(scope, object, "sha256");
    need(scope, !array->planes || (array->number == 32 && array->width == 1), "hashes");
    return array->planes;
}
