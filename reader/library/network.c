/* The small networks of the predictor and the refiner: "Networks" in format-archive.md. */

enum {
    MOST_HIDDEN_LAYERS = 6,
    MOST_LAYER_WIDTH = 128,
    MOST_NEIGHBOURS = 256,

    MOST_NETWORK_VALUES = MOST_NEIGHBOURS + 20 + MOST_HIDDEN_LAYERS * MOST_LAYER_WIDTH + STRIDE
};

typedef struct {
    int from, inputs, outputs; /* It reads `inputs` entries of the list v, from index `from`. */
    int row_length;
    int16_t *weights[4]; /* by phase: [outputs, filled up to a multiple of 4][row_length] */
} Layer;

typedef struct {
    int inputs, hidden;
    Layer layers[MOST_HIDDEN_LAYERS + 1];
} Networks;

static Networks read_networks(const Group *group, const char *prefix, const char *name,
                              int inputs) {
    Scope *scope = group->scope;
    Table table = read_table(group, prefix, name, -32767, 32767);
    need(scope, table.count >= 2, name);
    int count = table.at[0], hidden = table.at[1];
    need(scope, count == 1 || count == 4, name);
    need(scope, 0 <= hidden && hidden <= MOST_HIDDEN_LAYERS && 2 + hidden <= table.count, name);

    Networks networks = {.inputs = inputs, .hidden = hidden};
    int32_t all_steps = 0, all_counts = 0;
    for (int n = 0, length = inputs; n <= hidden; n++) {
        Layer *layer = &networks.layers[n];
        int outputs = n < hidden ? table.at[2 + n] : 3;
        bool is_sound = 0 < outputs && outputs <= MOST_LAYER_WIDTH && outputs % 4 == 0;
        need(scope, is_sound || n == hidden, name);
        layer->from = n == 0 || n == hidden ? 0 : inputs - 12;
        layer->inputs = length - layer->from;
        layer->outputs = outputs;
        layer->row_length = whole_strides(layer->inputs);
        all_steps += count * outputs;
        all_counts += count * outputs * layer->inputs;
        length += outputs;
    }
    need(scope, table.count == 2 + hidden + all_steps + all_counts, name);

    const int32_t *step = table.at + 2 + hidden, *counts = step + all_steps;
    for (Layer *layer = networks.layers; layer <= networks.layers + hidden; layer++) {
        for (int phase = 0; phase < count; phase++) {
            int16_t *row =
                NEW(scope, int16_t, 4 * divide_up(layer->outputs, 4) * layer->row_length);
            layer->weights[phase] = row;
            for (int output = 0; output < layer->outputs;
                 output++, step++, row += layer->row_length)
                for (int input = 0; input < layer->inputs; input++) {
                    int32_t weight = *counts++ * *step;
                    need(scope, abs(weight) <= 32767, name);
                    row[input] = (int16_t)weight;
                }
        }
        for (int phase = count; phase < 4; phase++) layer->weights[phase] = layer->weights[0];
    }
    return networks;
}

/* A hidden layer appends its outputs to `v`, which has room for them. The last leaves them in `o`.
 */
static inline void run_layer(const Networks *networks, int number, int phase, int16_t *v,
                             int32_t o[4]) {
    const Layer *layer = &networks->layers[number];
    const int16_t *w = layer->weights[phase], *x = v + layer->from;
    const size_t length = whole_strides(layer->inputs);
    int32_t sums[MOST_LAYER_WIDTH];
    memset(sums + whole_strides(layer->outputs) - STRIDE, 0, STRIDE * sizeof *sums);
    for (int n = 0; n < layer->outputs; n += 4, w += 4 * length) { /* Four share their loads. */
        uint32_t four[4] = {0, 0, 0, 0};
        for (size_t i = 0; i < length; i++)
            for (size_t k = 0; k < 4; k++) four[k] += w[k * length + i] * x[i];
        memcpy(sums + n, four, sizeof four);
    }
    if (number == networks->hidden) {
        for (int n = 0; n < 3; n++) o[n] = sums[n] >> 12;
        return;
    }
    int16_t *end = v + layer->from + layer->inputs;
    for (int n = 0; n < whole_strides(layer->outputs); n++)
        end[n] = (int16_t)clip(sums[n] >> 12, 0, 32767);
}
