/* Opens a model's data, and checks every size and index in it before anything trusts them. */
#include <string.h>

#include "core.h"

enum { LEAST_WINDOW = 8, MOST_ITEMS = 1 << 20 };
#define MARKS_MAGIC "CALADMRK"

const char *calad_status_text(calad_status status) {
#define TEXT(name, text) text,
    static const char *const texts[] = {CALAD_STATUSES(TEXT)};
#undef TEXT
    return (unsigned)status < CALAD_STATUS_COUNT ? texts[status] : "no such status";
}

uint32_t calad_crc32(const void *data, size_t bytes) {
    uint32_t table[256];
    uint32_t crc = 0xFFFFFFFFU;
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t entry = byte;
        for (int bit = 0; bit < 8; bit++) entry = entry >> 1 ^ (entry & 1) * 0xEDB88320U;
        table[byte] = entry;
    }
    for (size_t i = 0; i < bytes; i++)
        crc = crc >> 8 ^ table[(crc ^ ((const uint8_t *)data)[i]) & 0xFF];
    return ~crc;
}

calad_status calad_check_memory(const void *memory, size_t bytes, size_t needed_bytes) {
    if (!memory) return CALAD_NULL_ARGUMENT;
    if ((uintptr_t)memory % sizeof(double)) return CALAD_MISALIGNED;
    return bytes < needed_bytes ? CALAD_TOO_LITTLE_MEMORY : CALAD_OK;
}

/* A big-endian processor reads another version, so it is refused too. */
calad_status calad_check_head(const void *data, size_t bytes, size_t needed_bytes,
                              const char *magic, uint32_t version) {
    const envelope *found = data;
    const calad_status status = calad_check_memory(data, bytes, 0);
    if (status) return status;
    if (bytes < needed_bytes || memcmp(found->magic, magic, sizeof found->magic) != 0 ||
        !found->version)
        return CALAD_DAMAGED;
    return found->version > version ? CALAD_NEWER_VERSION : CALAD_OK;
}

int calad_is_whole(const void *data, size_t bytes, size_t length) {
    const envelope *found = data;
    return length <= bytes && found->checksum == calad_crc32(found + 1, length - sizeof *found);
}

static int within(int32_t value, int32_t least, int32_t most) {
    return least <= value && value <= most;
}

static int all_within(const int32_t *values, int32_t count, int32_t least, int32_t most) {
    for (int32_t i = 0; i < count; i++)
        if (!within(values[i], least, most)) return 0;
    return 1;
}

static int sizes_are_sound(sizes n) {
    const int32_t counts[] = {n.signals, n.terms, n.inputs, n.peaks, n.codes, n.name_bytes};
    return within(n.channels, 1, MOST_CHANNELS) && within(n.monitored, 1, n.channels) &&
           within(n.drifting, 0, n.channels) && within(n.window, LEAST_WINDOW, MOST_WINDOW_ROWS) &&
           n.patch_rows == n.window / 8 && within(n.patterns, 1, 1024) &&
           all_within(counts, 6, 0, MOST_ITEMS) && n.peaks && n.name_bytes;
}

static int pace_is_sound(pacing pace) {
    return within(pace.step_ticks, 1, MOST_STEP_TICKS) && within(pace.horizons, 1, MOST_HORIZONS) &&
           within(pace.is_wide, 0, 1) && within(pace.gap_ticks, 0, MOST_WINDOW_ROWS);
}

static int signals_are_sound(const calad_model *m) {
    const sizes n = m->n;
    double limits[2][MOST_HORIZONS];
    for (int32_t i = 0; i < n.signals; i++) {
        const signal_spec own = calad_signal(m, i, limits[0], limits[1]);
        if (!within(own.target, 0, n.channels - 1) || !within(own.kind, 0, SIGNAL_KINDS - 1) ||
            !within(own.end_term, 0, n.terms) || !within(own.first_term, 0, own.end_term))
            return 0;
    }
    for (int32_t i = 0; i < n.terms; i++)
        if (!within(m->terms[i].channel, 0, 2 * n.channels - 1) ||
            !within(m->terms[i].partner, NONE, n.channels - 1))
            return 0;
    return 1;
}

static int32_t count_texts(const char *texts, int32_t bytes) {
    int32_t count = 0;
    for (int32_t i = 0; i < bytes; i++) count += !texts[i];
    return count;
}

static int content_is_sound(const calad_model *m) {
    const sizes n = m->n;
    const int32_t reads = m->pace.is_wide * (int32_t)m->lanes / PANEL * MOST_READ;
    return within(m->feed.of_siblings, 0, n.channels - 1) &&
           (m->feed.is_across || n.patterns % PANEL == 0) &&
           count_texts(m->names, n.name_bytes) == n.channels &&
           (!m->has_ranges || (within(m->feed.unit_bytes, 0, MOST_ITEMS - 1) &&
                               count_texts(m->units, m->feed.unit_bytes) == n.channels)) &&
           (!m->feed.has_knowledge ||
            (within(m->machine->title_bytes, 0, MOST_ITEMS - 1) &&
             count_texts(m->titles, m->machine->title_bytes) == n.channels &&
             within(m->machine->running_channel, NONE, n.channels - 1) &&
             within(m->machine->priority_shift, -1, 1))) &&
           all_within(m->monitored, n.monitored, 0, n.channels - 1) &&
           all_within(m->drifting, n.drifting, 0, n.channels - 1) &&
           all_within(m->code_channels, n.codes, 0, n.channels - 1) &&
           all_within(m->reads, reads, 0, n.channels - 1) && signals_are_sound(m);
}

