/* Reads rows of comma-separated numbers, and prints score,label,threshold,condition for each.
 * Events go to standard error. An empty cell is a missing value. With --times, each row starts
 * with its time in seconds since 1970.
 *
 * Usage: example [--times] [STATE_FILE] < rows.csv
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "calad.h"
#include "calad_model.h"

#ifdef _WIN32
#include <windows.h>
#define rename(from, to)                                                                           \
    (!MoveFileExA(from, to, MOVEFILE_REPLACE_EXISTING)) /* C's does not replace */
#endif

enum { MOST_CELL_BYTES = 63, MOST_PATH_BYTES = 512 };

static void fail(const char *cause) {
    (void)fprintf(stderr, "Error: %s.\n", cause);
    exit(2);
}

static void check(calad_status status) {
    if (status) fail(calad_status_text(status));
}

/* Cell by cell, so that no line needs a buffer. Returns 0 at the end of the input. */
static int read_row(double *row, int count) {
    for (int c = 0; c < count; c++) {
        char cell[MOST_CELL_BYTES + 1], *end = NULL;
        int length = 0, next = 0;
        while ((next = getchar()) != EOF && next != ',' && next != '\n') {
            if (length == MOST_CELL_BYTES) fail("a cell is too long");
            if (!strchr(" \t\r", next)) cell[length++] = (char)next;
        }
        cell[length] = 0;
        if (!c && !length && next == EOF) return 0;
        if (!c && !length && next == '\n' && count > 1) { /* an empty line */
            c--;
            continue;
        }
        row[c] = length ? strtod(cell, &end) : NAN;
        if ((length && *end) || (next == ',') != (c < count - 1))
            fail("a row must hold one number for each channel, with commas between and no header");
    }
    return 1;
}

static void tell(const calad_stream *stream, const char *what, const calad_event *event) {
    char message[1024];
    calad_details details;
    check(calad_event_details(stream, event, &details));
    calad_named_message(stream, event, message, sizeof message);
    (void)fprintf(stderr, "%s %s, rows %lld to %lld, incident %lld: %s\n",
                  event->kind == CALAD_CONDITION ? "condition" : "anomaly", what,
                  (long long)event->start_row, (long long)event->end_row,
                  (long long)details.incident, message);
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
    char partial[MOST_PATH_BYTES];
    check(calad_state_save(stream, state, bytes));
    if (snprintf(partial, sizeof partial, "%s.partial", path) >= (int)sizeof partial)
        fail("the path is too long");
    FILE *file = fopen(partial, "wb");
    if (!file || fwrite(state, 1, bytes, file) != bytes || fclose(file) || rename(partial, path))
        fail("the state cannot be saved");
}

int main(int count, char **arguments) {
    const int has_times = count > 1 && strcmp(arguments[1], "--times") == 0;
    const char *path = count > 1 + has_times ? arguments[1 + has_times] : NULL;
    static double model_memory[CALAD_MODEL_BYTES / sizeof(double)];
    static double stream_memory[CALAD_STREAM_BYTES / sizeof(double)];
    static double state[CALAD_STATE_BYTES / sizeof(double)];
    double row[1 + CALAD_MODEL_CHANNELS];
    calad_model *model = NULL;
    calad_stream *stream = NULL;
    calad_result result;

    check(calad_model_open(calad_model_data, CALAD_MODEL_DATA_BYTES, model_memory,
                           sizeof model_memory, &model));
    check(calad_stream_open(model, NULL, stream_memory, sizeof stream_memory, &stream));
    if (path) resume(stream, path, state, sizeof state);
    while (read_row(row, has_times + CALAD_MODEL_CHANNELS)) {
        check(has_times ? calad_push_at(stream, row + 1, CALAD_MODEL_CHANNELS, row[0], &result)
                        : calad_push(stream, row, CALAD_MODEL_CHANNELS, &result));
        printf("%.7g,%d,%.7g,%d\n", result.score, result.label, result.threshold, result.condition);
        for (int i = 0; i < result.event_count; i++)
            tell(stream, result.events[i].is_open ? "opened" : "closed", &result.events[i]);
    }
    check(calad_open_events(stream, &result.events, &result.event_count));
    for (int i = 0; i < result.event_count; i++) tell(stream, "still open", &result.events[i]);
    if (path) save(stream, path, state, calad_state_bytes(model));
    return 0;
}
