/* Reads rows of comma-separated numbers, and prints score,label,threshold,condition for each.
 * Events go to standard error. An empty cell is a missing value.
 *
 * Usage: example [STATE_FILE] < rows.csv
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "calad.h"
#include "calad_model.h"

enum { MOST_LINE_BYTES = 1 << 20 };

static void fail(const char *cause) {
    (void)fprintf(stderr, "Error: %s.\n", cause);
    exit(2);
}

static void check(calad_status status) {
    if (status) fail(calad_status_text(status));
}

static void parse(char *cell, double *row) {
    for (int c = 0; c < CALAD_MODEL_CHANNELS; c++) {
        char *end = NULL;
        row[c] = strtod(cell, &end);
        if (end == cell) row[c] = NAN;
        end += strspn(end, " \t\r\n");
        if (*end != (c < CALAD_MODEL_CHANNELS - 1 ? ',' : '\0'))
            fail("a row must hold one number for each channel, with commas between and no header");
        cell = end + 1;
    }
}

static void tell(const calad_model *model, const char *what, const calad_event *event) {
    (void)fprintf(stderr, "%s %s, rows %lld to %lld:",
                  event->kind == CALAD_CONDITION ? "condition" : "anomaly", what,
                  (long long)event->start_row, (long long)event->end_row);
    for (int i = 0; i < event->channel_count; i++)
        (void)fprintf(stderr, " %s", calad_channel_name(model, event->channels[i]));
    (void)fputc('\n', stderr);
}

static void resume(calad_stream *stream, const char *path, void *state, size_t bytes) {
    FILE *file = fopen(path, "rb");
    if (!file) return;
    bytes = fread(state, 1, bytes, file);
    (void)fclose(file);
    check(calad_state_restore(stream, state, bytes));
}

/* Through another file, so that a crash leaves the state before. */
static void save(const calad_stream *stream, const char *path, void *state, size_t bytes) {
    char partial[4096];
    check(calad_state_save(stream, state, bytes));
    if (snprintf(partial, sizeof partial, "%s.partial", path) >= (int)sizeof partial)
        fail("the path is too long");
    FILE *file = fopen(partial, "wb");
    if (!file || fwrite(state, 1, bytes, file) != bytes || fclose(file) || rename(partial, path))
        fail("the state cannot be saved");
}

int main(int count, char **arguments) {
    static char line[MOST_LINE_BYTES];
    static double model_memory[CALAD_MODEL_BYTES / sizeof(double)];
    static double stream_memory[CALAD_STREAM_BYTES / sizeof(double)];
    static double state[CALAD_STATE_BYTES / sizeof(double)];
    double row[CALAD_MODEL_CHANNELS];
    calad_model *model = NULL;
    calad_stream *stream = NULL;
    calad_result result;

    check(calad_model_open(calad_model_data, CALAD_MODEL_DATA_BYTES, model_memory,
                           sizeof model_memory, &model));
    check(calad_stream_open(model, NULL, stream_memory, sizeof stream_memory, &stream));
    if (count > 1) resume(stream, arguments[1], state, sizeof state);
    while (fgets(line, sizeof line, stdin)) {
        if (CALAD_MODEL_CHANNELS > 1 && !line[strspn(line, " \t\r\n")]) continue;
        parse(line, row);
        check(calad_push(stream, row, CALAD_MODEL_CHANNELS, &result));
        printf("%.7g,%d,%.7g,%d\n", result.score, result.label, result.threshold, result.condition);
        for (int i = 0; i < result.event_count; i++)
            tell(model, result.events[i].is_open ? "opened" : "closed", &result.events[i]);
    }
    check(calad_open_events(stream, &result.events, &result.event_count));
    for (int i = 0; i < result.event_count; i++) tell(model, "still open", &result.events[i]);
    if (count > 1) save(stream, arguments[1], state, calad_state_bytes(model));
    return 0;
}