/* Where the patterns end, counted from the head of the marks. */
static size_t patterns_end(const calad_model *m, const marks_head *marks) {
    const size_t pattern_numbers = (size_t)marks->patterns * (2 * SHAPE_PARTS + 1);
    return sizeof *marks + (size_t)m->n.channels * (2 * calad_band_kinds(marks) * sizeof(double) +
                                                    pattern_numbers * sizeof(float));
}

const faults_head *calad_faults(const calad_model *m, const marks_head *marks) {
    if (!marks || calad_band_kinds(marks) < BAND_KINDS) return NULL;
    return (const void *)((const char *)marks + (patterns_end(m, marks) + 7) / 8 * 8);
}

calad_status calad_find_marks(const calad_model *m, const void *data, size_t bytes,
                              const marks_head **marks) {
    const size_t head_bytes = sizeof(envelope) + sizeof(marks_head),
                 channels = (size_t)m->n.channels;
    const calad_status status =
        calad_check_head(data, bytes, head_bytes, MARKS_MAGIC, MARKS_VERSION);
    if (status) return status;
    const marks_head *head = (const void *)((const envelope *)data + 1);
    if (head->model_checksum != m->checksum) return CALAD_OTHER_MODEL;
    const size_t pattern_bytes = channels * (2 * SHAPE_PARTS + 1) * sizeof(float);
    if (head->patterns > bytes / pattern_bytes) return CALAD_DAMAGED;
    size_t length = sizeof(envelope) + patterns_end(m, head);
    if (calad_band_kinds(head) == BAND_KINDS) {
        const size_t fault_bytes = (1 + SIGNATURE_PARTS * channels) * sizeof(double);
        length = (length + 7) / 8 * 8 + sizeof(faults_head);
        if (length > bytes) return CALAD_DAMAGED;
        const faults_head *faults = calad_faults(m, head);
        if (faults->count > bytes / fault_bytes || faults->text_bytes >= MOST_ITEMS)
            return CALAD_DAMAGED;
        length += faults->count * fault_bytes + faults->text_bytes;
        if (length > bytes ||
            count_texts((const char *)data + length - faults->text_bytes,
                        (int32_t)faults->text_bytes) != 2 * (int64_t)faults->count)
            return CALAD_DAMAGED;
    }
    if (!calad_is_whole(data, bytes, length)) return CALAD_DAMAGED;
    *marks = head;
    return CALAD_OK;
}

const char *calad_version(void) { return CALAD_VERSION; }
size_t calad_model_bytes(void) { return sizeof(calad_model); }

calad_status calad_model_open(const void *data, size_t data_bytes, void *memory, size_t bytes,
                              calad_model **model) {
    calad_model *m = memory;
    size_t used = sizeof(envelope) + sizeof(sizes);
    calad_status status =
        model ? calad_check_memory(memory, bytes, sizeof *m) : CALAD_NULL_ARGUMENT;
    if (!status)
        status =
            calad_check_head(data, data_bytes, used + sizeof(pacing), "CALADMDL", MODEL_VERSION);
    if (status) return status;
    const char *base = data;
    const int is_old = ((const envelope *)data)->version == 1;
    const int has_ranges = ((const envelope *)data)->version > 2;
    const sizes n = *(const sizes *)((const envelope *)data + 1);
    const pacing pace = is_old ? calad_old_pace() : *(const pacing *)(const void *)(base + used);
    used += is_old ? 0 : sizeof pace;
    if (!sizes_are_sound(n) || !pace_is_sound(pace)) return CALAD_DAMAGED;
    /* A wide model has an odd number of panels, or its rows would compete for the same cache sets.
     */
    const size_t lanes = (((size_t)n.channels + PANEL - 1) / PANEL | (pace.is_wide != 0)) * PANEL;
    const size_t read = pace.is_wide ? MOST_READ : lanes;
    *m = (calad_model){
        .n = n, .pace = pace, .lanes = lanes, .is_old = is_old, .has_ranges = has_ranges};
#define LOCATE(type, name, count)                                                                  \
    m->name = (const void *)(base + used);                                                         \
    used += (sizeof(type) * (size_t)(count) + 7) / 8 * 8;                                          \
    if (used > data_bytes) return CALAD_DAMAGED;
    MODEL_SECTIONS(LOCATE)
#undef LOCATE
    m->feed = calad_feed(m);
    m->feed.has_knowledge = m->feed.has_knowledge != 0;
    if (!calad_is_whole(data, data_bytes, used) || !content_is_sound(m)) return CALAD_DAMAGED;
    m->checksum = ((const envelope *)data)->checksum;
    m->signal_count = calad_signal_count(m);
    if (is_old) m->pace.month_steps = m->saved->month_ticks / pace.step_ticks;
    if (data_bytes - used >= sizeof(envelope) && memcmp(base + used, MARKS_MAGIC, 8) == 0)
        status = calad_find_marks(m, base + used, data_bytes - used, &m->marks);
    if (status) return status;
    *model = m;
    return calad_choose_kernel(m, NULL);
}

int calad_channels(const calad_model *model) { return model->n.channels; }
int calad_window(const calad_model *model) { return model->n.window; }
double calad_period_s(const calad_model *model) { return model->saved->period_s; }
const char *calad_kernel_name(const calad_model *model) { return model->kernel_name; }

const char *calad_channel_name(const calad_model *model, int channel) {
    return within(channel, 0, model->n.channels - 1) ? nth_text(model->names, channel) : NULL;
}

int calad_counts(const calad_model *m, int32_t c) {
    return within(c, 0, m->n.channels - 1) && m->channels[c].has_no_level != 0 &&
           calad_manner(m, c).turn == 0;
}
