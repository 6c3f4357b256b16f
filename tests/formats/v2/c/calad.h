/* calad: live anomaly detection with a model from `calad-edge export --c`. C99 and libm only.
 *
 * The caller brings all memory, aligned for a double. Nothing here allocates, does I/O or keeps
 * global state. A model is never written to, so any number of threads and streams can share it.
 * A stream belongs to one thread at a time.
 */
#ifndef CALAD_H
#define CALAD_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define CALAD_STATUSES(X)                                                                          \
    X(CALAD_OK, "no error")                                                                        \
    X(CALAD_NULL_ARGUMENT, "a pointer is null")                                                    \
    X(CALAD_MISALIGNED, "the memory is not aligned for a double")                                  \
    X(CALAD_TOO_LITTLE_MEMORY, "the memory is too small; ask the matching _bytes function")        \
    X(CALAD_DAMAGED, "the model or state is damaged; copy it again")                               \
    X(CALAD_NEWER_VERSION, "the model or state is from a newer release; update this library")      \
    X(CALAD_OTHER_MODEL, "the state is that of another model; start afresh")                       \
    X(CALAD_BAD_OPTION, "an option is out of range")                                               \
    X(CALAD_WRONG_CHANNELS, "the row does not have the model's number of channels")

#define CALAD_STATUS_NAME(name, text) name,
typedef enum { CALAD_STATUSES(CALAD_STATUS_NAME) CALAD_STATUS_COUNT } calad_status;

const char *calad_status_text(calad_status status);

/* The model */

typedef struct calad_model calad_model;

/* `data` must outlive the model, which points into it. */
size_t calad_model_bytes(void);
calad_status calad_model_open(const void *data, size_t data_bytes, void *memory, size_t bytes,
                              calad_model **model);

int calad_channels(const calad_model *model);
const char *calad_channel_name(const calad_model *model, int channel); /* UTF-8, or null */
int calad_window(const calad_model *model);
double calad_period_s(const calad_model *model); /* 0: trained without times */
const char *calad_kernel_name(const calad_model *model);

/* One machine's stream */

typedef struct calad_stream calad_stream;

/* All zeros, or a null pointer, give what the model was saved with. */
typedef struct {
    double sensitivity;  /* divides the threshold and the limits: 0.01 to 100 */
    double false_alarms; /* per month: 0.001 to 10,000 */
    double threshold;    /* your own, which then never moves */
    int is_fixed;        /* the trained threshold never moves */
} calad_options;

typedef enum { CALAD_ANOMALY, CALAD_CONDITION } calad_kind;
typedef enum {
    CALAD_NO_CAUSE,
    CALAD_FROZEN,
    CALAD_DEVIATION,
    CALAD_RANGE,
    CALAD_ROUGH,
    CALAD_SHIFT
} calad_cause;

#define CALAD_MOST_BLAMED 5

typedef struct {
    int64_t start_row, end_row, peak_row; /* counted from the stream's first */
    double peak_score, threshold;
    double measured, expected; /* of a condition's first channel, in your units */
    int32_t kind, cause, is_open;
    int32_t channel_count, channels[CALAD_MOST_BLAMED]; /* most to blame first */
} calad_event;

/* Its pointers are valid until the next call on the stream. */
typedef struct {
    float score; /* NaN while warming up */
    float threshold;
    int label, condition, drift;
    const float *contribution;  /* per channel */
    const unsigned char *stale; /* per channel: left out, for want of values */
    const calad_event *events;  /* those that this row opened or closed */
    int event_count;
} calad_result;

size_t calad_stream_bytes(const calad_model *model);
calad_status calad_stream_open(const calad_model *model, const calad_options *options, void *memory,
                               size_t bytes, calad_stream **stream);

/* One tick, in the model's order and your own units. NaN or infinity is a missing value. */
calad_status calad_push(calad_stream *stream, const double *row, int channels,
                        calad_result *result);

/* Says that more than a window of time has passed since the last row. */
calad_status calad_gap(calad_stream *stream);

/* The events that are open now. Valid until the next call on the stream. */
calad_status calad_open_events(calad_stream *stream, const calad_event **events, int *count);

/* A refused state leaves the stream as it was. */
size_t calad_state_bytes(const calad_model *model);
calad_status calad_state_save(const calad_stream *stream, void *state, size_t bytes);
calad_status calad_state_restore(calad_stream *stream, const void *state, size_t bytes);

#ifdef __cplusplus
}
#endif
#endif
