/* Exported networks: format-program.md. A program runs on a batch of samples, side by side. */

enum { BATCH = 16, CURVE_POINTS = 210 };
enum { SUMS, PRODUCT, GREATEST, LEAST, CURVE };

typedef int16_t Register[BATCH];

typedef struct {
    int32_t kind, rows, columns, results, sets, shift;
    const int32_t *operands; /* [rows][columns] */
    const int32_t *set;      /* of each row */
    const int32_t *numbers;  /* the weights, or the curve */
} Step;

typedef struct {
    int32_t inputs, step_count, register_count;
    Step *steps;
    Register *registers;
} Program;

static int32_t *take_entries(const Scope *scope, Table *table, int64_t count) {
    need(scope, count <= table->count, "program");
    table->count -= (int32_t)count;
    return (table->at += count) - count;
}

static Step take_step(const Scope *scope, Table *table) {
    const int32_t *row = take_entries(scope, table, 6);
    need(scope, all_within(row, 6, 0, 1 << 20), "program");
    Step step = {row[0], row[1], row[2], row[3], row[4], row[5], NULL, NULL, NULL};
    need(scope, step.kind <= CURVE && step.rows && step.results && step.shift <= 24, "program");
    int32_t columns = step.kind == PRODUCT ? 2 : step.kind == CURVE ? 1 : max(step.columns, 1);
    bool is_sound = step.kind == SUMS ? 1 <= step.sets && step.sets <= step.rows
                                      : step.results == 1 && !step.sets && step.columns == columns;
    need(scope, is_sound, "program");
    return step;
}

/* Takes numbers below `end`, each given less the one `stride` before it, or else the last one. */
static const int32_t *take_differences(const Scope *scope, Table *table, int32_t count,
                                       int32_t stride, int32_t end) {
    int32_t *entries = take_entries(scope, table, count);
    for (int32_t n = 0; n < count; n++) {
        entries[n] += n >= stride ? entries[n - stride] : n ? entries[n - 1] : 0;
        need(scope, 0 <= entries[n] && entries[n] < end, "program");
    }
    return entries;
}

static void take_numbers(const Scope *scope, Table *table, Step *step) {
    int32_t sums = step->sets * step->results, length = step->columns + 1;
    int32_t count = step->kind == CURVE ? CURVE_POINTS : sums * length;
    step->numbers = take_entries(scope, table, count);
    need(scope, all_within(step->numbers, count, -32767, 32767), "program");
    for (int32_t sum = 0; sum < sums; sum++)
        for (int32_t i = 0, total = 0; i < step->columns; i++)
            need(scope, (total += abs(step->numbers[sum * length + i])) <= 65000, "program");
}

/* Returns NULL if there is none. */
static Program *read_program(const Group *group, const char *prefix, int offered_inputs) {
    Scope *scope = group->scope;
    Table table = read_table(group, prefix, "program", -(1 << 20), 1 << 20);
    if (!table.at) return NULL;
    const int32_t *counts = take_entries(scope, &table, 2);
    need(scope, all_within(counts, 2, 0, 1024) && counts[0] <= offered_inputs, "program");
    Program *program = NEW(scope, Program, 1);
    *program = (Program){counts[0], counts[1], 1 + counts[0], NEW(scope, Step, counts[1]), NULL};
    Step *steps = program->steps, *end = steps + program->step_count;
    int64_t cost = 0;
    for (Step *step = steps; step < end; step++) {
        *step = take_step(scope, &table);
        cost += (int64_t)step->rows * step->results * (step->columns + 16);
        need(scope, cost <= 1 << 20, "program");
    }
    for (Step *step = steps; step < end; step++) {
        step->operands = take_differences(scope, &table, step->rows * step->columns, step->columns,
                                          program->register_count);
        if (step->kind == SUMS)
            step->set = take_differences(scope, &table, step->rows, 1, step->sets);
        program->register_count += step->rows * step->results;
    }
    for (Step *step = steps; step < end; step++) take_numbers(scope, &table, step);
    need(scope,
         !table.count && program->inputs + 3 <= program->register_count &&
             program->register_count <= 65536,
         "program");
    program->registers = NEW(scope, Register, program->register_count);
    return program;
}

static int32_t on_curve(const int32_t *curve, int32_t x) {
    int32_t m = abs(x), e = max(bit_length(m) - 4, 0), k = 8 * e + (m >> e) + (x < 0 ? 105 : 0);
    return curve[k] + ((curve[k + 1] - curve[k]) * (m & ((1 << e) - 1)) >> e);
}

/* Works out one result of one row, before it is clipped. */
static void run_row(const Step *step, Register *registers, int32_t row, int32_t result,
                    int32_t *restrict v) {
    const int32_t *operands = step->operands + row * step->columns;
    int32_t half = (1 << step->shift) >> 1;
    if (step->kind == SUMS) {
        const int32_t *weights =
            step->numbers + (step->set[row] * step->results + result) * (step->columns + 1);
        for (int n = 0; n < BATCH; n++) v[n] = half;
        for (int32_t i = 0; i < step->columns; i++)
            for (int n = 0; n < BATCH; n++) v[n] += (int16_t)weights[i] * registers[operands[i]][n];
        for (int n = 0; n < BATCH; n++) v[n] = (v[n] >> step->shift) + weights[step->columns];
        return;
    }
    for (int n = 0; n < BATCH; n++) v[n] = registers[operands[0]][n];
    if (step->kind == CURVE)
        for (int n = 0; n < BATCH; n++) v[n] = on_curve(step->numbers, v[n]);
    for (int32_t i = 1; i < step->columns; i++) {
        const int16_t *x = registers[operands[i]];
        for (int n = 0; n < BATCH; n++)
            v[n] = step->kind == PRODUCT    ? (v[n] * x[n] + half) >> step->shift
                   : step->kind == GREATEST ? max(v[n], x[n])
                                            : min(v[n], x[n]);
    }
}

static void set_program_inputs(const Program *program, int sample, const int32_t *inputs) {
    for (int32_t i = 0; i < program->inputs; i++)
        program->registers[1 + i][sample] = (int16_t)clip(inputs[i], -32767, 32767);
}

/* Returns the two registers that hold the results. */
static Register *run_program(const Program *program) {
    Register *next = program->registers + 1 + program->inputs;
    for (const Step *step = program->steps; step < program->steps + program->step_count; step++)
        for (int32_t row = 0; row < step->rows; row++)
            for (int32_t result = 0; result < step->results; result++, next++) {
                int32_t v[BATCH];
                run_row(step, program->registers, row, result, v);
                for (int n = 0; n < BATCH; n++) (*next)[n] = (int16_t)clip(v[n], -32767, 32767);
            }
    return next - 2;
}
