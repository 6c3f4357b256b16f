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

#define CALAD_VERSION_MAJOR 0
#define CALAD_VERSION_MINOR 4
#define CALAD_VERSION_PATCH 0
#define CALAD_VERSION "0.4.0"

#if defined(_WIN32) && defined(CALAD_EXPORTS)
#define CALAD_API __declspec(dllexport)
#elif defined(__GNUC__) && !defined(_WIN32)
#define CALAD_API __attribute__((visibility("default")))
#else
#define CALAD_API
#endif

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
    X(CALAD_WRONG_CHANNELS, "the row does not have the model's number of channels")                \
    X(CALAD_BAD_TIME, "a time is no number of seconds since 1970")                                 \
    X(CALAD_NO_SUCH_EVENT, "that is no event of this stream's latest call, or no open condition")  \
    X(CALAD_SCORER_FAILED, "the scorer failed; restore the stream, or start afresh")               \
    X(CALAD_HARD_LIMIT, "a hard limit is never accepted; change it in machine.toml, and train")

#define CALAD_STATUS_NAME(name, text) name,
typedef enum { CALAD_STATUSES(CALAD_STATUS_NAME) CALAD_STATUS_COUNT } calad_status;

CALAD_API const char *calad_status_text(calad_status status);
CALAD_API const char *calad_version(void); /* of the library that was linked */

/* The model */

typedef struct calad_model calad_model;

/* `data` must outlive the model, which points into it. It may be padded. */
CALAD_API size_t calad_model_bytes(void);
CALAD_API calad_status calad_model_open(const void *data, size_t data_bytes, void *memory,
                                        size_t bytes, calad_model **model);

CALAD_API int calad_channels(const calad_model *model);
CALAD_API const char *calad_channel_name(const calad_model *model,
                                         int channel); /* UTF-8, or null */
CALAD_API int calad_window(const calad_model *model);
CALAD_API double calad_period_s(const calad_model *model); /* 0: trained without times */
CALAD_API const char *calad_kernel_name(const calad_model *model);

/* One machine's stream */

typedef struct calad_stream calad_stream;

/* All zeros, or a null pointer, give what the model was saved with. */
typedef struct {
    double sensitivity;  /* above 1 it alarms more, below 1 less: 0.01 to 100 */
    double false_alarms; /* per month: 0.001 to 10,000 */
    double threshold;    /* your own, which then never moves */
    int is_fixed;        /* 1: thresholds and limits never learn; -1: they do, whatever was saved */
} calad_options;

typedef enum { CALAD_ANOMALY, CALAD_CONDITION } calad_kind;
typedef enum {
    CALAD_NO_CAUSE,
    CALAD_FROZEN,
    CALAD_DEVIATION,
    CALAD_RANGE,
    CALAD_ROUGH,
    CALAD_SHIFT, /* only earlier releases give it */
    CALAD_DEAD,
    CALAD_STUCK,    /* all channels stand still */
    CALAD_UNJUDGED, /* it was off its expected value, and nothing shows now whether it still is */
    CALAD_LIMIT     /* it has passed a hard limit that the engineer set */
} calad_cause;
typedef enum { CALAD_LOW, CALAD_MEDIUM, CALAD_HIGH } calad_priority;
typedef enum { CALAD_NO_SUSPECT, CALAD_SENSOR, CALAD_DATA, CALAD_MACHINE } calad_suspect;

#define CALAD_MOST_BLAMED 5

typedef struct {
    int64_t start_row, end_row, peak_row; /* counted from the stream's first */
    double peak_score, threshold;
    double measured, expected; /* of the first channel, in your units; 0 if dead or stuck */
    int32_t kind, cause, is_open;
    int32_t channel_count, channels[CALAD_MOST_BLAMED]; /* most to blame first */
} calad_event;

/* More about an event. It stands apart, so that calad_event keeps its size. */
typedef struct {
    double start_s, end_s, peak_s; /* NaN for rows without times */
    double learnt;                 /* how far learning had widened its limit or threshold */
    int64_t incident;              /* the events of one fault share it */
} calad_details;

/* All that is known beyond calad_event. Later releases add to its end, so the caller gives its
 * size. */
