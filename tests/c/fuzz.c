/* Fuzzes the loaders. The input patches a good model or state, whose checksum is then mended, so
 * that the checks behind the checksum are reached. Whatever is accepted must also run. */
#include <stdlib.h>
#include <string.h>

#include "calad_model.h"
#include "core.h"

enum { ROWS = 100, STRUCTURE_BYTES = 8192 };

static void patch(uint8_t *bytes, size_t size, size_t span, const uint8_t *input, size_t length) {
    for (size_t i = 0; i + 3 <= length; i += 3)
        bytes[(input[i] | input[i + 1] << 8) % span] = input[i + 2];
    ((envelope *)bytes)->checksum = calad_crc32(bytes + sizeof(envelope), size - sizeof(envelope));
}

/* Marks may follow the model. */
static size_t model_length(void) {
    size_t length = 8;
    while (length < CALAD_MODEL_DATA_BYTES &&
           memcmp(calad_model_data + length / 8, "CALADMRK", 8) != 0)
        length += 8;
    return length;
}

static void run(calad_stream *stream, int channels) {
    double *row = malloc(channels * sizeof *row);
    calad_result result;
    for (int tick = 0; tick < ROWS; tick++) {
        for (int c = 0; c < channels; c++) row[c] = tick * (c + 1) % 7;
        calad_push_at(stream, row, channels, 10.0 * tick + 300 * (tick > 70), &result);
    }
    calad_open_events(stream, &result.events, &result.event_count);
    free(row);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t length) {
    if (!length) return 0;
    const int is_model = input[0] % 2;
    const size_t size = CALAD_MODEL_DATA_BYTES - (is_model && input[0] > 240 ? input[0] : 0);
    void *data = memcpy(malloc(size), calad_model_data, size),
         *model_memory = malloc(calad_model_bytes());
    calad_model *model = NULL;
    calad_stream *stream = NULL;
    if (is_model)
        patch(data, size < model_length() ? size : model_length(), STRUCTURE_BYTES, input + 1,
              length - 1);
    if (!calad_model_open(data, size, model_memory, calad_model_bytes(), &model)) {
        const size_t state_bytes = calad_state_bytes(model);
        void *memory = malloc(calad_stream_bytes(model)), *state = malloc(state_bytes);
        if (!calad_stream_open(model, NULL, memory, calad_stream_bytes(model), &stream)) {
            run(stream, calad_channels(model));
            calad_state_save(stream, state, state_bytes);
            patch(state, state_bytes, state_bytes, input + 1, is_model ? 0 : length - 1);
            calad_state_restore(stream, state, state_bytes);
            run(stream, calad_channels(model));
        }
        free(memory);
        free(state);
    }
    free(data);
    free(model_memory);
    return 0;
}
