/* What only Python's binding uses. Unlike the rest, it allocates. */
#include "stream.h"

#ifdef CALAD_FOR_PYTHON
#include <stdlib.h>

typedef struct {
    const char *name, *type;
    size_t offset, bytes;
} part;

/* Where the state lies, and each of its parts within it. A null name ends them. */
BOUND void *calad_state_parts(calad_stream *s, size_t *bytes, part *parts);
void *calad_state_parts(calad_stream *s, size_t *bytes, part *parts) {
    const calad_model *m = s->model;
    COUNTS_OF(m);
#define NUMBER(type, name, key)                                                                    \
    *parts++ = (part){key, #type, offsetof(numbers, name), sizeof(type)};
#define ARRAY(type, name, key, count)                                                              \
    *parts++ = (part){key, #type, (size_t)((char *)s->name - (char *)s->now),                      \
                      sizeof(type) * (size_t)(count)};
    STATE_NUMBERS(NUMBER)
    STATE_ARRAYS(ARRAY)
    parts->name = NULL;
    *bytes = s->state_bytes;
    return s->now;
}

/* From now on, each row that takes a tick goes into this ring, as in history.py. */
BOUND void calad_remember(calad_stream *s, double *ring, size_t size, int64_t *count);
void calad_remember(calad_stream *s, double *ring, size_t size, int64_t *count) {
    s->history = ring;
    s->history_size = (int64_t)size;
    s->history_count = count;
}

/* Events wait here until Python reads them. A callback into Python would swallow Ctrl-C. */
typedef struct {
    double stream, what;
    record event;
} collected;

typedef struct {
    collected *items;
    size_t count, capacity, lost;
} collection;

static void collect(void *context, size_t stream, change what, const record *event) {
    collection *all = context;
    if (all->count == all->capacity) {
        collected *larger_list = realloc(all->items, (2 * all->capacity + 4) * sizeof *all->items);
        all->lost += !larger_list;
        if (!larger_list) return;
        all->items = larger_list;
        all->capacity = 2 * all->capacity + 4;
    }
    all->items[all->count++] = (collected){(double)stream, what, *event};
}

BOUND void calad_collect_into(calad_stream *s, collection *all);
void calad_collect_into(calad_stream *s, collection *all) {
    s->listener = collect;
    s->listener_context = all;
}

BOUND void calad_empty(collection *all);
void calad_empty(collection *all) {
    free(all->items);
    *all = (collection){0};
}

/* The records of what `calad_open_events` has just listed. */
BOUND const record *calad_listed(const calad_stream *s);
const record *calad_listed(const calad_stream *s) { return s->told; }
#endif
