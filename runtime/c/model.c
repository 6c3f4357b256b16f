/* Opens a model's data, and checks every size and index in it before anything trusts them. */
#include <string.h>

#include "core.h"

enum { MOST_CHANNELS = 2000, LEAST_WINDOW = 8, MOST_WINDOW = 2048, MOST_ITEMS = 1 << 22 };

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

/* A big-endian processor fails the checksum, so it is refused too. */
calad_status calad_check_envelope(const void *data, size_t bytes, const char *magic,
                                  uint32_t version) {
    const envelope *found = data;
    const calad_status status = calad_check_memory(data, bytes, 0);
    if (status) return status;
    if (bytes < sizeof *found || memcmp(found->magic, magic, sizeof found->magic) != 0 ||
        found->checksum != calad_crc32(found + 1, bytes - sizeof *found) || !found->version)
        return CALAD_DAMAGED;
    return found->version > version ? CALAD_NEWER_VERSION : CALAD_OK;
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
    const int32_t counts[] = {n.relations, n.terms, n.inputs, n.peaks, n.codes, n.name_bytes};
    return within(n.channels, 1, MOST_CHANNELS) && within(n.monitored, 1, n.channels) &&
           within(n.drifting, 0, n.channels) && within(n.window, LEAST_WINDOW, MOST_WINDOW) &&
           n.patch_rows == n.window / 8 && within(n.patterns, PANEL, 1024) &&
           n.patterns % PANEL == 0 && all_within(counts, 6, 0, MOST_ITEMS) && n.peaks &&
           n.name_bytes;
}

static int relations_are_sound(const calad_model *m) {
    const sizes n = m->n;
    for (int32_t i = 0; i < n.relations; i++) {
        const relation *r = &m->relations[i];
        if (!within(r->target, 0, n.channels - 1) || !within(r->second, 0, n.relations - 1) ||
            !within(r->end_term, 0, n.terms) || !within(r->first_term, 0, r->end_term) ||
            !within(r->end_input, 0, n.inputs) || !within(r->first_input, 0, r->end_input))
            return 0;
    }
    for (int32_t i = 0; i < n.terms; i++)
        if (!within(m->terms[i].channel, 0, n.channels - 1) ||
            !within(m->terms[i].partner, NONE, n.channels - 1))
            return 0;
    return all_within(m->inputs, n.inputs, 0, n.channels - 1) &&
           all_within(m->first, n.channels, NONE, n.relations - 1);
}

static int content_is_sound(const calad_model *m) {
    const sizes n = m->n;
    int32_t names = 0;
    for (int32_t i = 0; i < n.name_bytes; i++) names += !m->names[i];
    return names == n.channels && all_within(m->monitored, n.monitored, 0, n.channels - 1) &&
           all_within(m->drifting, n.drifting, 0, n.channels - 1) &&
           all_within(m->code_channels, n.codes, 0, n.channels - 1) && relations_are_sound(m);
}

size_t calad_model_bytes(void) { return sizeof(calad_model); }

calad_status calad_model_open(const void *data, size_t data_bytes, void *memory, size_t bytes,
                              calad_model **model) {
    calad_model *m = memory;
    calad_status status =
        model ? calad_check_memory(memory, bytes, sizeof *m) : CALAD_NULL_ARGUMENT;
    if (!status) status = calad_check_envelope(data, data_bytes, "CALADMDL", MODEL_VERSION);
    if (status) return status;
    size_t used = sizeof(envelope) + sizeof(sizes);
    if (data_bytes < used) return CALAD_DAMAGED;
    const sizes n = *(const sizes *)((const envelope *)data + 1);
    if (!sizes_are_sound(n)) return CALAD_DAMAGED;
    const size_t lanes = ((size_t)n.channels + PANEL - 1) / PANEL * PANEL;
#define LOCATE(type, name, count)                                                                  \
    m->name = (const void *)((const char *)data + used);                                           \
    used += (sizeof(type) * (size_t)(count) + 7) / 8 * 8;                                          \
    if (used > data_bytes) return CALAD_DAMAGED;
    MODEL_SECTIONS(LOCATE)
#undef LOCATE
    m->n = n;
    m->lanes = lanes;
    m->checksum = ((const envelope *)data)->checksum;
    if (used != data_bytes || !content_is_sound(m)) return CALAD_DAMAGED;
    *model = m;
    return calad_choose_kernel(m, NULL);
}

int calad_channels(const calad_model *model) { return model->n.channels; }
int calad_window(const calad_model *model) { return model->n.window; }
double calad_period_s(const calad_model *model) { return model->saved->period_s; }
const char *calad_kernel_name(const calad_model *model) { return model->kernel_name; }

const char *calad_channel_name(const calad_model *model, int channel) {
    const char *name = model->names;
    if (!within(channel, 0, model->n.channels - 1)) return NULL;
    while (channel--) name += strlen(name) + 1;
    return name;
}