typedef struct {
    calad_details details;
    int32_t priority, suspect;
    const char *unit;              /* of the first channel, in UTF-8; empty if the data gave none */
    const char *known_as, *advice; /* the name that people gave to a like fault; or empty */
    double likeness;               /* to that fault, up to 1 */
} calad_description;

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

CALAD_API size_t calad_stream_bytes(const calad_model *model);
CALAD_API calad_status calad_stream_open(const calad_model *model, const calad_options *options,
                                         void *memory, size_t bytes, calad_stream **stream);

/* One tick, in the model's order and your own units. NaN or infinity is a missing value. */
CALAD_API calad_status calad_push(calad_stream *stream, const double *row, int channels,
                                  calad_result *result);

/* A row with its time, in seconds since 1970. Rows may be early, late, repeated or far apart. */
CALAD_API calad_status calad_push_at(calad_stream *stream, const double *row, int channels,
                                     double time_s, calad_result *result);

/* For rows without times: says that more than a window of time has passed since the last row. */
CALAD_API calad_status calad_gap(calad_stream *stream);

/* The events that are open now. Valid until the next call on the stream. */
CALAD_API calad_status calad_open_events(calad_stream *stream, const calad_event **events,
                                         int *count);

/* `event` points into the events of the latest call on the stream. */
CALAD_API calad_status calad_event_details(const calad_stream *stream, const calad_event *event,
                                           calad_details *details);

CALAD_API calad_status calad_event_description(const calad_stream *stream, const calad_event *event,
                                               calad_description *description, size_t bytes);

/* The open events whose priority rose in the latest push. Valid until the next call. */
CALAD_API calad_status calad_raised_events(calad_stream *stream, const calad_event **events,
                                           int *count);

/* Writes one sentence for a person, in UTF-8, cut to fit. Returns its whole length. */
CALAD_API size_t calad_event_message(const calad_model *model, const calad_event *event, char *text,
                                     size_t bytes);

/* The same, led by the name of a like fault, if there is one. `event` is of the latest call. */
CALAD_API size_t calad_named_message(const calad_stream *stream, const calad_event *event,
                                     char *text, size_t bytes);

/* Takes an open condition for the new normal. It closes at the stream's next step, and returns if
 * it grows by half or changes side. That is part of the stream's state. */
CALAD_API calad_status calad_accept(calad_stream *stream, const calad_event *event);

/* Other marks than those that were exported with the model; null for none. `data` must outlive
 * their use. */
CALAD_API calad_status calad_use_marks(calad_stream *stream, const void *data, size_t bytes);

/* Blocks of rows, many streams, and other scorers */

/* Each array starts with (streams, rows), but for the times, which the streams share. All but
 * `values` may be null. */
typedef struct {
    size_t count; /* of rows */
    const double *values, *times_s;
    float *score, *threshold, *contribution;
    unsigned char *label, *condition, *drift, *marked, *stale;
} calad_rows;

typedef struct {
    void *context;
    /* May be null. It must not call into the stream. */
    void (*on_event)(void *context, size_t stream, const calad_event *event,
                     const calad_details *details);
    /* Null, or it scores in the core's place, as TensorRT can. `series` is the input of model.onnx,
     * (streams, windows + window - 1, channels). It returns 0 if all went well. */
    int (*score)(void *context, const float *series, size_t streams, size_t windows, float *score,
                 float *contribution);
    /* Of calad_work_bytes, for this many windows of each stream at a time. Without a scorer, the
     * work of one stream serves all. */
    void *work;
    size_t work_bytes, windows;
} calad_helpers;

CALAD_API size_t calad_work_bytes(const calad_model *model, size_t streams, size_t windows);

/* The streams have one model. Without `helpers` or their `work`, each takes one row at a time. */
CALAD_API calad_status calad_push_rows(calad_stream *const *streams, size_t count,
                                       const calad_rows *rows, const calad_helpers *helpers);

/* Restarts */

/* A refused state leaves the stream as it was. A state may be padded. */
CALAD_API size_t calad_state_bytes(const calad_model *model);
CALAD_API calad_status calad_state_save(const calad_stream *stream, void *state, size_t bytes);
CALAD_API calad_status calad_state_restore(calad_stream *stream, const void *state, size_t bytes);

#ifdef __cplusplus
}
#endif
#endif
